"""Sparse matrices that average and differentiate a signal along the edges."""

import numpy as np
from scipy import sparse

from dsp_torch.graph.graph import Graph

_LAZINESS = 0.25


def random_walk(graph: Graph) -> sparse.csr_array:
    """A lazy random walk, whose rows sum to 1. An isolated node keeps its own value."""
    step = (1 - _LAZINESS) * _neighbour_mean(graph)
    return (step + sparse.diags_array(1 - step.sum(axis=1))).tocsr()


def derivatives(graph: Graph, places: np.ndarray) -> list[sparse.csr_array]:
    """For each axis of `places` `[N, D]`, the matrix of Σⱼ wᵢⱼ (pⱼ − pᵢ)(xⱼ − xᵢ) · 2 / ℓᵢ.

    The wᵢⱼ sum to 1, and ℓᵢ is the root mean square length of the edges at node i. On a plane this
    estimates the signal's change over one such length.
    """
    mean = _neighbour_mean(graph).tocoo()
    offsets = places[mean.col] - places[mean.row]
    length = np.sqrt(np.bincount(mean.row, mean.data * (offsets**2).sum(1), graph.num_nodes))
    weights = 2 * mean.data * offsets.T / np.where(length > 0, length, 1)[mean.row]
    matrices = [sparse.csr_array((each, mean.coords), mean.shape) for each in weights]
    return [(matrix - sparse.diags_array(matrix.sum(axis=1))).tocsr() for matrix in matrices]


def _neighbour_mean(graph: Graph) -> sparse.csr_array:
    degree = graph.adjacency.sum(axis=1)
    return sparse.diags_array(1 / np.where(degree > 0, degree, 1)) @ graph.adjacency
