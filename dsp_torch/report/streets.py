"""Telling a street network from a field of points, and tracing its edges on pixels."""

import numpy as np
import scipy

from dsp_torch.graph import Graph
from dsp_torch.report.layout import has_coordinates

_HIGHEST_DEGREE = 4.5  # Nearest-neighbour graphs have about 7 edges at a node, and cities about 3.
_HIGHEST_DEGREE_UNAIDED = 3.3  # Below a lattice's, which stands for an area.
_FEWEST_NODES_UNAIDED = 200
_MOST_SAMPLES = 4_000_000


def is_street_network(graph: Graph) -> bool:
    """Whether the values lie along the edges, and not over the area between the nodes."""
    if not has_coordinates(graph) or not graph.num_edges:
        return False
    degree = np.diff(graph.adjacency.indptr).mean()
    if graph.directed or graph.has_lengths:
        return bool(degree <= _HIGHEST_DEGREE)
    if degree > _HIGHEST_DEGREE_UNAIDED or graph.num_nodes < _FEWEST_NODES_UNAIDED:
        return False
    # A raster with many holes has a low degree too, but few distinct coordinates.
    return len(np.unique(np.asarray(graph.pos)[:, 0])) > graph.num_nodes / 2


def edge_ends(graph: Graph) -> np.ndarray:
    """Each edge once, `[M, 2]`."""
    ends = graph.edge_index.cpu().numpy().T
    return ends[ends[:, 0] < ends[:, 1]]


def trace(points: np.ndarray, ends: np.ndarray, size: tuple[int, int], radius: float) -> np.ndarray:
    """An image of `size` (rows, columns) that holds the nearer end of each edge along it, and −1 elsewhere.

    `points` `[N, 2]` and `radius`, half the width of a street, are in pixels.
    """
    start, step = points[ends[:, 0]], points[ends[:, 1]] - points[ends[:, 0]]
    lengths = np.abs(step).max(axis=1)
    samples = 1 + (lengths / max(1.0, lengths.sum() / _MOST_SAMPLES)).astype(int)
    edge = np.repeat(np.arange(len(ends)), samples)
    along = (np.arange(len(edge)) - (samples.cumsum() - samples)[edge] + 0.5) / samples[edge]
    # The nodes come last, so that each shows its own value even if it has no edge.
    places = np.concatenate([start[edge] + along[:, None] * step[edge], points])
    column, row = places.astype(int).clip(0, np.array(size[::-1]) - 1).T
    owner = np.full(size, -1)
    owner[row, column] = np.concatenate([ends[edge, along.round().astype(int)], np.arange(len(points))])
    distance, nearest = scipy.ndimage.distance_transform_edt(owner < 0, return_indices=True)
    return np.where(distance <= radius, owner[tuple(nearest)], -1)
