"""Routes for vehicles, with budgets, bases and readings on the way."""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor, nn

from dsp_torch._checks import whole_number
from dsp_torch._tree import split_runs
from dsp_torch.graph import Graph
from dsp_torch.graph.routes import (
    Range,
    Route,
    WayHome,
    homeward,
    promising_routes,
    shortest_routes,
    ways_home,
)
from dsp_torch.graph.travel import legal_roads, within
from dsp_torch.nn.interfaces import Belief, Candidates, Move
from dsp_torch.nn.placement.voronoi_placement import Hops, VoronoiPlacement
from dsp_torch.nn.scorers.route_gain import RouteGain
from dsp_torch.nn.scorers.scorer import check_scores

Budget = float | Sequence[float | None] | None
Scores = dict[Route, float]
_MOST_IN_REACH = 1500  # Routes are sought among the nearest nodes, whose covariance must fit in memory.


class RoutePlacement(VoronoiPlacement):
    """Sensors choose whole routes, one after another, each knowing those chosen before.

    They are not confined to cells. Routes may cross, but two end at one node only if their bases force it.

    Args:
        graph: Gives the arcs and their lengths.
        hops: As for `VoronoiPlacement`, like `forbidden`, `fixed` and `move_cost`.
        budget: The longest route in one step, in the unit of the lengths. A list has one for each sensor.
        read_en_route: Whether every node passed gives a reading. A beam search then seeks the route that
            lowers the tracker's variance most, in place of the scorer.
        bases: A node for each sensor, where it starts unless told otherwise.
        return_every: Sensors stand at their bases after every that many steps.
    """

    def __init__(
        self,
        graph: Graph,
        hops: Hops = 1,
        forbidden: Any = None,
        fixed: Any = None,
        move_cost: float = 0.0,
        budget: Budget = None,
        read_en_route: bool = False,
        bases: Any = None,
        return_every: int | None = None,
    ) -> None:
        super().__init__(graph, hops, forbidden, fixed, move_cost)
        if (bases is None) != (return_every is None):
            raise ValueError("bases and return_every go together; give both")
        self.budget, self.read_en_route = _checked_budget(budget), bool(read_en_route)
        self.bases = None if bases is None else self._nodes("bases", bases).tolist()
        self.return_every = None if return_every is None else whole_number("return_every", return_every, 1)
        self._ways: dict[tuple[int, Range, float], dict[int, WayHome]] = {}
        self._roads = {}
        for each in sorted(set(np.atleast_1d(self.budget).tolist()), reverse=True):
            arcs = within(graph.arcs, each)
            self._roads[each] = legal_roads(arcs, self.allowed.numpy(), graph.directed, by_length=True)
            if each and arcs.nnz < graph.arcs.nnz:
                self._exclude_cut_off_nodes(each)

    def plan(
        self, belief: Belief, positions: Tensor, scorer: nn.Module, step: int, turns: int, explore: bool
    ) -> Move:
        if explore:
            raise ValueError(
                "a scorer cannot be trained with budget, bases or read_en_route; train it without"
            )
        runs, starts = positions.shape[:-1], positions.reshape(-1, positions.shape[-1])
        routes: list[Route] = []
        with torch.no_grad():
            for one, start in zip(split_runs(belief, runs) if runs else [belief], starts, strict=True):
                routes += self._choose_routes(one, start, scorer, step, turns)
        longest = max(1, *map(len, routes))
        table = positions.new_tensor([[*route, *[-1] * (longest - len(route))] for route in routes])
        ends = positions.new_tensor([route[-1] if route else -1 for route in routes]).view(positions.shape)
        ends = ends.where(ends >= 0, positions)
        return Move(ends, table.view(*positions.shape, -1), belief.estimate.new_zeros(runs))

    def check_sensors(self, sensors: int) -> None:
        super().check_sensors(sensors)
        for name, values in ("budget", self.budget), ("bases", self.bases):
            if isinstance(values, list) and len(values) != sensors:
                raise ValueError(f"{name} has {len(values)} entries, but sensors={sensors}")
        for sensor, base in enumerate(self.bases or ()):
            if not self.allowed[base]:
                raise ValueError(
                    f"the base of sensor {sensor}, node {self.graph.node_id[base]}, is forbidden"
                )

    def check_positions(self, positions: Tensor, *, at_start: bool) -> None:
        self._check_fixed(positions)
        if not at_start:
            return
        self._check_allowed("positions", positions)
        for nodes in positions.reshape(-1, positions.shape[-1]).tolist():
            for problem in self._problems(nodes, self.return_every or 0):
                raise ValueError(problem)

    def _settings(self) -> dict[str, Any]:
        names = "budget", "read_en_route", "bases", "return_every"
        return super()._settings() | {name: getattr(self, name) for name in names}

    def _choose_routes(
        self, belief: Any, positions: Tensor, scorer: nn.Module, step: int, turns: int
    ) -> list[Route]:
        """The routes of a single run. `left` counts the steps after this one until the return to base."""
        here = positions.tolist()
        limits, left = self._ranges(here), -(step + 1) % (self.return_every or 1)
        for problem in self._problems(here, left + 1):
            warnings.warn(problem, stacklevel=2)
        reach = [
            shortest_routes(self._roads[limit.budget].arcs, node, limit)
            for node, limit in zip(here, limits, strict=True)
        ]
        near = [list(routes)[:_MOST_IN_REACH] for routes in reach] if self.read_en_route else []
        gain = RouteGain(belief, sorted({node for nodes in near for node in nodes})) if near else None

        chosen: list[Route] = [()] * len(here)
        ends = list(here)
        for turn in range(min(turns, len(here))):
            movers = {sensor: reach[sensor] for sensor in range(turn, len(here), turns)}
            scores = {} if gain else _score_ends(scorer, belief, positions.new_tensor(ends), movers)
            for sensor in movers:
                limit, taken = limits[sensor], {*ends[:sensor], *ends[sensor + 1 :]}
                if gain:
                    scores[sensor] = self._beam_search(gain, sensor, near[sensor], limit, left)
                chosen[sensor] = route = self._best(sensor, scores[sensor], reach[sensor], taken, limit, left)
                ends[sensor] = route[-1] if route else here[sensor]
                if gain:
                    gain.taken(tuple(node for node in route or [here[sensor]] if node in near[sensor]))
        return chosen

    def _beam_search(self, gain: RouteGain, sensor: int, nodes: list[int], limit: Range, left: int) -> Scores:
        """The gains of routes from `nodes[0]` that stay within `nodes` and leave time to return to base."""
        known, ways = set(nodes), self._ways_home(sensor, limit)

        def may_pass(node: int, hops: int, length: float) -> bool:
            if ways is None or node not in ways:
                return ways is None and node in known
            way = ways[node]
            return node in known and way.steps - limit.allows(hops + way.hops, length + way.length) <= left

        gain.focus(nodes)
        routes = promising_routes(self._roads[limit.budget].arcs, nodes[0], limit, gain, may_pass)
        routes = routes | {(): float(gain([(nodes[0],)])[0])}
        if any(map(math.isnan, routes.values())):
            raise ValueError(f"the routes of sensor {sensor} score NaN; the filter may have diverged")
        return routes

    def _best(
        self, sensor: int, options: Scores, reach: dict[int, Route], taken: set[int], limit: Range, left: int
    ) -> Route:
        """Constraints come before the score: return in time, leave forbidden nodes, end on a free node."""
        here = next(iter(reach))  # The nearest node in reach is the sensor's own.
        ways = self._ways_home(sensor, limit)
        if ways is not None and here not in ways:
            ways = self._ways_home(sensor, limit, math.inf)
        if ways is not None and here in ways:
            options = {homeward(ways, here): -math.inf} | options
        allowed, hop_cost = self._allowed_on_host, self.move_cost * abs(max(options.values()))
        if not allowed[here]:
            options = dict.fromkeys(reach.values(), -math.inf) | options

        def rank(route: Route) -> tuple:
            end = route[-1] if route else here
            late = 0 if ways is None else max(0, ways[end].steps - left) if end in ways else math.inf
            return (
                -late,
                allowed[end],
                0 if allowed[end] else len(route),
                end not in taken,
                options[route] - hop_cost * len(route),
                -len(route),
            )

        return max(options, key=rank)

    def _ranges(self, nodes: list[int]) -> list[Range]:
        hops, fixed = self.reach.expand(len(nodes)).tolist(), self.fixed.tolist()
        budgets = np.broadcast_to(self.budget, len(nodes))
        # Of several sensors at a fixed node, only the first stays.
        stays = [node in fixed and nodes.index(node) == sensor for sensor, node in enumerate(nodes)]
        return [
            Range(0 if stay else most, float(budget))
            for stay, most, budget in zip(stays, hops, budgets, strict=True)
        ]

    def _ways_home(
        self, sensor: int, limit: Range, most_steps: float | None = None
    ) -> dict[int, WayHome] | None:
        if self.bases is None:
            return None
        key = self.bases[sensor], limit, most_steps or self.return_every or 0
        if key not in self._ways:
            self._ways[key] = ways_home(self._roads[limit.budget].arcs.T.tocsr(), *key)
        return self._ways[key]

    def _problems(self, nodes: list[int], steps: int) -> Iterator[str]:
        """A message for each sensor that cannot leave its node, or cannot reach its base in `steps` steps."""
        for sensor, (node, limit) in enumerate(zip(nodes, self._ranges(nodes), strict=True)):
            legal, here = self._roads[limit.budget].arcs.indptr, self.graph.node_id[node]
            no_exit = legal[node] == legal[node + 1] and self.offsets[node] < self.offsets[node + 1]
            if limit.hops and limit.budget and no_exit:
                yield f"sensor {sensor} cannot leave node {here} within its budget of {limit.budget:g}"
            elif self.bases is not None:
                ways, base = self._ways_home(sensor, limit) or {}, self.graph.node_id[self.bases[sensor]]
                if node not in ways or ways[node].steps > steps:
                    rule = f"in time for return_every={self.return_every}"
                    yield f"sensor {sensor} cannot get from node {here} to its base {base} {rule}"

    def _exclude_cut_off_nodes(self, budget: float) -> None:
        """Start no sensor at a node that edges longer than the budget cut off from the main component."""
        _, part = scipy.sparse.csgraph.connected_components(self._roads[budget].arcs, connection="strong")
        _, whole = scipy.sparse.csgraph.connected_components(self.graph.arcs, connection="weak")
        size = np.bincount(part)[part] * self._roads[budget].core
        largest = np.zeros(whole.max() + 1)
        np.maximum.at(largest, whole, size)
        in_largest = torch.from_numpy(size == largest[whole])
        if cut_off := int((self.startable & ~in_largest).sum()):
            warnings.warn(
                f"edges longer than the budget of {budget:g} cut off {cut_off:,} of the nodes", stacklevel=3
            )
        if (self.startable & in_largest).sum() >= np.size(self.budget):
            self.startable &= in_largest


def _score_ends(
    scorer: nn.Module, belief: Belief, positions: Tensor, reach: dict[int, dict[int, Route]]
) -> dict[int, Scores]:
    """Each sensor's routes, with the score of the node where they end."""
    entries = [
        (node, sensor, len(route)) for sensor, routes in reach.items() for node, route in routes.items()
    ]
    nodes, sensor, hops = positions.new_tensor(entries).T
    candidates = Candidates(nodes, sensor, hops, nodes >= 0)
    values = scorer(belief, positions, candidates)
    check_scores(scorer, values, candidates.valid)
    scores = iter(values.nan_to_num().tolist())
    return {sensor: {route: next(scores) for route in routes.values()} for sensor, routes in reach.items()}


def _checked_budget(budget: Any) -> float | list[float]:
    each = budget.tolist() if hasattr(budget, "tolist") else budget
    if isinstance(each, list | tuple):
        return [float(np.max(_checked_budget(one))) for one in each]
    if each is not None and (isinstance(each, bool) or not isinstance(each, int | float) or not each >= 0):
        raise ValueError(f"budget must be a length of at least 0, or None, got {budget!r}")
    return math.inf if each is None else float(each)
