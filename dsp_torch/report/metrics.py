"""How well a run did, and how far its sensors went."""

from typing import Any

import numpy as np
from scipy import sparse

from dsp_torch._checks import as_tensor
from dsp_torch.graph import Graph
from dsp_torch.graph.points import distances_between
from dsp_torch.graph.routes import count_u_turns
from dsp_torch.graph.travel import legal_roads, without

Z_90 = 1.645
"""Half the width of a Gaussian's 90% interval, in standard deviations."""


def error_metrics(truth: np.ndarray, estimate: np.ndarray, std: np.ndarray | None = None) -> dict[str, Any]:
    """The MSE over the values that `truth` `[T, N]` has, overall and by step; NaN where it has none."""
    known = ~np.isnan(truth)
    counts = known.sum(axis=1)
    sums = np.square(estimate - truth).sum(axis=1, where=known, dtype=float)
    with np.errstate(invalid="ignore"):
        mse, by_step = sums.sum() / counts.sum(), sums / counts
        metrics: dict[str, Any] = {"mse": float(mse), "rmse": float(np.sqrt(mse))}
        if std is not None:
            metrics["coverage_90"] = float((np.abs(estimate - truth) < Z_90 * std).sum() / counts.sum())
    return metrics | {"mse_by_step": by_step.tolist()}


def travel_metrics(
    graph: Graph, positions: Any, forbidden: Any = (), routes: Any = None, closed: Any = None
) -> dict[str, Any]:
    """The length of the paths `[T + 1, K]` in hops and, if there are coordinates, in straight lines.

    Given a result's `routes` `[T, K, L]`, hops are counted along them, and the edges' lengths are summed.
    So are the U-turns, except at nodes with no other legal way on. Without routes, hops follow the shortest
    way that keeps to one-way edges and avoids `forbidden` nodes and `closed` streets.
    """
    positions, barred = as_tensor(positions).cpu().numpy(), np.asarray(forbidden, dtype=int)
    if positions.ndim != 2:
        raise ValueError(f"positions must be those of one run, [T + 1, K], got shape {list(positions.shape)}")
    arcs = without(graph.arcs, [] if closed is None else [list(pair) for pair in closed])
    if routes is None:
        moves = np.stack([positions[:-1], positions[1:]], axis=-1)
        distinct, slot = np.unique(moves.reshape(-1, 2), axis=0, return_inverse=True)
        lengths = np.array([_hops_between(arcs, graph.directed, barred, *move) for move in distinct])
        hops, driven = lengths[slot].reshape(moves.shape[:2]).sum(axis=0), {}
    else:
        routes = as_tensor(routes).cpu().numpy()
        if routes.shape[:-1] != positions[1:].shape:
            raise ValueError(
                f"routes must have shape [T, K, L] for positions [T + 1, K], got {list(routes.shape)}"
            )
        hops, driven = (routes >= 0).sum(axis=(0, 2)), _length_driven(graph, positions, routes)
        allowed = ~np.isin(np.arange(graph.num_nodes), barred)
        driven |= _u_turns(
            legal_roads(arcs, allowed, graph.directed, graph.has_lengths).arcs, positions, routes
        )
    metrics = {"hops_travelled": int(hops.sum()), "hops_travelled_by_sensor": hops.tolist()} | driven
    if graph.pos is None:
        return metrics
    distance = distances_between(graph.pos, np.stack([positions[:-1], positions[1:]]), graph.geographic)
    distance = distance / 1000 if graph.geographic else distance
    return metrics | {
        "distance_travelled": float(distance.sum()),
        "distance_travelled_by_sensor": distance.sum(axis=0).tolist(),
        "distance_units": "km" if graph.geographic else "units of pos",
    }


def _length_driven(graph: Graph, positions: np.ndarray, routes: np.ndarray) -> dict[str, Any]:
    before, moved = np.concatenate([positions[:-1, :, None], routes[..., :-1]], -1), routes >= 0
    lengths = np.zeros(routes.shape)
    if moved.any():
        lengths[moved] = graph.arcs[before[moved], routes[moved]]
    implied = "hops" if graph.pos is None else "m" if graph.geographic else "units of pos"
    return {
        "length_driven": float(lengths.sum()),
        "length_driven_by_sensor": lengths.sum(axis=(0, 2)).tolist(),
        "length_units": "units of edge_length" if graph.has_lengths else implied,
    }


def _u_turns(arcs: sparse.csr_array, positions: np.ndarray, routes: np.ndarray) -> dict[str, Any]:
    """Along each sensor's whole path, so also where two routes join, with or without a wait."""
    counts = [
        count_u_turns(arcs, [start, *own[own >= 0].tolist()])
        for start, own in zip(positions[0].tolist(), routes.swapaxes(0, 1), strict=True)
    ]
    return {"u_turns": sum(counts), "u_turns_by_sensor": counts}


def _hops_between(arcs: sparse.csr_array, one_way: bool, barred: np.ndarray, source: int, target: int) -> int:
    # SciPy's searches cost O(N) each, however short the move.
    inner, ring, hops = np.array([source]), np.array([source]), 0
    while target not in ring:
        if not len(ring):
            raise ValueError(f"no path leads from node {source} to node {target}")
        # A forbidden node is entered only from another, by a sensor on its way out.
        onward = np.setdiff1d(arcs[ring].indices, barred)
        onward = np.union1d(onward, arcs[np.intersect1d(ring, barred)].indices)
        seen = np.concatenate([inner, ring])
        # Only a one-way edge can lead back past the ring before.
        inner, ring = seen if one_way else ring, np.setdiff1d(onward, seen)
        hops += 1
    return hops
