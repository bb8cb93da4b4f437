"""Edges between named nodes, whatever file they come from."""

from typing import NamedTuple

import numpy as np

from dsp_torch.data.graph_files.nodes import Nodes
from dsp_torch.data.text import headings


class Edges(NamedTuple):
    """Edges between named nodes.

    Attributes:
        ids: As for `Nodes`. A matrix without labels has only its row numbers.
        ends: Indices into the ids, `[2, E]`.
        weight: `[E]`, if there are any.
        distances: Whether the weights are distances.
        kind: `"list"`, which cannot mention an isolated node, `"bare matrix"`, `"matrix"` or `"graphml"`.
        nodes: Coordinates, if the file has them.
    """

    ids: list[np.ndarray]
    ends: np.ndarray
    weight: np.ndarray | None
    distances: bool
    kind: str
    nodes: Nodes | None = None


def weight_column(keys: list[str], distances: bool) -> int | None:
    return headings.find(
        keys, headings.DISTANCE + headings.WEIGHT if distances else headings.WEIGHT + headings.DISTANCE
    )
