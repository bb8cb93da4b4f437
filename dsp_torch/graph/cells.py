"""Voronoi cells by hop distance, grown outwards from the sensors."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dsp_torch._checks import as_tensor, node_indices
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

    run: Tensor
    node: Tensor
    sensor: Tensor
    hops: Tensor
    before: Tensor


def voronoi_cells(graph: Graph, positions: Any) -> np.ndarray:
    """For each node, the sensor that is strictly nearest in hops, or −1 if tied or unreachable."""
    sensors = node_indices("positions", positions, graph.num_nodes).cpu()
    offsets, neighbours = as_tensor(graph.adjacency.indptr).long(), as_tensor(graph.adjacency.indices).long()
    members = grow_cells(offsets, neighbours, sensors[None], graph.num_nodes)
    cells = np.full(graph.num_nodes, NO_CELL)
    cells[members.node.numpy()] = members.sensor.numpy()
    return cells


def grow_cells(
    offsets: Tensor, neighbours: Tensor, positions: Tensor, hops: int, one_way: bool = False
) -> Cells:
    """Search from all sensors of all runs at once, touching only nodes within `hops` of a sensor.

    Args:
        offsets: Where each node's neighbours begin in `neighbours` (CSR layout), `[N + 1]`.
        neighbours: The nodes' neighbours, one list after another.
        positions: Distinct nodes for each run, `[runs, K]`.
        hops: How far to search.
        one_way: Whether some edges have no way back.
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
        claims = owners[origin]
        lowest, highest, before = (
            torch.empty_like(keys).scatter_reduce_(0, slot, values, extreme, include_self=False)
            for values, extreme in ((claims, "amin"), (claims, "amax"), (nodes[origin], "amin"))
        )
        # Along two-way edges, a neighbour of one ring lies in that ring, the one before it or the next.
        new = ~torch.isin(keys, torch.cat([ring[0] for ring in rings[0 if one_way else -2 :]]))
        keys, owners = keys[new], torch.where(lowest == highest, lowest, NO_CELL)[new]
        rings.append((keys, owners, before[new]))

    keys, owners, before = (torch.cat(parts) for parts in zip(*rings, strict=True))
    distances = torch.cat([torch.full_like(ring[0], distance) for distance, ring in enumerate(rings)])
    order = keys.argsort()
    order = order[owners[order] != NO_CELL]
    keys = keys[order]
    return Cells(keys // num_nodes, keys % num_nodes, owners[order], distances[order], before[order])


def neighbours_of(offsets: Tensor, neighbours: Tensor, nodes: Tensor) -> tuple[Tensor, Tensor]:
    """Every edge leaving `nodes`, as (index into `nodes`, node reached)."""
    first = offsets[nodes]
    degree = offsets[nodes + 1] - first
    origin = torch.repeat_interleave(degree)
    shift = first - (degree.cumsum(0) - degree)
    return origin, neighbours[torch.arange(len(origin), device=nodes.device) + shift[origin]]
