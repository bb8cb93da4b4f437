"""The one loop that every method runs: read, estimate, move."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from dsp_torch._checks import as_tensor, node_indices, whole_number
from dsp_torch.graph import Graph
from dsp_torch.nn._gaps import fill_from_neighbours
from dsp_torch.nn.cheb_filter import ChebFilter
from dsp_torch.nn.interfaces import Belief, Estimator
from dsp_torch.nn.spread_selection import SpreadSelection
from dsp_torch.nn.voronoi_placement import VoronoiPlacement

_SNAPSHOTS_PER_BLOCK = 32  # Filtering snapshots together is faster; filtering all of them needs the memory.


@dataclass(frozen=True)
class State:
    """Everything that one step hands to the next.

    Attributes:
        positions: Where the next readings are to be taken, `[..., K]`.
        belief: What the estimator knows.
        steps: How many steps have been taken.
    """

    positions: Tensor
    belief: Belief
    steps: int = 0

    @property
    def std(self) -> Tensor | None:
        """The standard deviation of the last estimate, `[..., N]`, if the estimator has one."""
        return self.belief.std


@dataclass(frozen=True)
class Result:
    """A whole run.

    Attributes:
        estimate: The field, `[..., T, N]`.
        std: Its standard deviation, or `None` if the estimator has none.
        positions: Node indices, `[..., T + 1, K]`; row t is where step t was read.
        state: The state after the last step, from which the run can go on.
    """

    estimate: Tensor
    std: Tensor | None
    positions: Tensor
    state: State


class Rollout(nn.Module):
    """K sensors that read a field, reconstruct it and move, step after step.

    Arrays may be NumPy or torch and take the module's dtype and device. Leading dimensions are
    independent runs. Gradients pass through readings and estimates; positions are discrete.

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

    def step(self, state: State, readings: Any, positions: Any = None) -> tuple[Tensor, State]:
        """Take in one step's readings and choose the next positions.

        Args:
            state: From `start` or the last `step`. It is left unchanged.
            readings: One for each sensor, `[..., K]`; NaN where a sensor gave nothing.
            positions: Where the sensors really were, if not at `state.positions`.

        Returns:
            The estimate `[..., N]` and the next state.
        """
        readings = self._numbers("readings", readings)
        if readings.shape != state.positions.shape:
            raise ValueError(
                f"readings must have shape {list(state.positions.shape)}, got {list(readings.shape)}"
            )
        if positions is None:
            positions = state.positions
        else:
            positions = self._positions(positions, readings.shape[:-1], at_start=False)

        belief = self.estimator(state.belief, positions, readings)
        return belief.estimate, State(self._move(belief, positions), belief, state.steps + 1)

    def forward(self, history: Any, field: Any, positions: Any = None, progress: bool = False) -> Result:
        """`start` on a history `[..., H, N]`, then `replay` a field `[..., T, N]`."""
        history = self._snapshots("history", history)
        field = self._snapshots("field", field, runs=history.shape[:-2])
        return self.replay(self.start(history, positions), field, progress)

    def replay(self, state: State, field: Any, progress: bool = False) -> Result:
        """Let the sensors read a recorded field `[..., T, N]`, in which NaN marks gaps."""
        field = self._snapshots("field", field, runs=state.positions.shape[:-1])
        estimates, stds, positions = [], [], [state.positions]
        for sensed in tqdm(self._sensed(field), "Steps", field.shape[-2], leave=False, disable=not progress):
            estimate, state = self.step(state, sensed.gather(-1, state.positions))
            estimates.append(estimate)
            positions.append(state.positions)
            if (std := state.std) is not None:
                stds.append(std)
        std = torch.stack(stds, -2) if stds else None
        return Result(torch.stack(estimates, -2), std, torch.stack(positions, -2), state)

    def _move(self, belief: Belief, positions: Tensor) -> Tensor:
        candidates = self.placement.candidates(positions)
        if candidates.nodes.shape[-1] == self.sensors:
            return positions  # Staying is all that anyone can do.
        turn_of = torch.arange(self.sensors, device=positions.device) % self.turns
        for turn in range(min(self.turns, self.sensors)):
            chosen = self.placement(positions, candidates, self.scorer(belief, positions, candidates))
            positions = torch.where(turn_of == turn, chosen, positions)
        return positions

    def _sensed(self, field: Tensor) -> Iterator[Tensor]:
        """What a sensor would read at every node, snapshot by snapshot."""
        for block in field.split(_SNAPSHOTS_PER_BLOCK, -2):
            # The filter would spread a NaN over its whole range.
            sensed = self.sensing(fill_from_neighbours(block, self.graph))
            yield from sensed.masked_fill(block.isnan(), torch.nan).unbind(-2)

    def _numbers(self, name: str, values: Any) -> Tensor:
        numbers = as_tensor(values).to(self._like)
        if numbers.isinf().any():
            where = numbers.isinf().nonzero()[0].tolist()
            raise ValueError(f"{name} is infinite at index {where}; mark a missing value with NaN")
        return numbers

    def _snapshots(self, name: str, values: Any, runs: torch.Size | None = None) -> Tensor:
        snapshots, nodes = self._numbers(name, values), self.graph.num_nodes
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
