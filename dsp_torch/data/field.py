"""A recorded field and the graph it lives on."""

from dataclasses import dataclass

import numpy as np

from dsp_torch.graph import Graph


@dataclass(frozen=True, eq=False)
class Field:
    """Snapshots of one quantity at every node of a graph.

    Attributes:
        x: The values, `[T, N]`, with NaN for a gap.
        graph: The N nodes, in the order of the columns.
        time: A label for each snapshot, `[T]`, if there are any.
        name: What to call the field in titles.
        units: The units of the values.
    """

    x: np.ndarray
    graph: Graph
    time: np.ndarray | None = None
    name: str = ""
    units: str = ""

    def __post_init__(self) -> None:
        if self.x.ndim != 2 or self.x.shape[1] != self.graph.num_nodes:
            raise ValueError(f"x must have shape [time, {self.graph.num_nodes}], got {list(self.x.shape)}")
        if self.time is not None and self.time.shape != self.x.shape[:1]:
            raise ValueError(f"time has shape {list(self.time.shape)}, but x has {len(self.x)} snapshots")
