"""Actions, which number each sensor's legal moves, and the moves that they stand for."""

import math
from contextlib import suppress

import numpy as np

from dsp_torch.graph.routes import routes_in_range
from dsp_torch.nn import Rollout, State


def most_moves(model: Rollout, state: State) -> int:
    """A, the most nodes that any sensor has in reach from any node."""
    arcs, nodes = model.graph.arcs, model.graph.num_nodes
    limits = set(model.placement.ranges(state.positions.tolist()))
    if any(limit.hops >= nodes and limit.budget == math.inf for limit in limits):
        return nodes
    return max(len(routes_in_range(arcs, node, limit)) for limit in limits for node in range(nodes))


def move_table(model: Rollout, state: State, width: int) -> np.ndarray:
    """The node that each action leads to, `[K, width]`, by hops and then by node, and padded with −1."""
    nodes, sensor, hops, _ = (each.cpu().numpy() for each in model.legal_moves(state))
    order = np.lexsort((nodes, hops, sensor))
    table = np.full((model.sensors, width), -1, dtype=np.int64)
    table[sensor, np.arange(len(sensor)) - sensor.searchsorted(sensor)] = nodes[order]
    return table


def moved(model: Rollout, state: State, wanted: np.ndarray, nearest: np.ndarray) -> State:
    """The state after a move to `wanted` `[K]`. A sensor with −1, or that loses its node, goes `nearest`."""
    ends = np.where(wanted < 0, nearest, wanted)
    # The model's own route is kept, since with readings en route it may not be the shortest.
    if ends.tolist() == state.positions.tolist():
        return state
    for attempt in ends, _without_collisions(ends, nearest):
        with suppress(ValueError):
            return model.move(state, attempt)
    # Only sensors that have bases can be unable to stay apart in this way.
    return state


def _without_collisions(ends: np.ndarray, nearest: np.ndarray) -> np.ndarray:
    """A sensor that stays keeps its node, and of those that arrive the first takes it. The others stay."""
    while True:
        order = np.argsort(ends != nearest, kind="stable")
        winners = order[np.unique(ends[order], return_index=True)[1]]
        settled = nearest.copy()
        settled[winners] = ends[winners]
        if np.array_equal(settled, ends):
            return ends
        ends = settled  # One that now stays may block another in turn.
