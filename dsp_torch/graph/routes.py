"""Searches for one vehicle's routes. They touch only the nodes within its reach."""

import heapq
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

Route = tuple[int, ...]
"""The nodes passed, without the start. Staying is the empty route."""

Leg = tuple[int, int]
"""The node that a vehicle came from, or −1 if that is not known, and the node where it is."""

_BEAM = 6
_SLACK = 1 + 1e-9  # Sums of lengths must not miss a budget by rounding.


class Range(NamedTuple):
    """How far a vehicle goes in one step."""

    hops: float
    budget: float

    def allows(self, hops: int, length: float) -> bool:
        return hops <= self.hops and length <= self.budget * _SLACK


class WayHome(NamedTuple):
    """From one node: the steps needed, the length and the hops of the first, and the next node."""

    steps: int
    length: float
    hops: int
    via: int

    def extended(self, via: int, length: float, limit: Range) -> "WayHome":
        """The way from one edge further out. An edge that overruns a step's range begins another."""
        if self.steps and limit.allows(self.hops + 1, self.length + length):
            return WayHome(self.steps, self.length + length, self.hops + 1, via)
        return WayHome(self.steps + 1, length, 1, via)

    def used(self, limit: Range) -> float:
        """How much of the first step's range it takes."""
        return self.length if limit.budget < math.inf else self.hops


def leaving(arcs: sparse.csr_array, node: int) -> Iterator[tuple[int, float]]:
    span = slice(*arcs.indptr[node : node + 2].tolist())
    return zip(arcs.indices[span].tolist(), arcs.data[span].tolist(), strict=True)


def is_u_turn(arcs: sparse.csr_array, before: int, node: int, after: int) -> bool:
    """Whether a vehicle goes back where it came from, although `node` is no dead end."""
    return after == before and any(other not in (before, node) for other, _ in leaving(arcs, node))


def count_u_turns(arcs: sparse.csr_array, path: Sequence[int]) -> int:
    return sum(is_u_turn(arcs, *turn) for turn in zip(path, path[1:], path[2:], strict=False))


def shortest_routes(arcs: sparse.csr_array, start: int, limit: Range) -> dict[int, Route]:
    """A route to every node in range, nearest first: by length under a budget, and otherwise by hops."""
    routes: dict[int, Route] = {}
    queue: list[tuple[float, float, int, Route]] = [(0, 0.0, start, ())]
    while queue:
        _, length, node, route = heapq.heappop(queue)
        if routes.setdefault(node, route) is not route or len(route) >= limit.hops:
            continue
        for target, more in leaving(arcs, node):
            if target not in routes and limit.allows(len(route) + 1, length + more):
                cost = length + more if limit.budget < math.inf else len(route) + 1
                heapq.heappush(queue, (cost, length + more, target, (*route, target)))
    return routes


def onward_routes(arcs: sparse.csr_array, start: Leg, limit: Range) -> list[Route]:
    """As `shortest_routes`, with no U-turn, and with a route for every last leg."""
    routes: dict[Leg, Route] = {}
    queue: list[tuple[float, float, Leg, Route]] = [(0, 0.0, start, ())]
    while queue:
        _, length, leg, route = heapq.heappop(queue)
        if routes.setdefault(leg, route) is not route or len(route) >= limit.hops:
            continue
        for target, more in leaving(arcs, leg[1]):
            if limit.allows(len(route) + 1, length + more) and not is_u_turn(arcs, *leg, target):
                cost = length + more if limit.budget < math.inf else len(route) + 1
                heapq.heappush(queue, (cost, length + more, (leg[1], target), (*route, target)))
    return list(routes.values())


