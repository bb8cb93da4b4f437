"""Where the nodes are: on the map, and along the graph."""

from functools import cached_property

import numpy as np
import scipy
import torch
from scipy import sparse
from torch import Tensor

from dsp_torch._linalg import on_device
from dsp_torch.graph import Graph
from dsp_torch.graph.points import on_unit_sphere

_LANDMARK_WORK = 3_000_000  # Nodes × landmarks.
_SAMPLE = 4096


class Geometry:
    """Two sets of coordinates, each scaled to a root-mean-square radius of 1.

    Args:
        graph: Gives the coordinates, if it has any, and the affinities.
        like: Gives the dtype and the device.
        variables: V. Each node stands for that many points in one place, and N counts the points.

    Attributes:
        places: East, north and up, `[N, 3]`. Without coordinates, the main axes of the embedding.
        embedding: Path lengths to a few landmarks, `[N, D]`, so that nodes are close if the graph joins
            them closely. It is differentiable in the edge weights.
    """

    def __init__(self, graph: Graph, like: Tensor, variables: int = 1) -> None:
        self.graph, self.variables = graph, variables
        self.embedding = _standardised(_landmark_distances(graph, like))
        points = graph.pos
        if points is None or not np.isfinite(points).all() or not np.ptp(points, axis=0).any():
            points = self.embedding.detach().cpu().double().numpy()
            points = points @ np.linalg.eigh(points.T @ points)[1][:, ::-1]
        elif graph.geographic:
            points = _east_north_up(points)
        points = np.pad(points[:, :3], ((0, 0), (0, max(0, 3 - points.shape[1]))))
        self._points = _standardised(torch.from_numpy(points)).numpy().repeat(variables, 0)
        self.embedding = self.embedding.repeat_interleave(variables, 0) if variables > 1 else self.embedding
        self.places = on_device(self._points, like)

    @cached_property
    def spacing(self) -> float:
        """The usual length of an edge among the places."""
        ends = self.graph.edge_index.cpu().numpy()[:, :: 1 + self.graph.num_edges // _SAMPLE] * self.variables
        lengths = np.linalg.norm(self._points[ends[0]] - self._points[ends[1]], axis=1)
        return float(np.median(lengths[lengths > 0])) if lengths.any() else 1.0

    def nearest(self, count: int) -> Tensor:
        """Each node itself and then the others nearest to it, `[N, count]`."""
        own = np.arange(len(self._points))[:, None]
        if count == 1:
            return on_device(own, self.places)
        tree = scipy.spatial.KDTree(self._points, balanced_tree=False, compact_nodes=False)
        found = np.empty((len(self._points), count), dtype=np.int64)
        # Queries in the tree's own order stay within the cache.
        found[tree.indices] = tree.query(self._points[tree.indices], list(range(1, count + 1)), workers=-1)[1]
        # Among coincident points, a node need not be its own first hit.
        found = np.where(found == own, found[:, :1], found)
        found[:, :1] = own
        return on_device(found, self.places)

    def distance_from(self, node: int, others: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self._points[others] - self._points[node], axis=1)

    def variable_at(self, points: Tensor) -> Tensor | None:
        return None if self.variables == 1 else points % self.variables

    def points_at(self, nodes: np.ndarray) -> np.ndarray:
        """The points of the graph's nodes `[..., M]`, `[..., M·V]`."""
        return (nodes[..., None] * self.variables + np.arange(self.variables)).reshape(*nodes.shape[:-1], -1)

    def random_walks(self, starts: np.ndarray, steps: int, rng: np.random.Generator) -> np.ndarray:
        """Nodes `[steps, len(starts)]`; at each step a walker takes any edge, or stays."""
        offsets, neighbours, path = self.graph.adjacency.indptr, self.graph.adjacency.indices, [starts]
        for _ in range(steps - 1):
            here = path[-1].copy()
            edge = rng.integers(offsets[here], offsets[here + 1], endpoint=True)
            moves = edge < offsets[here + 1]
            here[moves] = neighbours[edge[moves]]
            path.append(here)
        return np.stack(path)


def _landmark_distances(graph: Graph, like: Tensor) -> Tensor:
    """Shortest paths from random landmarks, where an affinity w is a length √(1 − log(w / w_max))."""
    nodes, rng, weight = graph.num_nodes, np.random.default_rng(0), graph.edge_weight.cpu()
    length = (1 - (weight / weight.max()).clamp_min(1e-30).log()).sqrt() if len(weight) else weight
    structure = graph.adjacency.indices, graph.adjacency.indptr
    lengths = sparse.csr_array((length.detach().double().numpy(), *structure), shape=(nodes, nodes))
    landmarks = rng.permutation(nodes)[: np.clip(_LANDMARK_WORK // nodes, 3, 32)]
    found, before = sparse.csgraph.dijkstra(lengths, indices=landmarks, return_predecessors=True)
    reached = np.isfinite(found)
    paths = _summed_along(before, length, graph) if length.requires_grad else torch.from_numpy(found)
    paths = paths.where(torch.from_numpy(reached), 0)
    far = paths.max() + 1
    paths = paths.where(torch.from_numpy(reached), far)
    if not reached.all():  # Components with no landmark must not coincide.
        count, component = sparse.csgraph.connected_components(lengths, directed=False)
        paths = torch.cat([paths, far * torch.from_numpy(rng.standard_normal((2, count))[:, component])])
    return paths.T.contiguous().to(like)


def _summed_along(before: np.ndarray, length: Tensor, graph: Graph) -> Tensor:
    """Path lengths again, from each node's predecessor, by pointer doubling that autograd can follow."""
    nodes, (source, target) = graph.num_nodes, graph.edge_index.cpu().numpy()
    own = np.broadcast_to(np.arange(nodes), before.shape)
    parent = np.where(before < 0, own, before)
    edge = np.searchsorted(source * nodes + target, parent * nodes + own).clip(max=len(length) - 1)
    total, parents = length[torch.from_numpy(edge)] * torch.from_numpy(before >= 0), torch.from_numpy(parent)
    for _ in range(nodes.bit_length()):
        total, parents = total + total.gather(1, parents), parents.gather(1, parents)
    return total


def _east_north_up(degrees: np.ndarray) -> np.ndarray:
    points = on_unit_sphere(degrees)
    x, y, z = points.mean(0)
    longitude, latitude = np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))
    east, up = np.array([-np.sin(longitude), np.cos(longitude), 0]), np.degrees([[longitude, latitude]])
    up = on_unit_sphere(up)[0]
    return points @ np.stack([east, np.cross(up, east), up], 1)


def _standardised(points: Tensor) -> Tensor:
    points = points - points.mean(0)
    return points / (points.square().sum(1).mean() + 1e-30).sqrt()
