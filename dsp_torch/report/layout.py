"""Where to draw each node."""

import numpy as np
import scipy

from dsp_torch.graph import Graph

_PIVOTS = 8
_MOST_NODES_FOR_SPRINGS = 499  # From 500 nodes on, NetworkX changes to a much slower method.


def has_coordinates(graph: Graph) -> bool:
    return graph.pos is not None and graph.pos.shape[1] > 0 and bool(np.isfinite(graph.pos).all())


def layout(graph: Graph) -> np.ndarray:
    """Plane coordinates `[N, 2]`: the graph's own, or else ones that follow its hop distances."""
    if graph.pos is None or not has_coordinates(graph):
        return _from_hops(graph)
    points = np.pad(graph.pos, ((0, 0), (0, 1)))[:, :2]
    if graph.geographic:
        points[:, 0] = _in_one_piece(points[:, 0])
    return points


def _in_one_piece(longitude: np.ndarray) -> np.ndarray:
    """Cut the globe where there are no nodes, so that a region across the date line stays whole."""
    ordered = np.unique(longitude % 360)
    gaps = np.diff(ordered, prepend=ordered[-1] - 360)
    if 360 - np.ptp(longitude) >= 0.9 * gaps.max():
        return longitude
    wrapped = longitude % 360
    return np.where(wrapped < ordered[gaps.argmax()], wrapped + 360, wrapped)


def _from_hops(graph: Graph) -> np.ndarray:
    """Pivot MDS (Brandes and Pich), which needs only a few searches, then springs if the graph is small."""
    rows = [_hops_from(graph, 0)]
    while len(rows) < _PIVOTS:
        rows.append(_hops_from(graph, int(np.min(rows, axis=0).argmax())))
    squares = np.square(rows).T
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    points = squares @ np.linalg.eigh(squares.T @ squares).eigenvectors[:, [-1, -2]]
    points /= np.abs(points).max() or 1
    # Nodes that are equally far from every pivot would hide each other.
    points += np.random.default_rng(0).normal(0, 0.1 / np.sqrt(graph.num_nodes), points.shape)
    if graph.num_nodes > _MOST_NODES_FOR_SPRINGS:
        return points
    import networkx as nx  # It is slow to load.

    network = nx.from_scipy_sparse_array(graph.adjacency)
    relaxed = nx.spring_layout(network, pos=dict(enumerate(points)), weight=None, seed=0)
    return np.array([relaxed[node] for node in range(graph.num_nodes)])


def _hops_from(graph: Graph, node: int) -> np.ndarray:
    hops = scipy.sparse.csgraph.dijkstra(graph.adjacency, indices=node, unweighted=True)
    return np.nan_to_num(hops, posinf=hops[np.isfinite(hops)].max() + 1)
