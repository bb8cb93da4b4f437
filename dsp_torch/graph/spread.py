"""Start positions that need nothing but the graph."""

from collections.abc import Sequence

import numpy as np
import scipy
from numpy.polynomial import Chebyshev

from dsp_torch._checks import whole_number
from dsp_torch._progress import if_slow
from dsp_torch.graph.graph import Graph

# The kernel's width shrinks as 1 / N², so beyond the authors' own size it cannot keep sensors apart.
_KERNEL_NODES = 512
_KERNEL_WIDTH, _BANDWIDTH, _KERNEL_ORDER = 75, 100, 12


def spread_positions(
    graph: Graph, sensors: int, *, forbidden: Sequence[int] = (), fixed: Sequence[int] = ()
) -> list[int]:
    """Distinct nodes that cover the graph, beginning with `fixed` and avoiding `forbidden`.

    Up to 512 nodes this is the heat-kernel selection of Sakiyama et al. (2019). On larger graphs each
    sensor goes to the node that is most hops from the earlier ones.
    """
    free = np.ones(graph.num_nodes, dtype=bool)
    free[list(forbidden)] = False
    if whole_number("sensors", sensors, 1) > free.sum():
        raise ValueError(f"sensors={sensors} is more than the {free.sum()} nodes that they may use")
    need = _KernelNeed(graph, sensors) if graph.num_nodes <= _KERNEL_NODES else _DistanceNeed(graph)
    chosen: list[int] = []
    for sensor in if_slow(range(sensors), "Placing sensors"):
        node = fixed[sensor] if sensor < len(fixed) else np.where(free, need.values, -np.inf).argmax()
        chosen.append(int(node))
        free[node] = False
        need.cover(int(node))
    return chosen


class _KernelNeed:
    """Each node's need for a sensor: how much poorly covered ground its heat kernel reaches."""

    def __init__(self, graph: Graph, sensors: int) -> None:
        count, weights = graph.num_nodes, graph.adjacency.toarray()
        degree = weights.sum(axis=1)
        scale = np.where(degree > 0, degree, 1.0) ** -0.5
        frequencies, modes = np.linalg.eigh(np.eye(count) - scale[:, None] * weights * scale)
        width = _KERNEL_WIDTH * graph.num_edges * sensors * min(_BANDWIDTH, count) / count**3
        heat = Chebyshev.interpolate(lambda f: np.exp(-width * f / 2), _KERNEL_ORDER, domain=[0, 2])
        self.kernel = np.abs((modes * heat(frequencies)) @ modes.T)
        self.coverage = np.zeros(count)
        self.values = self.kernel.sum(axis=0)

    def cover(self, node: int) -> None:
        self.coverage += self.kernel[:, node]
        self.values = self.kernel @ np.maximum(self.coverage.mean() - self.coverage, 0)


class _DistanceNeed:
    """Each node's need for a sensor: the hops to the nearest one."""

    def __init__(self, graph: Graph) -> None:
        self.steps = graph.adjacency.sign()
        _, component = scipy.sparse.csgraph.connected_components(self.steps, directed=False)
        self.hops = np.full(graph.num_nodes, np.inf)
        # A component with no sensor counts by its rough width, so that stray nodes are not served first.
        self.values = self.width = np.sqrt(np.bincount(component)[component])

    def cover(self, node: int) -> None:
        reached = np.isfinite(self.hops)
        limit = self.hops.max(where=reached, initial=0) if reached[node] else np.inf
        self.hops = np.minimum(
            self.hops, scipy.sparse.csgraph.dijkstra(self.steps, indices=node, limit=limit)
        )
        self.values = np.where(np.isfinite(self.hops), self.hops, self.width)
