"""The one loop that every method runs: read, estimate, move."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from dsp_torch._checks import whole_number
from dsp_torch._threads import one_thread
from dsp_torch.graph import Graph
from dsp_torch.nn import _arguments as arguments
from dsp_torch.nn._covariates import covariates_keyword
from dsp_torch.nn._inputs import checked_readings, checked_snapshots, on_even_steps
from dsp_torch.nn._replay import points_to_read, sensed_snapshots, stacked_routes
from dsp_torch.nn.clock import Clock, as_interval, as_time, step_numbers, time_between
from dsp_torch.nn.estimators.subspace_estimator import with_sensing
from dsp_torch.nn.interfaces import Candidates, Estimator, Forecast, Reconstruction
from dsp_torch.nn.placement.given_moves import checked_routes, legal_moves
from dsp_torch.nn.placement.headings import checked_came_from, coming_from, previous_nodes
from dsp_torch.nn.placement.route_placement import RoutePlacement
from dsp_torch.nn.placement.spread_selection import SpreadSelection
from dsp_torch.nn.placement.voronoi_placement import VoronoiPlacement
from dsp_torch.nn.readings import Readings
from dsp_torch.nn.resettable import Resettable
from dsp_torch.nn.scorers.variable_sum import for_nodes
from dsp_torch.nn.sensing.cheb_filter import ChebFilter
from dsp_torch.nn.state import Plan, Result, State, as_returned, by_variable

_NODES_FOR_THREADS = 2**15  # Over all runs. Torch itself splits no smaller elementwise operation.

F = TypeVar("F", bound=Callable[..., Any])


def _threads_by_size(method: F) -> F:
    """Runs a method on one thread, unless the problem is large or the model has weights to train."""

    @wraps(method)
    def wrapped(model: "Rollout", *args: Any, **kwargs: Any) -> Any:
        state = args[0] if args else kwargs.get("state")
        runs = state.positions.shape[:-1].numel() if isinstance(state, State) else 1
        large = runs * model.graph.num_nodes >= _NODES_FOR_THREADS
        if large or torch.compiler.is_compiling() or any(p.requires_grad for p in model.parameters()):
            return method(model, *args, **kwargs)
        with one_thread():
            return method(model, *args, **kwargs)

    return cast(F, wrapped)


def _read(model: "Rollout", state: State, readings: Readings) -> State:
    """The first half of the loop: the state after one step's readings, with the sensors where they were."""
    belief = with_sensing(state.belief, model.sensing)
    belief = model.estimator.read(belief, readings)
    belief = model.estimator.learn(belief, model.sensing, **covariates_keyword(readings.covariates))
    return replace(state, belief=belief, covariates=readings.covariates, steps=state.steps + 1)


def _move(
    model: "Rollout", state: State, explore: bool = False, came_from: Tensor | None = None
) -> tuple[State, Tensor]:
    """The second half: each sensor goes to its best legal node. Also the moves' log-probability."""
    scorer = for_nodes(model.scorer, state.belief, model.graph.num_nodes)
    earlier = state.steps - state.idle_steps - 1
    heading: AbstractContextManager[None] = nullcontext()
    if isinstance(model.placement, RoutePlacement):
        came_from = previous_nodes(state) if came_from is None else came_from
        heading = coming_from(came_from)
    with heading:
        move = model.placement.plan(state.belief, state.positions, scorer, earlier, model.turns, explore)
    return replace(
        state, positions=move.positions, routes=move.routes, origins=state.positions, came_from=came_from
    ), move.log_probability


