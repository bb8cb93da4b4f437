"""The rules of movement for vehicles: budgets, bases, and readings on the way."""

import math
import warnings
from collections.abc import Sequence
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
from dsp_torch.nn.placement._scores import check_scores
from dsp_torch.nn.placement.voronoi_placement import Hops, VoronoiPlacement
from dsp_torch.nn.scorers.route_worth import RouteWorth

Budget = float | Sequence[float | None] | None
_MOST_IN_REACH = 1500  # Routes are sought among the nearest nodes, whose covariance must fit in memory.


class RoutePlacement(VoronoiPlacement):
    """Sensors choose whole routes, one after another, each knowing those chosen before.

    They keep to no Voronoi cell. Routes may cross, but two end at one node only if their bases force it.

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
            self._roads[each] = roads = legal_roads(
                arcs, self.allowed.numpy(), graph.directed, by_length=True
            )
            if each and arcs.nnz < graph.arcs.nnz:
                self._keep_to_the_network(roads.arcs, roads.core, each)

    def plan(
        self, belief: Belief, positions: Tensor, scorer: nn.Module, step: int, turns: int, explore: bool
    ) -> Move:
        if explore:
            raise ValueError(
                "a scorer cannot be trained with budget, bases or read_en_route; train it without"
            )
        shape, flat = positions.shape, positions.reshape(-1, positions.shape[-1])
        beliefs = split_runs(belief, shape[:-1]) if shape[:-1] else [belief]
        with torch.no_grad():
            routes = [
                route
                for pair in zip(beliefs, flat, strict=True)
                for route in self._routes(*pair, scorer, step, turns)
            ]
        ends = [
            route[-1] if route else here for route, here in zip(routes, flat.flatten().tolist(), strict=True)
        ]
        longest = max(1, *map(len, routes))
        table = positions.new_tensor([[*route, *[-1] * (longest - len(route))] for route in routes])
        return Move(
            positions.new_tensor(ends).view(shape),
            table.view(*shape, -1),
            belief.estimate.new_zeros(shape[:-1]),
        )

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
        self._check_manned(positions)
        if not at_start:
            return
        self._check_allowed("positions", positions)
        for nodes in positions.reshape(-1, positions.shape[-1]).tolist():
            for sensor, (node, limit) in enumerate(zip(nodes, self._ranges(nodes), strict=True)):
                stranded = self._stranded(sensor, node, limit)
                if complaint := stranded or self._late(sensor, node, limit, self.return_every):
                    raise ValueError(complaint)

    def _settings(self) -> dict[str, Any]:
        names = "budget", "read_en_route", "bases", "return_every"
        return super()._settings() | {name: getattr(self, name) for name in names}

    def _routes(
        self, belief: Any, positions: Tensor, scorer: nn.Module, step: int, turns: int
    ) -> list[Route]:
        here = positions.tolist()
        limits, left = self._ranges(here), -(step + 1) % (self.return_every or 1)
        reach = [
            shortest_routes(self._roads[limit.budget].arcs, node, limit)
            for node, limit in zip(here, limits, strict=True)
        ]
        for sensor, (node, limit) in enumerate(zip(here, limits, strict=True)):
            if complaint := self._stranded(sensor, node, limit) or self._late(sensor, node, limit, left + 1):
                warnings.warn(complaint, stacklevel=2)
        near = [list(routes)[:_MOST_IN_REACH] for routes in reach] if self.read_en_route else []
        worth = RouteWorth(belief, sorted({node for nodes in near for node in nodes})) if near else None

        chosen: list[Route] = [()] * len(here)
        ends = list(here)
        for turn in range(min(turns, len(here))):
            due = range(turn, len(here), turns)
            scores = (
                {}
                if worth
                else _scored(scorer, belief, positions.new_tensor(ends), {k: reach[k] for k in due})
            )
            for sensor in due:
                options = (
                    scores[sensor]
                    if worth is None
                    else self._weighed(worth, sensor, near[sensor], limits[sensor], left)
                )
                if worth is not None and any(map(math.isnan, options.values())):
                    raise ValueError(f"the routes of sensor {sensor} score NaN; the filter may have diverged")
                others = {*ends[:sensor], *ends[sensor + 1 :]}
                chosen[sensor] = route = self._best(
                    sensor, here[sensor], options, reach[sensor], others, limits[sensor], left
                )
                ends[sensor] = route[-1] if route else here[sensor]
                if worth is not None:
                    worth.taken(tuple(node for node in route or [here[sensor]] if node in near[sensor]))
        return chosen

    def _weighed(
        self, worth: RouteWorth, sensor: int, nodes: list[int], limit: Range, left: int
    ) -> dict[Route, float]:
        """Routes from the first of `nodes` that keep among them, and still leave time to get home."""
        known, ways = set(nodes), self._ways_home(sensor, limit)

        def may_pass(node: int, hops: int, length: float) -> bool:
            if ways is None or node not in ways:
                return ways is None and node in known
            way = ways[node]
            return node in known and way.steps - limit.allows(hops + way.hops, length + way.length) <= left

        worth.focus(nodes)
        routes = promising_routes(self._roads[limit.budget].arcs, nodes[0], limit, worth, may_pass)
        return routes | {(): float(worth([(nodes[0],)])[0])}

    def _best(
        self,
        sensor: int,
        here: int,
        options: dict[Route, float],
        reach: dict[int, Route],
        taken: set[int],
        limit: Range,
        left: int,
    ) -> Route:
        """Rules come before worth: be home in time, leave forbidden ground, and end on a free node."""
        ways = self._ways_home(sensor, limit)
        if ways is not None and here not in ways:
            ways = self._ways_home(sensor, limit, math.inf)
        if ways is not None and here in ways:
            options = {homeward(ways, here): -math.inf} | options
        allowed, price = self._allowed_on_host, self.move_cost * abs(max(options.values()))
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
                options[route] - price * len(route),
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

    def _stranded(self, sensor: int, node: int, limit: Range) -> str | None:
        legal, every = self._roads[limit.budget].arcs.indptr, self.offsets
        if limit.hops and limit.budget and legal[node] == legal[node + 1] and every[node] < every[node + 1]:
            here = self.graph.node_id[node]
            return f"sensor {sensor} cannot leave node {here} within its budget of {limit.budget:g}"
        return None

    def _late(self, sensor: int, node: int, limit: Range, steps: int | None) -> str | None:
        ways = self._ways_home(sensor, limit)
        if ways is None or self.bases is None or (node in ways and ways[node].steps <= (steps or 0)):
            return None
        here, base = self.graph.node_id[[node, self.bases[sensor]]]
        rule = f"in time for return_every={self.return_every}"
        return f"sensor {sensor} cannot get from node {here} to its base {base} {rule}"

    def _keep_to_the_network(self, arcs: Any, core: np.ndarray, budget: float) -> None:
        """Start no sensor where edges over the budget would shut it in."""
        _, part = scipy.sparse.csgraph.connected_components(arcs, connection="strong")
        _, whole = scipy.sparse.csgraph.connected_components(self.graph.arcs, connection="weak")
        size = np.bincount(part)[part] * core
        largest = np.zeros(whole.max() + 1)
        np.maximum.at(largest, whole, size)
        roomy = torch.from_numpy(size == largest[whole])
        if cut_off := int((self.startable & ~roomy).sum()):
            warnings.warn(
                f"edges longer than the budget of {budget:g} cut off {cut_off:,} of the nodes", stacklevel=3
            )
        if (self.startable & roomy).sum() >= np.size(self.budget):
            self.startable &= roomy


def _scored(
    scorer: nn.Module, belief: Belief, positions: Tensor, reach: dict[int, dict[int, Route]]
) -> dict[int, dict[Route, float]]:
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
