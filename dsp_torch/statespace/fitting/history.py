"""What `DenseHistory` and `SparseHistory` share."""

from collections.abc import Callable

from torch import Tensor

from dsp_torch._tree import map_tensors
from dsp_torch.statespace.geometry import Geometry
from dsp_torch.statespace.inputs import Nodes, Points

NodeLookup = Callable[[Geometry, Tensor], Nodes]

LEAST_READINGS = 16
FOR_SLOPES = 2**18  # At most this many readings give the covariates' first slopes.


def variable_correlation(table: Tensor) -> Tensor:
    """The correlations of anomalies `[n, V]`, each from the rows that have both, shrunk if those are few."""
    known, table = (~table.isnan()).to(table), table.nan_to_num()
    squares, count = table.square().T @ known, known.T @ known
    correlation = (table.T @ table / (squares * squares.T).sqrt()).nan_to_num() * count / (count + 5)
    return correlation.fill_diagonal_(1)


def points_of(nodes_at: Callable[[Tensor], Nodes], time: Tensor, node: Tensor, rows: Tensor | None) -> Points:
    distinct, slot = node.unique(return_inverse=True)
    nodes = map_tensors(lambda x: x.detach().float() if x.is_floating_point() else x, nodes_at(distinct))
    return Points(nodes, slot, time, None if rows is None else rows.float())
