"""The paper's synthetic benchmark: a random sensor graph and two kinds of signal on it."""

from collections.abc import Callable

import numpy as np
import scipy
from scipy.sparse import eye_array

from dsp_torch._checks import whole_number
from dsp_torch.graph import Graph

__all__ = ["bandlimited", "piecewise_constant", "sensor_graph"]

_SAMPLING_PERIOD = np.pi / 30
_DENSE_NODES = 512


def sensor_graph(nodes: int = 256, neighbours: int = 6, seed: int = 0) -> Graph:
    """Uniform points in the unit square, joined to their nearest neighbours. It is always connected."""
    points = np.random.default_rng(whole_number("seed", seed, 0)).random((whole_number("nodes", nodes, 1), 2))
    graph = Graph.from_points(points, neighbours)
    count, component = scipy.sparse.csgraph.connected_components(graph.adjacency, directed=False)
    if count == 1:
        return graph

    # A large graph nearly always has islands, so drawing again would not end. Bridge each to the mainland.
    on_mainland = component == np.bincount(component).argmax()
    mainland, islanders = np.flatnonzero(on_mainland), np.flatnonzero(~on_mainland)
    distance, nearest = scipy.spatial.KDTree(points[mainland]).query(points[islanders])
    order = distance.argsort()
    shore = order[np.unique(component[islanders[order]], return_index=True)[1]]
    bridges, weights = np.stack([islanders[shore], mainland[nearest[shore]]]), graph.edge_weight.numpy()
    return Graph(
        np.hstack([graph.edge_index.numpy(), bridges]),
        np.append(weights, np.full(len(shore), np.median(weights))),
        pos=points,
    )


def bandlimited(graph: Graph, steps: int = 40, runs: int = 1, seed: int = 0, modes: int = 16) -> np.ndarray:
    """Σᵢ (sin(10t + πi / M) / t + 1) uᵢ over the M smoothest Laplacian eigenvectors, `[runs, steps, N]`.

    An eigenvector's sign is arbitrary, so each run draws its own signs.
    """
    if whole_number("modes", modes, 1) >= graph.num_nodes:
        raise ValueError(f"modes={modes} needs a graph of more nodes than that, got {graph.num_nodes}")
    t = _times(steps)
    amplitudes = np.sin(10 * t + np.pi * np.arange(1, modes + 1) / modes) / t + 1
    signs = _generator(seed).choice([-1.0, 1.0], (whole_number("runs", runs, 1), 1, modes))
    return (signs * amplitudes) @ _smoothest_modes(graph, modes).T


def piecewise_constant(graph: Graph, steps: int = 40, runs: int = 1, seed: int = 0) -> np.ndarray:
    """Three connected clusters that each oscillate at their own rate, `[runs, steps, N]`.

    Each run draws three centres, and a node joins the one that is fewest hops away. Nodes that reach
    no centre stay at 0.
    """
    if graph.num_nodes < 3:
        raise ValueError(f"three clusters need at least 3 nodes, got {graph.num_nodes}")
    t = _times(steps)
    levels = 3 * (np.exp(-t / 25) * np.sin(t * [1, 2, 3] + np.pi / 3 * np.array([1, 0, -1])) + 1)
    generator = _generator(seed)
    signals = np.empty((whole_number("runs", runs, 1), steps, graph.num_nodes))
    for signal in signals:
        centres = generator.choice(graph.num_nodes, 3, replace=False)
        *_, nearest = scipy.sparse.csgraph.dijkstra(
            graph.adjacency, indices=centres, unweighted=True, min_only=True, return_predecessors=True
        )
        signal[:] = levels @ (nearest == centres[:, None])
    return signals


SIGNALS: dict[str, Callable[[Graph, int, int, int], np.ndarray]] = {
    "bandlimited": bandlimited,
    "piecewise-constant": piecewise_constant,
}


def _times(steps: int) -> np.ndarray:
    """A column of times. It starts one period after 0, since the bandlimited signal divides by t."""
    return _SAMPLING_PERIOD * np.arange(1, whole_number("steps", steps, 1) + 1)[:, None]


def _generator(seed: int) -> np.random.Generator:
    """A stream apart from the one that placed the nodes with the same seed."""
    return np.random.default_rng([whole_number("seed", seed, 0), 1])


def _smoothest_modes(graph: Graph, modes: int) -> np.ndarray:
    if graph.num_nodes <= _DENSE_NODES:
        vectors = np.linalg.eigh(graph.laplacian.toarray())[1][:, :modes]
    else:
        # The low eigenvalues are of the order 1 / N. Inverting just below them pulls them apart.
        start = np.random.default_rng(0).standard_normal(graph.num_nodes)
        laplacian, shift = graph.laplacian, -1 / graph.num_nodes
        shifted = (laplacian - shift * eye_array(graph.num_nodes)).tocsc()
        # SciPy's default ordering ignores the symmetry, and fills in far more.
        factors = scipy.sparse.linalg.splu(
            shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
        inverse = scipy.sparse.linalg.LinearOperator(shifted.shape, factors.solve, dtype=float)
        values, vectors = scipy.sparse.linalg.eigsh(laplacian, modes, sigma=shift, v0=start, OPinv=inverse)
        vectors = vectors[:, values.argsort()]
    return vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(modes)])