def routes_in_range(arcs: sparse.csr_array, start: int, limit: Range) -> dict[int, Route]:
    """As `shortest_routes`, and also to nodes whose shortest route has too many hops, if another will do.

    Under a budget this is the Bellman–Ford search, which finds the shortest route of at most so many hops.
    """
    if limit.budget == math.inf:
        return shortest_routes(arcs, start, limit)
    best: dict[int, tuple[float, Route]] = {start: (0.0, ())}
    improved = dict(best)
    while improved:
        frontier, improved = improved, {}
        for node, (length, route) in frontier.items():
            for target, more in leaving(arcs, node):
                shorter = target not in best or length + more < best[target][0]
                if shorter and limit.allows(len(route) + 1, length + more):
                    best[target] = improved[target] = length + more, (*route, target)
    return {node: route for node, (_, route) in best.items()}


def ways_home(
    reversed_arcs: sparse.csr_array, base: int, limit: Range, most_steps: float
) -> dict[int, WayHome]:
    """Dijkstra's search back from the base, for the fewest steps from each node."""
    ways: dict[int, WayHome] = {}
    queue = [(0, 0.0, WayHome(0, 0.0, 0, base), base)]
    while queue:
        *_, way, node = heapq.heappop(queue)
        if ways.setdefault(node, way) is not way:
            continue
        for source, length in leaving(reversed_arcs, node):
            longer = way.extended(node, length, limit)
            if source not in ways and longer.steps <= most_steps and limit.allows(1, length):
                heapq.heappush(queue, (longer.steps, longer.used(limit), longer, source))
    return ways


def homeward(ways: dict[int, WayHome], start: int) -> Route:
    """The first step of the way home."""
    route = [start]
    for _ in range(ways[start].hops):
        route.append(ways[route[-1]].via)
    return tuple(route[1:])


def onward_ways_home(
    arcs: sparse.csr_array, base: int, limit: Range, most_steps: float
) -> dict[Leg, WayHome]:
    """As `ways_home`, with no U-turn, and so for each leg on which a vehicle may arrive at a node."""
    reversed_arcs = arcs.T.tocsr()
    ways: dict[Leg, WayHome] = {}
    queue = [(0, 0.0, WayHome(0, 0.0, 0, base), base)]
    while queue:
        *_, way, node = heapq.heappop(queue)
        ways.setdefault((-1, node), way)
        for source, length in leaving(reversed_arcs, node):
            if (source, node) in ways or (way.steps and is_u_turn(arcs, source, node, way.via)):
                continue
            ways[source, node], longer = way, way.extended(node, length, limit)
            if longer.steps <= most_steps and limit.allows(1, length):
                heapq.heappush(queue, (longer.steps, longer.used(limit), longer, source))
    return ways


def onward_homeward(ways: dict[Leg, WayHome], start: Leg) -> Route:
    """The first step of the way home with no U-turn."""
    path = list(start)
    for _ in range(ways[start].hops):
        path.append(ways[path[-2], path[-1]].via)
    return tuple(path[2:])


def promising_routes(
    arcs: sparse.csr_array,
    start: int,
    limit: Range,
    gain: Callable[[list[Route]], np.ndarray],
    may_pass: Callable[[Route, float], bool],
) -> dict[Route, float]:
    """Every route that a beam search has scored, with its `gain`.

    A route is weighed only if `may_pass(route, length)`. It may come back on itself, as out of a
    dead end, but ends once it has found no new node for as many hops as it has found new ones.
    """
    found: dict[Route, float] = {}
    beam: list[tuple[Route, float]] = [((), 0.0)]
    while longer := [
        ((*route, target), length + more)
        for route, length in beam
        for target, more in leaving(arcs, route[-1] if route else start)
        if limit.allows(len(route) + 1, length + more)
        and len(route) < 2 * len({*route, target})
        and may_pass((*route, target), length + more)
    ]:
        values = gain([route for route, _ in longer])
        found.update(zip((route for route, _ in longer), values.tolist(), strict=True))
        # The best route to each end, so that the beam does not fill up with near copies.
        ends = {longer[index][0][-1]: longer[index] for index in values.argsort().tolist()}
        beam = sorted(ends.values(), key=lambda entry: -found[entry[0]])[:_BEAM]
    return found
