"""The node that each sensor came from, which tells a U-turn from another leg."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from dsp_torch._checks import as_tensor, node_indices
from dsp_torch.nn.state import State

# It is no argument of `plan`, so that it also passes through a subclass that overrides that method.
_CAME_FROM: ContextVar[Tensor | None] = ContextVar("came_from", default=None)


@contextmanager
def coming_from(nodes: Tensor | None) -> Iterator[None]:
    """Within this block, `RoutePlacement.plan` takes the sensors to have come from `nodes` `[..., K]`."""
    token = _CAME_FROM.set(nodes)
    try:
        yield
    finally:
        _CAME_FROM.reset(token)


def given_came_from(positions: Tensor) -> Tensor:
    """The nodes given to `coming_from`, or −1 if there are none for these sensors."""
    nodes = _CAME_FROM.get()
    return torch.full_like(positions, -1) if nodes is None or nodes.shape != positions.shape else nodes


def previous_nodes(state: State) -> Tensor | None:
    """The node that each sensor passed before `state.positions`, however long it has waited there."""
    passed = _last_passed(state.origins, state.routes, state.positions)
    if passed is None or state.came_from is None:
        return passed
    return state.came_from.where((passed < 0) & (state.positions == state.origins), passed)


def _last_passed(origins: Tensor | None, routes: Tensor | None, positions: Tensor) -> Tensor | None:
    """The node before each sensor's position on its route, or −1 if it stayed or is off the route."""
    if origins is None or routes is None:
        return None
    slots = torch.arange(routes.shape[-1], device=routes.device)
    last = slots.where(routes == positions[..., None], -1).amax(-1)
    before = torch.cat([origins[..., None], routes], -1).gather(-1, last.clamp_min(0)[..., None])
    return before[..., 0].where(last >= 0, -1)


def checked_came_from(values: Any, positions: Tensor, num_nodes: int) -> Tensor:
    try:
        nodes = as_tensor(values)
    except TypeError:
        raise ValueError(f"came_from must hold node indices, or -1 if unknown, got {values!r}") from None
    node_indices("came_from", nodes[nodes != -1], num_nodes)
    if nodes.shape not in (positions.shape, positions.shape[-1:]):
        raise ValueError(f"came_from must have shape {[*positions.shape]}, got {[*nodes.shape]}")
    return nodes.to(positions).expand_as(positions)
