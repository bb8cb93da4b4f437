"""Voronoi cells by hop distance, grown outwards from the sensors.

The search runs in NumPy: its arrays are small and their sizes depend on the data, which suits no GPU.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dsp_torch._checks import node_indices
from dsp_torch.graph.graph import Graph

NO_CELL = -1


class Cells(NamedTuple):
    """The members of all cells, sorted by run and then node.

    Attributes:
        run: Of the batch.
        node: The member.
        sensor: Whose cell it is in.
        hops: Its distance from that sensor.
        before: The node before it on the way there.
    """

    run: np.ndarray
    node: np.ndarray
    sensor: np.ndarray
    hops: np.ndarray
    before: np.ndarray


def voronoi_cells(graph: Graph, positions: Any) -> np.ndarray:
    """For each node, the sensor that is strictly nearest in hops, or −1 if tied or unreachable."""
    sensors = node_indices("positions", positions, graph.num_nodes).cpu().numpy()
    members = grow_cells(graph.adjacency, sensors[None], graph.num_nodes)
    cells = np.full(graph.num_nodes, NO_CELL)
    cells[members.node] = members.sensor
    return cells


def grow_cells(arcs: sparse.csr_array, positions: np.ndarray, hops: int, one_way: bool = False) -> Cells:
    """Search from all sensors of all runs at once, touching only nodes within `hops` of a sensor.

    Args:
        arcs: A row for each source. The values play no part.
        positions: Distinct nodes for each run, `[runs, K]`.
        hops: How far to search.
        one_way: Whether some edges have no way back.
    """
    num_nodes, (runs, sensors) = arcs.shape[0], positions.shape
    # A key, run × N + node, names one node of one run. Each ring is sorted by key.
    keys = (positions + num_nodes * np.arange(runs)[:, None]).ravel()
    order = keys.argsort(kind="stable")
    keys, owners = keys[order], order % max(sensors, 1)
    rings = [(keys, owners, keys % num_nodes)]
    while len(rings) <= hops and len(keys):
        nodes = keys % num_nodes
        origin, reached = _neighbours_of(arcs, nodes)
        # One plain sort groups the edges by the key that they reach, with the lowest origin first.
        bits = len(keys).bit_length()
        edges = np.sort(((keys - nodes)[origin] + reached) << bits | origin)
        keys, origin = edges >> bits, edges & (1 << bits) - 1
        first = np.flatnonzero(np.concatenate([keys[:1] >= 0, keys[1:] != keys[:-1]]))
        claims = owners[origin]
        lowest, highest = np.minimum.reduceat(claims, first), np.maximum.reduceat(claims, first)
        keys, before = keys[first], nodes[origin[first]]
        # Along two-way edges, a neighbour of one ring lies in that ring, the one before it or the next.
        seen = np.sort(np.concatenate([ring[0] for ring in rings[0 if one_way else -2 :]]), kind="stable")
        new = seen.take(seen.searchsorted(keys), mode="clip") != keys
        keys, owners = keys[new], np.where(lowest == highest, lowest, NO_CELL)[new]
        rings.append((keys, owners, before[new]))

    keys, owners, before = (np.concatenate(parts) for parts in zip(*rings, strict=True))
    distances = np.arange(len(rings)).repeat([len(ring[0]) for ring in rings])
    order = keys.argsort(kind="stable")
    order = order[owners[order] != NO_CELL]
    run, node = np.divmod(keys[order], num_nodes)
    return Cells(run, node, owners[order], distances[order], before[order])


def routes_to(cells: Cells, ends: np.ndarray, num_nodes: int) -> np.ndarray:
    """The ways from the sensors to members `[runs, K]` of their cells, padded with −1, `[runs, K, L]`."""
    keys, firsts = cells.run * num_nodes + cells.node, num_nodes * np.arange(len(ends)).repeat(ends.shape[1])
    slot = np.minimum(keys.searchsorted(ends.ravel() + firsts), len(keys) - 1)
    rows, longest = np.arange(ends.size), max(1, cells.hops[slot].max())
    routes = np.full((ends.size, 1 + longest), -1)
    for _ in range(longest):  # Walk back from the end. Column 0 receives the start.
        routes[rows, cells.hops[slot]] = cells.node[slot]
        slot = np.minimum(keys.searchsorted(cells.before[slot] + firsts), len(keys) - 1)
    return routes[:, 1:].reshape(*ends.shape, -1)


def _neighbours_of(arcs: sparse.csr_array, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every edge leaving `nodes`, as (index into `nodes`, node reached)."""
    first = arcs.indptr[nodes]
    degree = arcs.indptr[nodes + 1] - first
    origin = np.arange(len(nodes)).repeat(degree)
    shift = first - (degree.cumsum() - degree)
    return origin, arcs.indices[np.arange(len(origin)) + shift[origin]]
