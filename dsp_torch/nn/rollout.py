"""The one loop that every method runs: read, estimate, move."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from dsp_torch._checks import node_indices, whole_number
from dsp_torch._threads import one_thread
from dsp_torch._tree import map_tensors
from dsp_torch.graph import Graph
from dsp_torch.graph.gaps import fill_from_neighbours
from dsp_torch.nn._covariates import checked_covariates
from dsp_torch.nn._inputs import checked_log, checked_readings, checked_snapshots, on_even_steps
from dsp_torch.nn.clock import Clock, as_interval, as_time, step_numbers, time_between
from dsp_torch.nn.estimators.subspace_estimator import with_sensing
from dsp_torch.nn.interfaces import Candidates, Estimator, Forecast, Reconstruction
from dsp_torch.nn.log import Log
from dsp_torch.nn.placement.given_moves import checked_routes, legal_moves
from dsp_torch.nn.placement.headings import checked_came_from, coming_from, last_passed
from dsp_torch.nn.placement.route_placement import RoutePlacement
from dsp_torch.nn.placement.spread_selection import SpreadSelection
from dsp_torch.nn.placement.voronoi_placement import VoronoiPlacement
from dsp_torch.nn.readings import Readings, as_points
from dsp_torch.nn.resettable import Resettable
from dsp_torch.nn.scorers.variable_sum import for_nodes
from dsp_torch.nn.sensing.cheb_filter import ChebFilter
from dsp_torch.nn.state import Plan, Result, State, by_variable, with_variables

_SNAPSHOTS_PER_BLOCK = 32  # Filtering snapshots together is faster; filtering all of them needs the memory.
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
    belief = model.estimator.learn(belief, model.sensing, **_known(readings.covariates))
    return replace(state, belief=belief, covariates=readings.covariates, steps=state.steps + 1)


def _move(
    model: "Rollout", state: State, explore: bool = False, came_from: Tensor | None = None
) -> tuple[State, Tensor]:
    """The second half: each sensor goes to its best legal node. Also the moves' log-probability."""
    scorer, earlier = (
        for_nodes(model.scorer, state.belief, model.graph.num_nodes),
        state.steps - state.idle_steps - 1,
    )
    heading: AbstractContextManager[None] = nullcontext()
    if isinstance(model.placement, RoutePlacement):
        came_from = _came_from(state) if came_from is None else came_from
        heading = coming_from(came_from)
    with heading:
        move = model.placement.plan(state.belief, state.positions, scorer, earlier, model.turns, explore)
    return replace(
        state, positions=move.positions, routes=move.routes, origins=state.positions, came_from=came_from
    ), move.log_probability


def _came_from(state: State) -> Tensor | None:
    """The node that each sensor passed before `state.positions`, however long it has waited there."""
    passed = last_passed(state.origins, state.routes, state.positions)
    if passed is None or state.came_from is None:
        return passed
    return state.came_from.where((passed < 0) & (state.positions == state.origins), passed)


