"""The features of a graph's nodes and edges. They are constants, held in float64 on the CPU."""

from typing import Any

import torch
from torch import Tensor

from dsp_torch._checks import as_tensor


def node_features(values: Any, edge_index: Tensor, num_nodes: int) -> Tensor | None:
    """`[N, S]`, in which a NaN has become the mean of its known neighbours, or else of its column."""
    if (table := _table("covariates", values, num_nodes, "node")) is None or not table.isnan().any():
        return table
    known, (source, target) = ~table.isnan(), edge_index.cpu()
    if (absent := ~known.any(0)).any():
        raise ValueError(f"covariate {int(absent.nonzero()[0])} holds nothing but NaN; leave it out")
    total, count = (
        torch.zeros_like(table).index_add(0, target, x[source]) for x in (table.nan_to_num(), known.to(table))
    )
    return table.where(known, (total / count).where(count > 0, table.nanmean(0)))


def edge_features(values: Any, listed: int, listings: Tensor, edges: int) -> Tensor | None:
    """`[edges, F]`, from the edges as `listed`. A listing in an edge's own direction wins."""
    if (table := _table("edge_attr", values, listed, "edge")) is None:
        return None
    if table.isnan().any():
        raise ValueError(f"edge_attr is NaN in row {int(table.isnan().any(1).nonzero()[0])}")
    given, edge = listings.cpu()
    order = torch.arange(len(edge), device="cpu")
    return table[given[order.new_zeros(edges).scatter_reduce(0, edge, order, "amin", include_self=False)]]


def _table(name: str, values: Any, rows: int, kind: str) -> Tensor | None:
    if values is None:
        return None
    try:
        table = as_tensor(values).detach().cpu().double()
    except TypeError:
        raise ValueError(f"{name} must hold numbers only") from None
    if table.ndim not in (1, 2) or len(table) != rows:
        raise ValueError(f"{name} must have a row for each {kind}, [{rows}, ...], got {list(table.shape)}")
    if table.isinf().any():
        raise ValueError(f"{name} is infinite at index {table.isinf().nonzero()[0].tolist()}")
    table = table[:, None] if table.ndim == 1 else table
    return table.clone() if table.shape[1] else None
