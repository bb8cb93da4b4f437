"""Reads the data back from a map page, and a small network to draw."""

import base64
import json
import re

import numpy as np

from dsp_torch import Graph

MARKUP = "</script><b>$x<!--"
STREETS = Graph(
    [[0, 1, 2], [1, 2, 3]],
    pos=[[10, 60], [10.02, 60], [10.02, 60.01], [10, 60.01]],
    node_id=["a", MARKUP, "c", "d"],
    geographic=True,
    directed=True,
)
ESTIMATE = np.arange(8.0).reshape(2, 4)


def embedded(path):
    return json.loads(re.search(r'application/json">(.*?)</script>', path.read_text("utf-8"))[1])


def unpacked(text, dtype):
    return np.frombuffer(base64.b64decode(text), dtype).tolist()
