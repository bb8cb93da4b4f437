"""A recorded field and the graph it lives on."""

from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from dsp_torch.data.wording import counted
from dsp_torch.graph import Graph

NO_EDGES = np.zeros((2, 0), dtype=np.int64)


@dataclass(frozen=True, eq=False)
class Field:
    """Snapshots of one quantity at every node of a graph.

    Attributes:
        x: The values, `[T, N]`, with NaN for a gap.
        graph: The N nodes, in the order of the columns.
        time: A label for each snapshot, `[T]`, if there are any.
        name: What to call the field, such as its file's name.
        units: The units of the values.
        dropped: What the source held that was left out, such as `"2 nodes without values (a, b)"`.
        notes: How the source was read, such as `"cells of 500 m"`.
        evident: More such notes, on what took no guess. Only `full_summary` has them.
        every: The length of a step, if the times were cut into equal steps.
        variable: The column or the variable that held the values, if the source names one.
    """

    x: np.ndarray
    graph: Graph
    time: np.ndarray | None = None
    name: str = ""
    units: str = ""
    dropped: tuple[str, ...] = ()
    _: KW_ONLY
    notes: tuple[str, ...] = ()
    evident: tuple[str, ...] = ()
    every: np.timedelta64 | float | None = None
    variable: str = ""

    def __post_init__(self) -> None:
        if self.x.ndim != 2 or self.x.shape[1] != self.graph.num_nodes:
            raise ValueError(f"x must have shape [time, {self.graph.num_nodes}], got {list(self.x.shape)}")
        if self.time is not None and self.time.shape != self.x.shape[:1]:
            raise ValueError(f"time has shape {list(self.time.shape)}, but x has {len(self.x)} snapshots")

    @property
    def title(self) -> str:
        """For pictures: the name, and the variable if that adds anything."""
        if self.variable.casefold() in ("", "value", self.name.casefold()):
            return self.name
        return f"{self.name} ({self.variable})" if self.name else self.variable

    @property
    def summary(self) -> str:
        """One line on what was read: snapshots, nodes, edges, gaps, choices made and anything dropped."""
        graph = self.graph
        isolated = graph.num_nodes - len(graph.edge_index[0].unique())
        one_way = 2 * graph.num_edges - graph.arcs.nnz if graph.directed else 0
        parts = [
            counted(len(self.x), "snapshot"),
            counted(graph.num_nodes, "node") + (f" ({isolated:,} isolated)" if isolated else ""),
            counted(graph.num_edges, "edge") + (f" ({one_way:,} one-way)" if graph.directed else ""),
            counted(int(np.isnan(self.x).sum()), "gap"),
        ]
        dropped = f"; dropped {', '.join(self.dropped)}" if self.dropped else ""
        notes = "".join(f"; {note}" for note in self.notes)
        return f"{self.name or 'field'}: {', '.join(parts)}{notes}{dropped}"

    @property
    def full_summary(self) -> str:
        """The summary with the evident notes as well, as the commands print it."""
        return replace(self, notes=(*self.evident, *self.notes)).summary


def checked_values(x: np.ndarray) -> np.ndarray:
    """`x` as floats, provided that it is `[T, N]` and nowhere infinite."""
    if x.ndim != 2 or not x.size:
        raise ValueError(f"x must have shape [time, node] and not be empty, got {list(x.shape)}")
    if np.isinf(x).any():
        step, node = np.argwhere(np.isinf(x))[0]
        raise ValueError(f"x[{step}, {node}] is infinite; mark a missing value with NaN")
    return x.astype(np.result_type(x.dtype, np.float32), copy=False)
