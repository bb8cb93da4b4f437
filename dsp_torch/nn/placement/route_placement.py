"""Routes for vehicles, with budgets, bases and readings on the way."""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dsp_torch._checks import whole_number
from dsp_torch._tree import split_runs
from dsp_torch.graph import Graph
from dsp_torch.graph.routes import (
    Leg,
    Range,
    Route,
    WayHome,
    onward_ways_home,
    routes_in_range,
    shortest_routes,
    ways_home,
)
from dsp_torch.graph.travel import legal_roads, not_cut_off, within
from dsp_torch.nn.interfaces import Belief, Candidates, Move
from dsp_torch.nn.placement.headings import given_came_from
from dsp_torch.nn.placement.route_choice import Gain, RouteChoice, Scores, lateness
from dsp_torch.nn.placement.tables import as_tensors
from dsp_torch.nn.placement.voronoi_placement import Hops, VoronoiPlacement
from dsp_torch.nn.scorers.route_sum import RouteSum
from dsp_torch.nn.scorers.scorer import check_scores, interface_of

Budget = float | Sequence[float | None] | None
_MOST_IN_REACH = 1500  # Routes are sought among the nearest nodes, whose covariance must fit in memory.


class RoutePlacement(VoronoiPlacement):
    """Sensors choose whole routes, one after another, each knowing those chosen before.

    They are not confined to cells. Routes may cross, but two end at one node only if their bases force it.

    Args:
        graph: Gives the arcs and their lengths.
        hops: As for `VoronoiPlacement`, like `forbidden`, `fixed`, `move_cost` and `closed`.
        budget: The longest route in one step, in the unit of the lengths. A list has one for each sensor.
        read_en_route: Whether every node passed gives a reading. A beam search then seeks the best
            route by `Scorer.for_routes`, which by default sums the scores of its distinct nodes.
        bases: A node for each sensor, where it starts unless told otherwise.
        return_every: Sensors stand at their bases after every that many steps.
        u_turns: Whether a leg may freely reverse the one before it. If not, it does so only at a dead end,
            or where the other rules leave no other move.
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
        u_turns: bool = False,
        closed: Any = None,
    ) -> None:
        super().__init__(graph, hops, forbidden, fixed, move_cost, closed)
        if (bases is None) != (return_every is None):
            raise ValueError("bases and return_every go together; give both")
        self.budget, self.read_en_route = _checked_budget(budget), bool(read_en_route)
        self.bases = None if bases is None else self._nodes("bases", bases).tolist()
        self.return_every = None if return_every is None else whole_number("return_every", return_every, 1)
        self.u_turns = bool(u_turns)
        self._onward_ways: dict[tuple[int, Range], dict[Leg, WayHome]] = {}
        self._ways: dict[tuple[int, Range, float], dict[int, WayHome]] = {}
        self._roads, streets = {}, self.open_arcs()
        for each in sorted(set(np.atleast_1d(self.budget).tolist()), reverse=True):
            arcs = within(streets, each)
            self._roads[each] = legal_roads(arcs, self.allowed.numpy(), graph.directed, by_length=True)
            if each and arcs.nnz < streets.nnz:
                self._exclude_cut_off_nodes(each)

    def plan(
        self, belief: Belief, positions: Tensor, scorer: nn.Module, step: int, turns: int, explore: bool
    ) -> Move:
        """Take each sensor's best route, or with `explore` draw it from a softmax of the routes' scores."""
        runs, starts = positions.shape[:-1], positions.reshape(-1, positions.shape[-1])
        beliefs, behind = (
            split_runs(belief, runs) if runs else [belief],
            given_came_from(positions).reshape(starts.shape),
        )
        with torch.set_grad_enabled(explore and torch.is_grad_enabled()):
            choices = [
                self._choose_routes(one, start, before, scorer, step, turns, explore)
                for one, start, before in zip(beliefs, starts, behind.tolist(), strict=True)
            ]
        ends, table = as_tensors([route for routes, _ in choices for route in routes], positions)
        log_probability = torch.stack([each for _, each in choices]).to(belief.estimate).view(runs)
        return Move(ends, table, log_probability)

    def legal_routes(self, origins: list[int], steps: int) -> list[dict[int, Route]]:
        """As for `VoronoiPlacement`, within the budget and in time for the return to base."""
        period = self.return_every or 1
        left, legal = -steps % period if steps else period, []
        for sensor, (here, limit) in enumerate(zip(origins, self.ranges(origins), strict=True)):
            routes = routes_in_range(self._roads[limit.budget].arcs, here, limit)
            ways = self._ways_from(here, sensor, limit)
            late = {end: lateness(ways, end, left) for end in routes}
            least = min(late.values())
            timely = {end: route for end, route in routes.items() if late[end] == least}
            held = set(self.fixed.tolist()) - {here, self.bases[sensor] if self.bases else here}
            legal.append({end: route for end, route in timely.items() if end not in held} or timely)
        return legal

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
        return (
            super()._settings()
            | {name: getattr(self, name) for name in names}
            | {"u_turns": self.u_turns or None}
        )

    def _choose_routes(
        self,
        belief: Any,
        positions: Tensor,
        came_from: list[int],
        scorer: nn.Module,
        step: int,
        turns: int,
        explore: bool,
    ) -> tuple[list[Route], Tensor]:
        """One run's routes and their log-probability. `left` counts the later steps until the return."""
        here = positions.tolist()
        limits, left = self.ranges(here), -(step + 1) % (self.return_every or 1)
        for problem in self._problems(here, left + 1):
            warnings.warn(problem, stacklevel=2)
        reach = [
            shortest_routes(self._roads[limit.budget].arcs, node, limit)
            for node, limit in zip(here, limits, strict=True)
        ]
        en_route = self.read_en_route
        near = [list(routes)[: _MOST_IN_REACH if en_route else None] for routes in reach]
        whole = None
        if en_route:
            with torch.no_grad():
                whole = interface_of(scorer).for_routes(scorer, belief, sorted(set().union(*near)))

        chosen: list[Route] = [()] * len(here)
        ends, read, log_probability = list(here), set[int](), torch.zeros((), dtype=torch.float64)
        for turn in range(min(turns, len(here))):
            movers = {k: {n: reach[k][n] for n in near[k]} for k in range(turn, len(here), turns)}
            scores = _score_nodes(scorer, belief, positions.new_tensor(ends), movers) if whole is None else {}
            for sensor, routes in movers.items():
                limit, nodes, taken = limits[sensor], near[sensor], {*ends[:sensor], *ends[sensor + 1 :]}
                if whole is not None:
                    whole.focus(nodes)
                gain = RouteSum(nodes, scores[sensor], en_route, read) if whole is None else whole
                options = RouteChoice(
                    sensor=sensor,
                    arcs=self._roads[limit.budget].arcs,
                    limit=limit,
                    last_leg=(came_from[sensor], here[sensor]),
                    reach=reach[sensor],
                    scored=routes,
                    allowed=self._allowed_on_host,
                    taken=taken,
                    left=left,
                    ways=self._ways_from(here[sensor], sensor, limit),
                    onward_ways=self._onward_ways_home(sensor, limit),
                    en_route=en_route,
                    move_cost=self.move_cost,
                    u_turns=self.u_turns,
                ).options(gain)
                route, own = _drawn(options, gain) if explore else (_best(options), 0)
                chosen[sensor], ends[sensor] = route, route[-1] if route else here[sensor]
                log_probability = log_probability + own if explore else log_probability
                if en_route:
                    read.update(route or [here[sensor]])
                if whole is not None:
                    whole.taken(tuple(node for node in route or [here[sensor]] if node in routes))
        return chosen, log_probability

    def ranges(self, nodes: list[int]) -> list[Range]:
        budgets = np.broadcast_to(self.budget, len(nodes)).tolist()
        return [Range(own.hops, each) for own, each in zip(super().ranges(nodes), budgets, strict=True)]

    def _ways_from(self, here: int, sensor: int, limit: Range) -> dict[int, WayHome] | None:
        """The ways home, from further away than usual if the sensor has strayed."""
        ways = self._ways_home(sensor, limit)
        return ways if ways is None or here in ways else self._ways_home(sensor, limit, math.inf)

    def _ways_home(
        self, sensor: int, limit: Range, most_steps: float | None = None
    ) -> dict[int, WayHome] | None:
        if self.bases is None:
            return None
        key = self.bases[sensor], limit, most_steps or self.return_every or 0
        if key not in self._ways:
            self._ways[key] = ways_home(self._roads[limit.budget].arcs.T.tocsr(), *key)
        return self._ways[key]

    def _onward_ways_home(self, sensor: int, limit: Range) -> dict[Leg, WayHome] | None:
        if self.bases is None or self.u_turns:
            return None
        key = self.bases[sensor], limit
        if key not in self._onward_ways:
            self._onward_ways[key] = onward_ways_home(
                self._roads[limit.budget].arcs, *key, self.return_every or 0
            )
        return self._onward_ways[key]

    def _problems(self, nodes: list[int], steps: int) -> Iterator[str]:
        """A message for each sensor that cannot leave its node, or cannot reach its base in `steps` steps."""
        for sensor, (node, limit) in enumerate(zip(nodes, self.ranges(nodes), strict=True)):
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
        arcs, core = self._roads[budget]
        in_largest = torch.from_numpy(not_cut_off(arcs, self.graph.arcs, core))
        if cut_off := int((self.startable & ~in_largest).sum()):
            warnings.warn(
                f"edges longer than the budget of {budget:g} cut off {cut_off:,} of the nodes", stacklevel=3
            )
        if (self.startable & in_largest).sum() >= np.size(self.budget):
            self.startable &= in_largest


