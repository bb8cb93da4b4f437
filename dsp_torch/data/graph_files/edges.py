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
        kind: `"list"`, which cannot mention an isolated node, `"bare matrix"`, `"matrix"`, `"graphml"` or
            `"lines"`.
        nodes: Coordinates, if the file has them.
        length: `[E]`, if the file has lengths beside its weights or as its weights.
        two_way: `[E]`, if the file says which edges may also be travelled backwards.
    """

    ids: list[np.ndarray]
    ends: np.ndarray
    weight: np.ndarray | None
    distances: bool
    kind: str
    nodes: Nodes | None = None
    length: np.ndarray | None = None
    two_way: np.ndarray | None = None

    def as_arrows(self) -> "Edges":
        """The same edges, with those that the file calls two-way listed both ways."""
        if self.two_way is None:
            return self
        rows = np.r_[np.arange(len(self.two_way)), np.flatnonzero(self.two_way)]
        return self._replace(
            ends=np.concatenate([self.ends, self.ends[::-1, self.two_way]], axis=1),
            weight=None if self.weight is None else self.weight[rows],
            length=None if self.length is None else self.length[rows],
            two_way=None,
        )


def length_column(keys: list[str], weight: int | None, distances: bool) -> int | None:
    """The weights, if they are distances; or else a column named as lengths are."""
    return weight if distances else next((keys.index(key) for key in headings.DISTANCE if key in keys), None)


def weight_column(keys: list[str], distances: bool) -> int | None:
    return headings.find(
        keys, headings.DISTANCE + headings.WEIGHT if distances else headings.WEIGHT + headings.DISTANCE
    )
