"""Where a sensor may drive: one-way edges, closed streets, forbidden nodes, and places with no way back."""

from typing import NamedTuple

import numpy as np
from scipy import sparse


class Roads(NamedTuple):
    """The legal part of a graph's arcs.

    Attributes:
        arcs: Their lengths, with a row for each source.
        core: The nodes that can all reach each other: the largest such set in each connected part, `[N]`.
    """

    arcs: sparse.csr_array
    core: np.ndarray


def legal_roads(arcs: sparse.csr_array, allowed: np.ndarray, one_way: bool, by_length: bool) -> Roads:
    """No arc enters a forbidden node or a place with no way back, except on the shortest way out of one."""
    if allowed.all() and not one_way:
        return Roads(arcs, allowed)
    source, target = arcs.tocoo().coords
    core, legal = allowed, allowed[source] & allowed[target]
    if one_way:
        inner = _only(arcs, legal)
        strong, weak = (
            sparse.csgraph.connected_components(inner, connection=kind)[1] for kind in ("strong", "weak")
        )
        order = np.lexsort((strong, np.bincount(strong)[strong], weak))
        largest = strong[order[np.r_[np.diff(weak[order]) > 0, True]]]
        core = allowed & np.isin(strong, largest)
        returns = np.isfinite(_distance_to(inner, core, by_length=False))
        legal &= returns[target] | (strong[source] == strong[target])
    if not allowed.all():
        exits = returns & allowed if one_way else allowed
        depth = _distance_to(_only(arcs, ~allowed[source]), exits, by_length)
        leads_out = np.isclose(depth[source], depth[target] + (arcs.data if by_length else 1))
        legal |= ~allowed[source] & (exits[target] | (leads_out & np.isfinite(depth[source])))
    return Roads(_only(arcs, legal), core)


def within(arcs: sparse.csr_array, budget: float) -> sparse.csr_array:
    return _only(arcs, arcs.data <= budget)


def without(arcs: sparse.csr_array, pairs: list[list[int]]) -> sparse.csr_array:
    """The arcs that join none of these pairs of nodes, in either direction."""
    if not pairs:
        return arcs
    (source, target), (a, b), count = arcs.tocoo().coords, np.array(pairs).T, arcs.shape[0]
    return _only(arcs, ~np.isin(source.astype(np.int64) * count + target, [a * count + b, b * count + a]))


def not_cut_off(kept: sparse.csr_array, arcs: sparse.csr_array, core: np.ndarray) -> np.ndarray:
    """In each connected part of `arcs`, the most nodes of `core` that the `kept` arcs still join, `[N]`."""
    _, part = sparse.csgraph.connected_components(kept, connection="strong")
    _, whole = sparse.csgraph.connected_components(arcs, connection="weak")
    size = np.bincount(part)[part] * core
    largest = np.zeros(whole.max() + 1)
    np.maximum.at(largest, whole, size)
    return size == largest[whole]


def _only(arcs: sparse.csr_array, kept: np.ndarray) -> sparse.csr_array:
    offsets = np.r_[0, kept.cumsum()][arcs.indptr].astype(arcs.indptr.dtype)
    return sparse.csr_array((arcs.data[kept], arcs.indices[kept], offsets), arcs.shape)


def _distance_to(arcs: sparse.csr_array, goals: np.ndarray, by_length: bool) -> np.ndarray:
    if not goals.any():
        return np.full(len(goals), np.inf)
    return sparse.csgraph.dijkstra(
        arcs.T.tocsr(), indices=np.flatnonzero(goals), min_only=True, unweighted=not by_length
    )
