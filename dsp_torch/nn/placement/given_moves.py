"""Moves that the caller chooses: which are legal, and why another is not."""

import math

import numpy as np
from torch import Tensor

from dsp_torch.graph.routes import Route, routes_in_range
from dsp_torch.graph.travel import legal_roads
from dsp_torch.nn.interfaces import Candidates
from dsp_torch.nn.placement.tables import as_tensors, padded_candidates
from dsp_torch.nn.placement.voronoi_placement import VoronoiPlacement


def legal_moves(placement: VoronoiPlacement, origins: Tensor, steps: int) -> Candidates:
    """Every legal move from `origins` `[..., K]`, sorted by sensor and then node."""
    runs = [
        [
            (node, sensor, len(routes[node]))
            for sensor, routes in enumerate(placement.legal_routes(starts, steps))
            for node in sorted(routes)
        ]
        for starts in _rows(origins)
    ]
    return padded_candidates(np.concatenate(runs).T, np.array([len(run) for run in runs]), origins)


def checked_routes(placement: VoronoiPlacement, origins: Tensor, ends: Tensor, steps: int) -> Tensor:
    """The routes `[..., K, L]` from `origins` to `ends`, provided that they are legal."""
    routes: list[Route] = []
    for run, (starts, goals) in enumerate(zip(_rows(origins), _rows(ends), strict=True)):
        legal, names = placement.legal_routes(starts, steps), placement.graph.node_id
        where = f"in run {run}, " if origins.ndim > 1 else ""
        for sensor, (start, goal) in enumerate(zip(starts, goals, strict=True)):
            if goal not in legal[sensor]:
                move = f"sensor {sensor} cannot move from node {names[start]} to node {names[goal]}"
                raise ValueError(f"{where}{move}: {_obstacle(placement, starts, sensor, goal)}")
            routes.append(legal[sensor][goal])
        occupant: dict[int, int] = {}
        for sensor, goal in enumerate(goals):
            # A sensor may share its base, and any node if the way home leaves it no free one.
            if placement.bases and (goal == placement.bases[sensor] or legal[sensor].keys() <= set(goals)):
                continue
            if occupant.setdefault(goal, sensor) != sensor:
                pair = f"sensors {occupant[goal]} and {sensor} both end at node {names[goal]}"
                raise ValueError(f"{where}{pair}; a node takes one sensor")
    return as_tensors(routes, origins)[1]


def _obstacle(placement: VoronoiPlacement, starts: list[int], sensor: int, goal: int) -> str:
    """The first rule that bars a move, found by adding the rules one at a time."""
    graph, start, fixed = placement.graph, starts[sensor], placement.fixed.tolist()
    limit, allowed = placement.ranges(starts)[sensor], placement.allowed.cpu().numpy()
    by_hops = limit._replace(budget=math.inf)
    if start in fixed and not limit.hops:
        return "it is fixed"
    if goal in fixed and goal != start:
        return "a fixed sensor stands there"
    if not allowed[goal]:
        return "that node is forbidden"
    if goal not in routes_in_range(graph.adjacency, start, by_hops):
        return (
            f"that is beyond its reach of hops={limit.hops}"
            if limit.hops < graph.num_nodes
            else "no way leads there"
        )
    if goal not in routes_in_range(graph.arcs, start, by_hops):
        return "that would go against a one-way edge"
    if goal not in routes_in_range(graph.arcs, start, limit):
        return f"that is beyond its budget of {limit.budget:g}"
    if goal not in routes_in_range(placement.open_arcs(), start, limit):
        return "every way in reach takes a closed street"
    roads = legal_roads(placement.open_arcs(), allowed, graph.directed, by_length=True)
    if placement.bases and goal in routes_in_range(roads.arcs, start, limit):
        return "it could not be back at its base in time"
    return "every way in reach crosses a forbidden node, or leads where it could not come back from"


def _rows(nodes: Tensor) -> list[list[int]]:
    return nodes.reshape(-1, nodes.shape[-1]).tolist()