def _best(options: Scores) -> Route:
    return max(options, key=lambda route: (options[route], -len(route)))


def _drawn(options: Scores, gain: Gain) -> tuple[Route, Tensor]:
    """A route r with probability exp(score r) / Σ exp(score), and the logarithm of that."""
    routes = [route for route, score in options.items() if score > -math.inf]
    if not routes:  # The constraints force a route that was not scored.
        return _best(options), torch.zeros(())
    logits = torch.tensor([options[route] for route in routes], dtype=torch.float64)
    if isinstance(gain, RouteSum):  # Attach the scorer's gradient to the same values.
        sums = gain.differentiable(routes)
        logits = logits + (sums - sums.detach())
    log_probabilities = logits.log_softmax(0)
    index = int(torch.multinomial(log_probabilities.detach().exp(), 1))
    return routes[index], log_probabilities[index]


def _score_nodes(
    scorer: nn.Module, belief: Belief, positions: Tensor, reach: dict[int, dict[int, Route]]
) -> dict[int, Tensor]:
    """The scores of the nodes in each sensor's reach."""
    entries = [
        (node, sensor, len(route)) for sensor, routes in reach.items() for node, route in routes.items()
    ]
    nodes, sensor, hops = positions.new_tensor(entries).T
    candidates = Candidates(nodes, sensor, hops, nodes >= 0)
    values = scorer(belief, positions, candidates)
    check_scores(scorer, values, candidates.valid)
    return dict(zip(reach, values.split([len(routes) for routes in reach.values()]), strict=True))


def _checked_budget(budget: Any) -> float | list[float]:
    each = budget.tolist() if hasattr(budget, "tolist") else budget
    if isinstance(each, list | tuple):
        return [float(np.max(_checked_budget(one))) for one in each]
    if each is not None and (isinstance(each, bool) or not isinstance(each, int | float) or not each >= 0):
        raise ValueError(f"budget must be a length of at least 0, or None, got {budget!r}")
    return math.inf if each is None else float(each)
