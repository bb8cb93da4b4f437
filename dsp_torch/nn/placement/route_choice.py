"""The routes that one vehicle may take in one step, and which of them best keep its rules."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dsp_torch.graph.routes import (
    Leg,
    Range,
    Route,
    WayHome,
    count_u_turns,
    homeward,
    is_u_turn,
    onward_homeward,
    onward_routes,
    promising_routes,
)

Scores = dict[Route, float]
Gain = Callable[[list[Route]], np.ndarray]


@dataclass(frozen=True)
class RouteChoice:
    """The rules are, in order: return in time, leave forbidden nodes, end on a free node, make no U-turn.

    Attributes:
        sensor: The one that chooses.
        arcs: Those that it may drive.
        limit: Its range.
        last_leg: How it came to its node.
        reach: A shortest route to each node in range.
        scored: The nodes of those that have a score.
        allowed: The nodes that are not forbidden, `[N]`.
        taken: Where the other sensors end.
        left: How many later steps there are until the return to base.
        ways: The ways home, if it has a base.
        onward_ways: Those with no U-turn, if it has a base and avoids U-turns.
        en_route: As `read_en_route` of `RoutePlacement`, like `move_cost` and `u_turns`.
    """

    sensor: int
    arcs: sparse.csr_array
    limit: Range
    last_leg: Leg
    reach: dict[int, Route]
    scored: dict[int, Route]
    allowed: np.ndarray
    taken: set[int]
    left: int
    ways: dict[int, WayHome] | None
    onward_ways: dict[Leg, WayHome] | None
    en_route: bool
    move_cost: float
    u_turns: bool

    @property
    def here(self) -> int:
        return self.last_leg[1]

    def options(self, gain: Gain) -> Scores:
        """The routes that best keep the rules, with their scores less the cost of travel."""
        found = {} if self.u_turns else self._onward_routes(gain)
        if not any(self._keeps_every_rule(route) for route in found if route):
            found = found | self._any_routes(gain)
        ranks = {route: self._rank(route) for route in found}
        best, hop_cost = max(ranks.values()), self.move_cost * abs(max(found.values()))
        kept = [route for route in found if ranks[route] == best]
        if not self.u_turns:
            kept = self._with_fewest_u_turns(kept)
            if not self.en_route:  # Only the end is read, so one route to each will do.
                kept = list({self._end(route): route for route in reversed(kept)}.values())[::-1]
        return {route: found[route] - hop_cost * len(route) for route in kept}

    def _any_routes(self, gain: Gain) -> Scores:
        ways = self.ways

        def may_pass(route: Route, length: float) -> bool:
            return ways is None or self._in_time(ways.get(route[-1]), route, length)

        found = self._beam_search(gain, may_pass) if self.en_route else _gains(gain, [*self.scored.values()])
        if ways is not None and self.here in ways:
            found = {homeward(ways, self.here): -math.inf} | found
        if not self.allowed[self.here]:
            found = dict.fromkeys(self.reach.values(), -math.inf) | found
        return found

    def _onward_routes(self, gain: Gain) -> Scores:
        ways = self.onward_ways

        def may_pass(route: Route, length: float) -> bool:
            before, node, after = (*self.last_leg, *route)[-3:]
            return not is_u_turn(self.arcs, before, node, after) and (
                ways is None or self._in_time(ways.get((node, after)), route, length)
            )

        if self.en_route:
            found = self._beam_search(gain, may_pass)
        else:
            routes = onward_routes(self.arcs, self.last_leg, self.limit)
            found = _gains(gain, [route for route in routes if self._end(route) in self.scored])
        if ways is not None and self.last_leg in ways:
            found.setdefault(onward_homeward(ways, self.last_leg), -math.inf)
        return found

    def _beam_search(self, gain: Gain, may_pass: Callable[[Route, float], bool]) -> Scores:
        found = promising_routes(
            self.arcs,
            self.here,
            self.limit,
            gain,
            lambda route, length: route[-1] in self.scored and may_pass(route, length),
        )
        found[()] = float(gain([(self.here,)])[0])
        if any(map(math.isnan, found.values())):
            raise ValueError(f"the routes of sensor {self.sensor} score NaN; the filter may have diverged")
        return found

    def _in_time(self, way: WayHome | None, route: Route, length: float) -> bool:
        """Whether `way` leads home in time, if the rest of this step's range is spent on it."""
        return way is not None and (
            way.steps - self.limit.allows(len(route) + way.hops, length + way.length) <= self.left
        )

    def _rank(self, route: Route) -> tuple[float, bool, int, bool]:
        end = self._end(route)
        allowed = bool(self.allowed[end])
        return (
            -lateness(self.ways, end, self.left),
            allowed,
            0 if allowed else len(route),
            end not in self.taken,
        )

    def _keeps_every_rule(self, route: Route) -> bool:
        late, allowed, _, free = self._rank(route)
        # On the last step all routes end at the base, whoever else is there.
        must_share = self.ways is not None and not self.left
        return not late and allowed and (free or must_share) and not self._count_u_turns(route)

    def _with_fewest_u_turns(self, routes: list[Route]) -> list[Route]:
        """Staying never displaces a move, so a vehicle that can only turn round is not stuck."""
        counts = {route: self._count_u_turns(route) for route in routes}
        fewest = min((count for route, count in counts.items() if route), default=math.inf)
        return [route for route in routes if counts[route] <= fewest]

    def _count_u_turns(self, route: Route) -> int:
        """Those on a route, and one more if it leaves no time to get home without another."""
        path = (*self.last_leg, *route)
        count = count_u_turns(self.arcs, path)
        if self.onward_ways is not None:
            way = self.onward_ways.get((path[-2], path[-1]))
            count += way is None or way.steps > self.left
        # Where travel is free, a vehicle drives on rather than wait for good beside a node that is behind it.
        return count + (not route and self.last_leg[0] >= 0 and not self.move_cost)

    def _end(self, route: Route) -> int:
        return route[-1] if route else self.here


def lateness(ways: dict[int, WayHome] | None, node: int, left: int) -> float:
    """By how many steps a sensor at `node` would miss the return to base."""
    return 0 if ways is None else max(0, ways[node].steps - left) if node in ways else math.inf


def _gains(gain: Gain, routes: list[Route]) -> Scores:
    return dict(zip(routes, gain(routes).tolist(), strict=True))
