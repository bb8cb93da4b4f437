"""A few hundred nodes that stand for the whole graph, so that dense algebra stays affordable."""

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import dijkstra, laplacian
from torch import Tensor

from dsp_torch.graph import Graph
from dsp_torch.graph.points import on_unit_sphere

_MOST_SITES = 512
_UNIT_MODE = 5  # Frequencies are counted in units of this mode's, which makes widths relative to the graph.


class Sites:
    """All nodes of a small graph; on a large one, a random sample, each merged with the nodes nearest to it.

    Attributes:
        nodes: The sites' node indices, `[S]`.
        weights: The merged graph's adjacency, `[S, S]`.
        frequencies: Its Laplacian's eigenvalues, `[S]`.
        modes: Their eigenvectors, `[S, S]`.
        places: Where every node of the graph lies, `[3, N]`: twice east-west, then north-south.
    """

    def __init__(self, graph: Graph) -> None:
        count = graph.num_nodes
        nodes = np.sort(np.random.default_rng(0).permutation(count)[:_MOST_SITES])
        steps = graph.adjacency.sign()
        nearest = dijkstra(steps, indices=nodes, min_only=True, return_predecessors=True)[2]
        reached = np.flatnonzero(nearest >= 0)
        members = reached, np.searchsorted(nodes, nearest[reached])
        cells = sparse.csr_array((np.ones(len(reached)), members), shape=(count, len(nodes)))
        weights = (cells.T @ graph.adjacency @ cells).toarray()
        np.fill_diagonal(weights, 0)

        # A site is its own cell. Other nodes blend their neighbours' cells, which softens the borders.
        is_site = np.isin(np.arange(count), nodes)
        blend = sparse.diags_array(~is_site / np.maximum(steps.sum(axis=1), 1)) @ steps
        self._shares = ((blend + sparse.diags_array(is_site, dtype=float)) @ cells).tocsr()

        self.places = torch.from_numpy(_places(graph))
        self.nodes, self.weights = torch.from_numpy(nodes), torch.from_numpy(weights)
        frequencies, self.modes = torch.linalg.eigh(torch.from_numpy(laplacian(weights)))
        positive = frequencies[frequencies > 1e-9 * frequencies[-1]]
        unit = positive[min(_UNIT_MODE, len(positive) // 4)] if len(positive) else 1.0
        self.frequencies = frequencies.clamp_min(0) / unit

    def __len__(self) -> int:
        return len(self.nodes)

    def matern(self, width: Tensor, smoothness: float, columns: Tensor) -> Tensor:
        """Columns of the graph Matérn correlation (1 + width · L)^−smoothness, `[S, len(columns)]`."""
        spectrum = (1 + width * self.frequencies) ** -smoothness
        scale = (self.modes.square() @ spectrum).rsqrt()
        return scale[:, None] * (self.modes @ (self.modes[columns] * spectrum * scale[columns, None]).T)

    def extend(self, values: Tensor, nodes: slice) -> Tensor:
        """Carry values `[S, C]` from the sites to a range of nodes. A node that no site reaches gets 0."""
        return torch.from_numpy(self._shares[nodes] @ values.numpy())


def _places(graph: Graph) -> np.ndarray:
    """Coordinates in units of the graph's radius; zeros if it has none."""
    places = np.zeros((graph.num_nodes, 3))
    if graph.pos is None or not np.isfinite(graph.pos).all():
        return places.T
    if graph.geographic:
        places = on_unit_sphere(graph.pos)
    else:
        places[:, [0, 2, 1][: graph.pos.shape[1]]] = graph.pos[:, :3]
    places = places - places.mean(axis=0)
    return places.T / (np.sqrt(places.var(axis=0).sum()) or 1)
