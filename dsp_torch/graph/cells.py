"""Voronoi cells by hop distance, grown outwards from the sensors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from dsp_torch._checks import as_tensor, node_indices
from dsp_torch.graph.graph import Graph

NO_CELL = -1


def voronoi_cells(graph: Graph, positions: Any) -> np.ndarray:
    """For each node, the sensor that is strictly nearest in hops, or −1 if tied or unreachable."""
    sensors = node_indices("positions", positions, graph.num_nodes).cpu()
    offsets, neighbours = as_tensor(graph.adjacency.indptr).long(), as_tensor(graph.adjacency.indices).long()
    _, node, sensor, *_ = grow_cells(offsets, neighbours, sensors[None], graph.num_nodes)
    cells = np.full(graph.num_nodes, NO_CELL)
    cells[node.numpy()] = sensor.numpy()
    return cells


def grow_cells(
    offsets: Tensor, neighbours: Tensor, positions: Tensor, hops: int, one_way: bool = False
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """Search from all sensors of all runs at once, touching only nodes within `hops` of a sensor.

    Args:
        offsets: Where each node's neighbours begin in `neighbours` (CSR layout), `[N + 1]`.
        neighbours: The nodes' neighbours, one list after another.
        positions: Distinct nodes for each run, `[runs, K]`.
        hops: How far to search.
        one_way: Whether some edges have no way back.

    Returns:
        The run, node, sensor and distance of every cell member, and the node before it on the way there,
        sorted by run and then node.
    """
    num_nodes, (runs, sensors), device = len(offsets) - 1, positions.shape, positions.device
    # A key, run × N + node, names one node of one run.
    keys = (positions + num_nodes * torch.arange(runs, device=device)[:, None]).flatten()
    owners = torch.arange(sensors, device=device).repeat(runs)
    rings = [(keys, owners, positions.flatten())]
    while len(rings) <= hops and len(keys):
        nodes = keys % num_nodes
        origin, reached = neighbours_of(offsets, neighbours, nodes)
        keys, slot = ((keys - nodes)[origin] + reached).unique(return_inverse=True)
        lowest, highest = (
            torch.empty_like(keys).scatter_reduce(0, slot, owners[origin], extreme, include_self=False)
            for extreme in ("amin", "amax")
        )
        before = torch.empty_like(keys).scatter_reduce(0, slot, nodes[origin], "amin", include_self=False)
        # Along two-way edges, a neighbour of one ring lies in that ring, the one before it or the next.
        new = ~torch.isin(keys, torch.cat([ring[0] for ring in rings[0 if one_way else -2 :]]))
        keys, owners = keys[new], torch.where(lowest == highest, lowest, NO_CELL)[new]
        rings.append((keys, owners, before[new]))

    keys, owners, before = (torch.cat(parts) for parts in zip(*rings, strict=True))
    distances = torch.cat([torch.full_like(ring[0], distance) for distance, ring in enumerate(rings)])
    order = keys.argsort()
    order = order[owners[order] != NO_CELL]
    return keys[order] // num_nodes, keys[order] % num_nodes, owners[order], distances[order], before[order]


def neighbours_of(offsets: Tensor, neighbours: Tensor, nodes: Tensor) -> tuple[Tensor, Tensor]:
    """Every edge leaving `nodes`, as (index into `nodes`, node reached)."""
    first = offsets[nodes]
    degree = offsets[nodes + 1] - first
    origin = torch.repeat_interleave(degree)
    shift = first - (degree.cumsum(0) - degree)
    return origin, neighbours[torch.arange(len(origin), device=nodes.device) + shift[origin]]
