"""From edges as a caller lists them, one way or repeatedly, to a `Graph`'s affinities and arcs."""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from dsp_torch._checks import as_tensor


def checked_edge_values(kind: str, given: Any, ends: Tensor, node_id: np.ndarray) -> Tensor:
    """The weight or the length, as `kind` says, of each edge in `ends`. All are 1 if none are `given`."""
    if given is None:
        return torch.ones(ends.shape[1], dtype=torch.float64, device=ends.device)
    values = as_tensor(given).to(ends.device, torch.float64)
    if values.shape != ends.shape[1:]:
        raise ValueError(f"edge_{kind} must have shape [{ends.shape[1]}], got {list(values.shape)}")
    bad = (~values.isfinite() | (values < 0)).nonzero()
    if len(bad):
        edge = int(bad[0])
        source, target = node_id[ends[:, edge].tolist()].tolist()
        raise ValueError(
            f"edge ({source!r}, {target!r}) has {kind} {values[edge].item()}; "
            f"{kind}s must be finite and not negative"
        )
    return values


def undirected(ends: Tensor, weight: Tensor, num_nodes: int) -> tuple[Tensor, Tensor]:
    """Each edge once in each direction, sorted; and pairs of an edge as given and one that it became."""
    given = ((ends[0] != ends[1]) & (weight > 0)).nonzero()[:, 0]
    source, target = ends[:, given]
    both_ways = torch.cat([source * num_nodes + target, target * num_nodes + source])
    keys, slot = both_ways.unique(return_inverse=True)
    return torch.stack([keys // num_nodes, keys % num_nodes]), torch.stack([given.repeat(2), slot])


def largest_weights(weight: Tensor, listings: Tensor, edges: int) -> Tensor:
    """The largest weight that each edge was given."""
    given, edge = listings
    return weight.new_full((edges,), -torch.inf).scatter_reduce(0, edge, weight[given], "amax")


def shortest_arcs(
    ends: np.ndarray, length: np.ndarray, num_nodes: int, directed: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each way that the listed edges can be travelled, once and sorted, with its least length."""
    if not directed:
        ends, length = np.concatenate([ends, ends[::-1]], 1), np.tile(length, 2)
    order = length.argsort()
    first = order[np.unique((ends[0] * num_nodes + ends[1])[order], return_index=True)[1]]
    return ends[:, first], length[first]


def arc_matrix(ends: np.ndarray, length: np.ndarray, num_nodes: int) -> sparse.csr_array:
    """The lengths of arcs that are sorted by source, with a row for each source."""
    offsets = np.searchsorted(ends[0], np.arange(num_nodes + 1)).astype(np.int32)
    # A stored 0 would be lost as no edge.
    return sparse.csr_array((np.fmax(length, 1e-12), ends[1].astype(np.int32), offsets), (num_nodes,) * 2)