class Rollout(Resettable):
    """K sensors that read a field, reconstruct it and move, step after step.

    Arrays may be NumPy or torch, or pandas or xarray objects whose nodes are matched by id. They take
    the module's dtype and device. Leading dimensions are independent runs.
    Gradients pass through readings and estimates; positions are discrete.

    If the estimator has V variables, all values gain a last axis of that length, with NaN for an absent one.
    `covariates` are known at every node, `[..., T, N, C]`, or `[..., N, C]` for one step; static ones
    belong to the graph. A model that was started with them needs them ever after. A NaN among them takes
    the node's last known value.

    Args:
        sensors: K.
        sensing: The filter G; a sensor at node n reads (Gx)ₙ.
        estimator: Updates the belief with each step's readings.
        scorer: Scores each candidate move; see `Scorer`.
        placement: Chooses legal moves by their scores.
        selection: `(belief, placement, sensors)` → start positions. `SpreadSelection` by default.
        turns: Sensor k chooses its move in turn k mod `turns`, knowing the moves chosen before. With 1,
            as in the paper, each knows only where the others stand, so two may move to the same area.
    """

    _like: Tensor

    def __init__(
        self,
        sensors: int,
        sensing: ChebFilter,
        estimator: Estimator,
        scorer: nn.Module,
        placement: VoronoiPlacement,
        selection: nn.Module | None = None,
        turns: int = 1,
    ) -> None:
        super().__init__()
        self.sensors = whole_number("sensors", sensors, 1)
        placement.check_sensors(self.sensors)
        if sensing.graph.num_nodes != placement.graph.num_nodes:
            raise ValueError(f"sensing is built on {sensing.graph}, but placement on {placement.graph}")
        self.turns = whole_number("turns", turns, 1)
        self.sensing = sensing
        self.estimator = estimator
        self.scorer = scorer
        self.placement = placement
        self.selection = SpreadSelection() if selection is None else selection
        self.register_buffer("_like", torch.empty(0), persistent=False)

    @property
    def graph(self) -> Graph:
        return self.placement.graph

    @property
    def dtype(self) -> torch.dtype:
        return self._like.dtype

    @property
    def variables(self) -> int | None:
        """V, if values have a last axis of variables."""
        return getattr(self.estimator, "num_variables", None)

    def extra_repr(self) -> str:
        return f"sensors={self.sensors}, turns={self.turns}"

    def start(
        self,
        history: Any,
        positions: Any = None,
        time: Any = None,
        every: Any = None,
        *,
        covariates: Any = None,
    ) -> State:
        """Learn from a history and place the sensors.

        Args:
            history: `[..., H, N]`, with NaN wherever nothing was read; a `Log`; or `None`.
            positions: Where the sensors start, if not where the model would put them.
            time: The history's numbers or dates, `[H]`. They tell how long a step is, and which are absent.
            every: The length of a step, as a number or a timedelta, if `time` cannot tell it.
            covariates: At each of the history's steps, `[..., H, N, C]`.
        """
        last, clock = None, None if every is None else Clock(as_interval(every))
        if history is None:
            if covariates is not None:
                raise ValueError("with no history, give the covariates to the first step")
            history, clock = arguments.empty_history(self, torch.Size()), clock or Clock(None)
        else:
            history = arguments.history(self, "history", history)
        runs, count = arguments.runs_and_steps(history)
        known = arguments.covariates(self, covariates, runs, count)
        if time is not None:
            steps, last, clock = step_numbers(time, count, every)
            if not self.estimator.needs_snapshots:
                history = on_even_steps(history, steps)
                if known is not None:
                    even = on_even_steps(known.flatten(-2), steps).unflatten(-1, known.shape[-2:])
                    known = arguments.covariates(self, even, runs, steps[-1] + 1)
        return replace(self._start(history, positions, known), time=last, clock=clock)

    @_threads_by_size
    def step(
        self,
        state: State,
        readings: Any,
        positions: Any = None,
        time: Any = None,
        *,
        nodes: Any = None,
        noise_std: Any = None,
        sensor: Any = None,
        covariates: Any = None,
        steer: bool = True,
    ) -> tuple[Tensor, State]:
        """Take in one step's readings and choose the next positions.

        Args:
            state: From `start` or the last `step`. It is left unchanged.
            readings: One for each sensor, `[..., K]`, or for each of `nodes`; NaN for none. For a single
                run, also a dict or a Series by node id.
            positions: Where the sensors really are, if not at `state.positions`.
            time: A number or a date. It must be later than the last one given, so that readings cannot
                count twice. The model advances by the time that has passed, if it knows how long a step is.
            nodes: Where the readings were taken, `[..., M]`, if not at the positions. Nodes may repeat.
            noise_std: Of all these readings or of each, if known; NaN for the model's own.
            sensor: A number for the instrument behind each reading, so that a stuck one is noticed, and
                the tracker learns each one's gain and offset; −1 if it is not known.
            covariates: At this step, `[..., N, C]`.
            steer: If not, the sensors stay where they are until `steer` is called.

        Returns:
            The estimate `[..., N]` and the next state.
        """
        runs = state.positions.shape[:-1]
        if time is not None:
            state = self._wait_until(state, time)
        if positions is not None:
            state = replace(state, positions=arguments.positions(self, positions, runs, at_start=False))
        taken = checked_readings(
            self.graph, self._like, state.positions, readings, nodes, noise_std, sensor, self.variables
        )
        known = arguments.covariates(self, covariates, runs, None, state)
        state = _read(self, state, replace(taken, covariates=known))
        state = _move(self, state)[0] if steer else replace(state, routes=None, origins=None, came_from=None)
        return state.estimate, state

    @_threads_by_size
    def steer(self, state: State, positions: Any = None, came_from: Any = None) -> State:
        """The state with its next move chosen afresh, from `positions` or from where its sensors last read.

        `came_from` `[..., K]` holds the node that each sensor passed just before, or −1 if that is not known,
        so that a `RoutePlacement` does not begin with a U-turn.
        """
        runs = state.positions.shape[:-1]
        origins = (
            _origins(state)
            if positions is None
            else arguments.positions(self, positions, runs, at_start=False)
        )
        if came_from is None and positions is None and state.origins is not None:
            came_from = state.came_from
        if came_from is not None:
            came_from = checked_came_from(came_from, origins, self.graph.num_nodes)
        unmoved = replace(state, positions=origins, routes=None, origins=None)
        return _move(self, unmoved, came_from=came_from)[0]

    def legal_moves(self, state: State) -> Candidates:
        """Where `move` may send each sensor, sorted by sensor and then node.

        These are all the nodes in its reach, also outside its Voronoi cell, so two sensors may be offered
        the same node. They are measured from `state.origins`, or in a first state from `state.positions`.
        """
        return legal_moves(self.placement, _origins(state), state.steps - state.idle_steps)

    def move(self, state: State, positions: Any) -> State:
        """The state with its pending move replaced by one to `positions` `[..., K]`, along shortest routes.

        A first state has no pending move, so there the sensors move from their start positions before they
        first read. A move that is not among the `legal_moves`, or that puts two sensors on one node, raises
        a `ValueError`. Sensors may share a node only as their bases require.
        """
        origins, ends = _origins(state), arguments.sensor_nodes(self, positions, state.positions.shape[:-1])
        routes = checked_routes(self.placement, origins, ends, state.steps - state.idle_steps)
        return replace(state, positions=ends, routes=routes, origins=origins)

    def forward(
        self,
        history: Any,
        field: Any,
        positions: Any = None,
        progress: bool = False,
        *,
        covariates: Any = None,
    ) -> Result:
        """`start` on a history `[..., H, N]` or on `None`, then `replay` a field `[..., T, N]`.

        Any `covariates` cover both, `[..., H + T, N, C]`.
        """
        given = None if history is None else arguments.history(self, "history", history)
        runs, first = (None, 0) if given is None else arguments.runs_and_steps(given)
        runs, steps = arguments.runs_and_steps(
            checked_snapshots("field", field, self.graph, self._like, runs, self.variables)
        )
        known = arguments.covariates(self, covariates, runs, first + steps)
        if given is None and runs:
            state = self._start(arguments.empty_history(self, runs), positions, None)
        else:
            state = self.start(
                history,
                positions,
                **covariates_keyword(known[..., :first, :, :] if known is not None and first else None),
            )
        return self.replay(
            state, field, progress, **covariates_keyword(None if known is None else known[..., first:, :, :])
        )

    @_threads_by_size
    def forecast(self, state: State, steps: int, *, covariates: Any = None) -> Forecast:
        """The field at each of the next `steps` steps, if nothing more were read."""
        steps = whole_number("steps", steps, 1)
        known = arguments.covariates(self, covariates, state.positions.shape[:-1], steps, state)
        return by_variable(
            self.estimator.forecast(state.belief, steps, **covariates_keyword(known)), self.variables
        )

    @_threads_by_size
    def reconstruct(self, x: Any, *, covariates: Any = None, samples: int = 0) -> Reconstruction:
        """Map a `Log`, or `[..., T, N]` with NaN wherever nothing was read, from past and future readings.

        With `samples`, that many whole fields are also drawn from the posterior, by torch's global generator.
        """
        history, known = arguments.for_reconstruction(self, x, covariates)
        known |= {"samples": samples} if whole_number("samples", samples, 0) else {}
        return as_returned(self.estimator.reconstruct(history, self.graph, **known), self.variables, x)

    @_threads_by_size
    def replay(
        self,
        state: State,
        field: Any,
        progress: bool = False,
        explore: bool = False,
        *,
        covariates: Any = None,
    ) -> Result:
        """Let the sensors read a recorded field `[..., T, N]`, in which NaN marks gaps.

        With `explore`, moves are drawn from a softmax of the scores, so that `rollout_loss` can train
        the scorer. They are as legal and as hard as ever.
        """
        runs = state.positions.shape[:-1]
        field = checked_snapshots("field", field, self.graph, self._like, runs, self.variables)
        known = arguments.covariates(self, covariates, runs, field.shape[-2], state)
        estimates: list[Tensor] = []
        stds, log_probs, routes, positions = [], [], [], [state.positions]
        snapshots = sensed_snapshots(field, self.sensing, self.graph)
        for sensed in tqdm(snapshots, "Steps", field.shape[-2], leave=False, disable=not progress):
            nodes, observed, sensor = points_to_read(state, self.placement.read_en_route, self.variables)
            values = sensed.gather(-1, nodes).masked_fill(~observed, torch.nan)
            now = None if known is None else known[..., len(estimates), :, :]
            taken = Readings(nodes, values, sensor=sensor, covariates=now)
            state, log_probability = _move(self, _read(self, state, taken), explore)
            estimates.append(state.belief.estimate)
            positions.append(state.positions)
            routes.append(state.routes)
            log_probs.append(log_probability)
            if (std := state.belief.std) is not None:
                stds.append(std)
        return Result(
            estimate=by_variable(torch.stack(estimates, -2), self.variables),
            std=by_variable(torch.stack(stds, -2), self.variables) if stds else None,
            positions=torch.stack(positions, -2),
            state=state,
            log_probability=torch.stack(log_probs, -1) if explore else None,
            routes=stacked_routes(routes),
        )

    @_threads_by_size
    def plan(self, state: State, steps: int, *, covariates: Any = None) -> Plan:
        """The next `steps` moves after the one in `state`, chosen before any of their readings.

        Without `covariates` for those steps, the last known ones are held.
        """
        positions, routes, steps = [state.positions], [], whole_number("steps", steps, 1)
        runs = state.positions.shape[:-1]
        known = None if covariates is None else arguments.covariates(self, covariates, runs, steps, state)
        for step in range(steps):
            now = state.covariates if known is None else known[..., step, :, :]
            nodes, observed, _ = points_to_read(state, self.placement.read_en_route, self.variables)
            with torch.no_grad():
                belief = self.estimator.anticipate(state.belief, nodes, observed, **covariates_keyword(now))
                state, _ = _move(self, replace(state, belief=belief, steps=state.steps + 1))
            positions.append(state.positions)
            routes.append(state.routes)
        return Plan(torch.stack(positions, -2), stacked_routes(routes), state)

    @_threads_by_size
    def _start(self, history: Any, positions: Any, covariates: Tensor | None) -> State:
        positions = self.placement.bases if positions is None else positions
        if positions is not None:
            positions = arguments.positions(
                self, positions, arguments.runs_and_steps(history)[0], at_start=True
            )
        belief = self.estimator.start(
            history, self.sensing, **arguments.history_keywords(self, history, covariates)
        )
        if positions is None:
            positions = self.selection(belief, self.placement, self.sensors)
            self.placement.check_positions(positions, at_start=True)
        last = None if covariates is None else covariates[..., -1, :, :].clone()
        return State(positions, belief, variables=self.variables, covariates=last)

    def _wait_until(self, state: State, time: Any) -> State:
        """The state one step before `time`, with the steps in between passed without readings."""
        gap = None if state.time is None else time_between(state.time, time)
        belief, clock = state.belief, state.clock
        if clock is not None:
            if gap is not None:
                steps, clock = clock.after(gap, untimed=state.steps - clock.timed_step)
                belief = self.estimator.wait(belief, steps - 1)
            clock = replace(clock, timed_step=state.steps + 1)
        return replace(state, belief=belief, time=as_time(time), clock=clock)


def _origins(state: State) -> Tensor:
    return state.positions if state.origins is None else state.origins
