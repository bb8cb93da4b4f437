"""The one loop that every method runs: read, estimate, move."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from dsp_torch._checks import as_tensor, node_indices, whole_number
from dsp_torch.graph import Graph
from dsp_torch.nn._gaps import fill_from_neighbours
from dsp_torch.nn._labels import in_node_order, in_sensor_order, later_time
from dsp_torch.nn.cheb_filter import ChebFilter
from dsp_torch.nn.interfaces import Estimator
from dsp_torch.nn.spread_selection import SpreadSelection
from dsp_torch.nn.state import Result, State
from dsp_torch.nn.voronoi_placement import VoronoiPlacement

_SNAPSHOTS_PER_BLOCK = 32  # Filtering snapshots together is faster; filtering all of them needs the memory.


class Rollout(nn.Module):
    """K sensors that read a field, reconstruct it and move, step after step.

    Arrays may be NumPy or torch, or pandas or xarray objects whose nodes are matched by id. They take
    the module's dtype and device. Leading dimensions are independent runs.
    Gradients pass through readings and estimates; positions are discrete.

    Args:
        sensors: K.
        sensing: The filter G; a sensor at node n reads (Gx)ₙ.
        estimator: Readings → belief.
        scorer: `(belief, positions, candidates)` → a score for each candidate, higher being better.
        placement: Scores → legal moves.
        selection: `(belief, placement, sensors)` → start positions. `SpreadSelection` by default.
        turns: Sensor k chooses its move in turn k mod `turns`, knowing the moves chosen before. With 1,
            as in the paper, each knows only where the others stand, so two may chase the same gap.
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

    def start(self, history: Any, positions: Any = None) -> State:
        """Learn from a history `[..., H, N]` and place the sensors, at `positions` if given."""
        history = self._snapshots("history", history)
        if history.isnan().flatten(-2).all(-1).any():
            raise ValueError("the history holds nothing but NaN")
        if positions is not None:
            positions = self._positions(positions, history.shape[:-2], at_start=True)
        belief = self.estimator.start(history, self.sensing)
        if positions is None:
            positions = self.selection(belief, self.placement, self.sensors)
        return State(positions, belief)

    def step(
        self, state: State, readings: Any, positions: Any = None, time: Any = None
    ) -> tuple[Tensor, State]:
        """Take in one step's readings and choose the next positions.

        Args:
            state: From `start` or the last `step`. It is left unchanged.
            readings: One for each sensor, `[..., K]`; NaN where a sensor gave nothing. For a single run,
                also a dict or a Series by node id.
            positions: Where the sensors really were, if not at `state.positions`.
            time: A number or a date. It must be later than the last one given, so that readings cannot
                count twice. Each call is one step, however far apart the times are.

        Returns:
            The estimate `[..., N]` and the next state.
        """
        if time is not None:
            state = replace(state, time=later_time(time, state.time))
        if positions is not None:
            runs = state.positions.shape[:-1]
            state = replace(state, positions=self._positions(positions, runs, at_start=False))
        readings = self._numbers("readings", in_sensor_order(readings, state.positions, self.graph))
        if readings.shape != state.positions.shape:
            raise ValueError(
                f"readings must have shape {list(state.positions.shape)}, got {list(readings.shape)}"
            )
        state, _ = self._advance(state, readings, explore=False)
        return state.belief.estimate, state

    def forward(self, history: Any, field: Any, positions: Any = None, progress: bool = False) -> Result:
        """`start` on a history `[..., H, N]`, then `replay` a field `[..., T, N]`."""
        history = self._snapshots("history", history)
        field = self._snapshots("field", field, runs=history.shape[:-2])
        return self.replay(self.start(history, positions), field, progress)

    def replay(self, state: State, field: Any, progress: bool = False, explore: bool = False) -> Result:
        """Let the sensors read a recorded field `[..., T, N]`, in which NaN marks gaps.

        With `explore`, moves are drawn from a softmax of the scores, so that `rollout_loss` can train
        the scorer. They are as legal and as hard as ever.
        """
        field = self._snapshots("field", field, runs=state.positions.shape[:-1])
        estimates, stds, chances, positions = [], [], [], [state.positions]
        for sensed in tqdm(self._sensed(field), "Steps", field.shape[-2], leave=False, disable=not progress):
            state, log_probability = self._advance(state, sensed.gather(-1, state.positions), explore)
            estimates.append(state.belief.estimate)
            positions.append(state.positions)
            chances.append(log_probability)
            if (std := state.std) is not None:
                stds.append(std)
        return Result(
            estimate=torch.stack(estimates, -2),
            std=torch.stack(stds, -2) if stds else None,
            positions=torch.stack(positions, -2),
            state=state,
            log_probability=torch.stack(chances, -1) if explore else None,
        )

    def _advance(self, state: State, readings: Tensor, explore: bool) -> tuple[State, Tensor]:
        """The next state, and the log-probability of its moves."""
        positions, log_probability = state.positions, readings.new_zeros(readings.shape[:-1])
        belief = self.estimator(state.belief, positions, readings)
        candidates = self.placement.candidates(positions)
        can_move = candidates.nodes.shape[-1] > self.sensors
        turn_of = torch.arange(self.sensors, device=positions.device) % self.turns
        for turn in range(min(self.turns, self.sensors) if can_move else 0):
            with torch.set_grad_enabled(explore and torch.is_grad_enabled()):
                scores = self.scorer(belief, positions, candidates)
            if explore:
                chosen, chance = self.placement.sample(positions, candidates, scores)
                log_probability = log_probability + (chance * (turn_of == turn)).sum(-1)
            else:
                chosen = self.placement(positions, candidates, scores)
            positions = torch.where(turn_of == turn, chosen, positions)
        return State(positions, belief, state.steps + 1, state.time), log_probability

    def _sensed(self, field: Tensor) -> Iterator[Tensor]:
        """What a sensor would read at every node, snapshot by snapshot."""
        for block in field.split(_SNAPSHOTS_PER_BLOCK, -2):
            # The filter would spread a NaN over its whole range.
            sensed = self.sensing(fill_from_neighbours(block, self.graph))
            yield from sensed.masked_fill(block.isnan(), torch.nan).unbind(-2)

    def _numbers(self, name: str, values: Any) -> Tensor:
        try:
            numbers = as_tensor(values).to(self._like)
        except TypeError:
            raise ValueError(f"{name} must hold numbers only; mark a missing value with NaN") from None
        if numbers.isinf().any():
            where = numbers.isinf().nonzero()[0].tolist()
            raise ValueError(f"{name} is infinite at index {where}; mark a missing value with NaN")
        return numbers

    def _snapshots(self, name: str, values: Any, runs: torch.Size | None = None) -> Tensor:
        snapshots, nodes = self._numbers(name, in_node_order(name, values, self.graph)), self.graph.num_nodes
        shape = snapshots.shape
        if len(shape) < 2 or shape[-1] != nodes or 0 in shape or runs not in (None, shape[:-2]):
            wanted = ", ".join(map(str, [*(["..."] if runs is None else runs), "time", nodes]))
            raise ValueError(f"{name} must have shape [{wanted}] and not be empty, got {list(shape)}")
        return snapshots

    def _positions(self, values: Any, runs: torch.Size, *, at_start: bool) -> Tensor:
        positions = node_indices("positions", values, self.graph.num_nodes).to(self._like.device)
        if positions.shape not in ((self.sensors,), (*runs, self.sensors)):
            raise ValueError(
                f"positions must have shape {[*runs, self.sensors]}, got {list(positions.shape)}"
            )
        self.placement.check_positions(positions, at_start=at_start)
        return positions.expand(*runs, -1).clone()