def _known(covariates: Tensor | None) -> dict[str, Any]:
    """An estimator gets the keyword only if there is something to pass."""
    return {} if covariates is None else {"covariates": covariates}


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
            history, clock = self._no_history(torch.Size()), clock or Clock(None)
        else:
            history = self._history("history", history)
        runs, count = _runs_and_steps(history)
        known = self._covariates(covariates, runs, count)
        if time is not None:
            steps, last, clock = step_numbers(time, count, every)
            if not self.estimator.needs_snapshots:
                history = on_even_steps(history, steps)
                if known is not None:
                    even = on_even_steps(known.flatten(-2), steps).unflatten(-1, known.shape[-2:])
                    known = self._covariates(even, runs, steps[-1] + 1)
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
            state = replace(state, positions=self._positions(positions, runs, at_start=False))
        taken = checked_readings(
            self.graph, self._like, state.positions, readings, nodes, noise_std, sensor, self.variables
        )
        known = self._covariates(covariates, runs, None, state)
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
        origins = _origins(state) if positions is None else self._positions(positions, runs, at_start=False)
        if came_from is None and positions is None and state.origins is not None:
            came_from = state.came_from
        if came_from is not None:
            came_from = checked_came_from(came_from, origins, self.graph.num_nodes)
        return _move(self, replace(state, positions=origins, routes=None, origins=None), came_from=came_from)[
            0
        ]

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
        origins, ends = _origins(state), self._nodes(positions, state.positions.shape[:-1])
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
        given = None if history is None else self._history("history", history)
        runs, first = (None, 0) if given is None else _runs_and_steps(given)
        runs, steps = _runs_and_steps(
            checked_snapshots("field", field, self.graph, self._like, runs, self.variables)
        )
        known = self._covariates(covariates, runs, first + steps)
        if given is None and runs:
            state = self._start(self._no_history(runs), positions, None)
        else:
            state = self.start(
                history,
                positions,
                **_known(known[..., :first, :, :] if known is not None and first else None),
            )
        return self.replay(
            state, field, progress, **_known(None if known is None else known[..., first:, :, :])
        )

    @_threads_by_size
    def forecast(self, state: State, steps: int, *, covariates: Any = None) -> Forecast:
        """The field at each of the next `steps` steps, if nothing more were read."""
        known = self._covariates(
            covariates, state.positions.shape[:-1], whole_number("steps", steps, 1), state
        )
        return by_variable(self.estimator.forecast(state.belief, int(steps), **_known(known)), self.variables)

    @_threads_by_size
    def reconstruct(self, x: Any, *, covariates: Any = None, samples: int = 0) -> Reconstruction:
        """Map a `Log`, or `[..., T, N]` with NaN wherever nothing was read, from past and future readings.

        With `samples`, that many whole fields are also drawn from the posterior, by torch's global generator.
        """
        history, known = self.checked(x, covariates)
        known |= {"samples": samples} if whole_number("samples", samples, 0) else {}
        return self.shaped(self.estimator.reconstruct(history, self.graph, **known), x)

    def checked(self, x: Any, covariates: Any = None) -> tuple[Any, dict[str, Any]]:
        """The arguments of `reconstruct` as the estimator takes them: the readings, and its keywords."""
        history = self._history("x", x)
        return history, self._keywords(history, self._covariates(covariates, *_runs_and_steps(history)))

    def shaped(self, result: Reconstruction, x: Any = None) -> Reconstruction:
        """An estimator's map with any axis of variables, and with the sensors' ids in the log `x`."""
        maps = by_variable(
            {name: getattr(result, name) for name in ("estimate", "std", "suspect", "samples")},
            self.variables,
        )
        calibration, effects = with_variables((result.calibration, result.effects), self.variables)
        if calibration is not None and isinstance(x, Log):
            ids = x.sensor_ids
            calibration = calibration._replace(
                sensor=ids[x.sensor_numbers(ids).searchsorted(calibration.sensor)]
            )
        noise, runs = result.noise_std, result.estimate.shape[:-2]
        noise = noise.reshape(runs) if self.variables is None else noise
        return replace(result, **maps, noise_std=noise, calibration=calibration, effects=effects)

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
        known = self._covariates(covariates, runs, field.shape[-2], state)
        estimates: list[Tensor] = []
        stds, log_probs, routes, positions = [], [], [], [state.positions]
        for sensed in tqdm(self._sensed(field), "Steps", field.shape[-2], leave=False, disable=not progress):
            nodes, observed, sensor = self._reading_nodes(state)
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
            routes=_stacked(routes),
        )

    @_threads_by_size
    def plan(self, state: State, steps: int, *, covariates: Any = None) -> Plan:
        """The next `steps` moves after the one in `state`, chosen before any of their readings.

        Without `covariates` for those steps, the last known ones are held.
        """
        positions, routes, steps = [state.positions], [], whole_number("steps", steps, 1)
        known = (
            None
            if covariates is None
            else self._covariates(covariates, state.positions.shape[:-1], steps, state)
        )
        for step in range(steps):
            now = state.covariates if known is None else known[..., step, :, :]
            nodes, observed, _ = self._reading_nodes(state)
            with torch.no_grad():
                belief = self.estimator.anticipate(state.belief, nodes, observed, **_known(now))
                state, _ = _move(self, replace(state, belief=belief, steps=state.steps + 1))
            positions.append(state.positions)
            routes.append(state.routes)
        return Plan(torch.stack(positions, -2), _stacked(routes), state)

    def _reading_nodes(self, state: State) -> tuple[Tensor, Tensor, Tensor | None]:
        """The points to read next `[..., M·V]`, a mask of those observed, and their sensors if en route."""
        nodes, observed, sensor = self._visited_nodes(state)
        if self.variables is None:
            return nodes, observed, sensor
        repeated = map_tensors(lambda x: x.repeat_interleave(self.variables, -1), (observed, sensor))
        return as_points(nodes, self.variables), *repeated

    def _visited_nodes(self, state: State) -> tuple[Tensor, Tensor, Tensor | None]:
        if not self.placement.read_en_route:
            return state.positions, torch.ones_like(state.positions, dtype=torch.bool), None
        nodes = state.waypoints.flatten(-2)
        slots = torch.arange(nodes.shape[-1], device=nodes.device)
        # A recorded field has one value at a node, so reading it again would only look like a stuck sensor.
        ordered, order = nodes.sort(dim=-1, stable=True)
        first = torch.cat([ordered[..., :1] >= 0, ordered.diff() > 0], -1)
        observed, sensor = first.scatter(-1, order, first), slots // (len(slots) // self.sensors)
        used = observed.reshape(-1, len(slots)).any(0)
        nodes = nodes.where(nodes >= 0, nodes[..., :1])
        return nodes[..., used], observed[..., used], sensor[used].expand(*nodes.shape[:-1], -1)

    @_threads_by_size
    def _start(self, history: Any, positions: Any, covariates: Tensor | None) -> State:
        positions = self.placement.bases if positions is None else positions
        if positions is not None:
            positions = self._positions(positions, _runs_and_steps(history)[0], at_start=True)
        belief = self.estimator.start(history, self.sensing, **self._keywords(history, covariates))
        if positions is None:
            positions = self.selection(belief, self.placement, self.sensors)
            self.placement.check_positions(positions, at_start=True)
        last = None if covariates is None else covariates[..., -1, :, :].clone()
        return State(positions, belief, variables=self.variables, covariates=last)

    def _keywords(self, history: Tensor | Log, covariates: Tensor | None) -> dict[str, Any]:
        return _known(covariates) | ({"like": self._like} if isinstance(history, Log) else {})

    def _covariates(
        self, values: Any, runs: torch.Size, steps: int | None, state: State | None = None
    ) -> Tensor | None:
        last = None if state is None else state.covariates
        if values is None:
            if last is not None:
                raise ValueError(
                    f"covariates are missing: the model has had {last.shape[-1]} so far; "
                    "give them, with NaN for any that should keep their last value"
                )
            return None
        if not getattr(self.estimator, "takes_covariates", False):
            raise ValueError(
                f"{type(self.estimator).__name__} takes no covariates; presets.tracker and "
                "presets.adaptive do, as does an estimator of your own that sets takes_covariates"
            )
        return checked_covariates(values, self.graph, self._like, runs, steps, last)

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

    def _no_history(self, runs: torch.Size) -> Tensor:
        if self.estimator.needs_snapshots:
            raise ValueError(f"{type(self.estimator).__name__} needs a history; presets.tracker does not")
        return self._like.new_empty(*runs, 0, self.graph.num_nodes * (self.variables or 1))

    def _sensed(self, field: Tensor) -> Iterator[Tensor]:
        """What a sensor would read at every node, snapshot by snapshot."""
        if self.sensing.is_identity:
            yield from field.unbind(-2)
            return
        for block in field.split(_SNAPSHOTS_PER_BLOCK, -2):
            # The filter would spread a NaN over its whole range.
            sensed = self.sensing(fill_from_neighbours(block, self.graph))
            yield from sensed.masked_fill(block.isnan(), torch.nan).unbind(-2)

    def _history(self, name: str, values: Any) -> Tensor | Log:
        if isinstance(values, Log):
            log = checked_log(values, self.graph, self.variables)
            if getattr(self.estimator, "takes_log", False):
                return log
            values = log.snapshots(self.graph.num_nodes, self.variables)
        snapshots = checked_snapshots(name, values, self.graph, self._like, None, self.variables)
        if snapshots.isnan().flatten(-2).all(-1).any():
            raise ValueError(f"{name} holds nothing but NaN")
        return snapshots

    def _positions(self, values: Any, runs: torch.Size, *, at_start: bool) -> Tensor:
        positions = self._nodes(values, runs)
        self.placement.check_positions(positions, at_start=at_start)
        return positions

    def _nodes(self, values: Any, runs: torch.Size) -> Tensor:
        positions = node_indices("positions", values, self.graph.num_nodes).to(self._like.device)
        if positions.shape not in ((self.sensors,), (*runs, self.sensors)):
            raise ValueError(f"positions must have shape {[*runs, self.sensors]}, got {[*positions.shape]}")
        return positions.expand(*runs, -1).clone()


def _runs_and_steps(history: Tensor | Log) -> tuple[torch.Size, int]:
    return (
        (torch.Size(), history.steps) if isinstance(history, Log) else (history.shape[:-2], history.shape[-2])
    )


def _origins(state: State) -> Tensor:
    return state.positions if state.origins is None else state.origins


def _stacked(routes: list[Any]) -> Tensor:
    """Each step's routes `[..., K, L]`, as `[..., T, K, L]` with the longest L."""
    longest = max(each.shape[-1] for each in routes)
    padded = [nn.functional.pad(each, (0, longest - each.shape[-1]), value=-1) for each in routes]
    return torch.stack(padded, -3)
