"""The small files of live use: one step's readings, and lists of nodes."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dsp_torch.data.ids import find_ids
from dsp_torch.graph import Graph


class Readings(NamedTuple):
    """One step's readings, in the file's order."""

    nodes: list[int]
    values: list[float]
    sensors: list[int] | None
    time: np.datetime64 | float | None


def find_nodes(names: list[str], graph: Graph) -> list[int]:
    """The indices of the nodes whose ids were typed as `names`."""
    return find_ids(names, graph.node_id).tolist()


def read_readings(path: str | Path, graph: Graph, **text_options: Any) -> Readings:
    raise NotImplementedError


def read_node_list(path: str | Path, graph: Graph, **text_options: Any) -> list[int]:
    raise NotImplementedError
