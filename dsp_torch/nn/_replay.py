"""What simulated sensors read of a recorded field, and the record of their routes."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from dsp_torch._tree import map_tensors
from dsp_torch.graph import Graph
from dsp_torch.graph.gaps import fill_from_neighbours
from dsp_torch.nn.readings import as_points
from dsp_torch.nn.sensing.cheb_filter import ChebFilter
from dsp_torch.nn.state import State

_SNAPSHOTS_PER_BLOCK = 32  # Filtering snapshots together is faster; filtering all of them needs the memory.


def sensed_snapshots(field: Tensor, sensing: ChebFilter, graph: Graph) -> Iterator[Tensor]:
    """What a sensor would read at every node, snapshot by snapshot."""
    if sensing.is_identity:
        yield from field.unbind(-2)
        return
    for block in field.split(_SNAPSHOTS_PER_BLOCK, -2):
        # The filter would spread a NaN over its whole range.
        sensed = sensing(fill_from_neighbours(block, graph))
        yield from sensed.masked_fill(block.isnan(), torch.nan).unbind(-2)


def points_to_read(
    state: State, en_route: bool, variables: int | None
) -> tuple[Tensor, Tensor, Tensor | None]:
    """The points to read next `[..., M·V]`, a mask of those observed, and their sensors if en route."""
    nodes, observed, sensor = state.positions, torch.ones_like(state.positions, dtype=torch.bool), None
    if en_route:
        nodes, observed, sensor = _nodes_en_route(state.waypoints)
    if variables is None:
        return nodes, observed, sensor
    repeated = map_tensors(lambda x: x.repeat_interleave(variables, -1), (observed, sensor))
    return as_points(nodes, variables), *repeated


def _nodes_en_route(waypoints: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    nodes = waypoints.flatten(-2)
    slots = torch.arange(nodes.shape[-1], device=nodes.device)
    # A recorded field has one value at a node, so reading it again would only look like a stuck sensor.
    ordered, order = nodes.sort(dim=-1, stable=True)
    first = torch.cat([ordered[..., :1] >= 0, ordered.diff() > 0], -1)
    observed, sensor = first.scatter(-1, order, first), slots // waypoints.shape[-1]
    used = observed.reshape(-1, len(slots)).any(0)
    nodes = nodes.where(nodes >= 0, nodes[..., :1])
    return nodes[..., used], observed[..., used], sensor[used].expand(*nodes.shape[:-1], -1)


def stacked_routes(routes: list[Any]) -> Tensor:
    """Each step's routes `[..., K, L]`, as `[..., T, K, L]` with the longest L."""
    longest = max(each.shape[-1] for each in routes)
    padded = [nn.functional.pad(each, (0, longest - each.shape[-1]), value=-1) for each in routes]
    return torch.stack(padded, -3)
