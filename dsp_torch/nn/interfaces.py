"""What the parts of a `Rollout` hand to each other."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from torch import Tensor

from dsp_torch.graph import Graph
from dsp_torch.nn.readings import accepting_record, as_readings, call_estimator
from dsp_torch.nn.resettable import Resettable
from dsp_torch.nn.sensing.cheb_filter import ChebFilter
from dsp_torch.statespace.inference.sensor_errors import Calibration


class Effects(NamedTuple):
    """By how much the field rises for each unit of a covariate, `[..., S + C]` or `[..., S + C, V]`.

    The graph's S static covariates come first. The effect of one that changes is that of its changes.
    """

    slope: Tensor
    std: Tensor


@dataclass(frozen=True)
class Belief:
    """What an estimator knows after a step. Each estimator extends it with its own tensors.

    Attributes:
        estimate: The field at the step just read, `[..., N]`.
    """

    estimate: Tensor

    @property
    def std(self) -> Tensor | None:
        """The standard deviation of the estimate, `[..., N]`, if the estimator has one."""
        return None

    @property
    def suspect(self) -> Tensor | None:
        """Which of the last readings were rejected as faults, `[..., M]`, if the estimator checks."""
        return None

    @property
    def calibration(self) -> Calibration | None:
        """The sensors' gains and offsets, if the estimator learns them."""
        return None

    @property
    def effects(self) -> Effects | None:
        """The covariates' effects at the last step, if the estimator has a slope for each."""
        return None

    def atoms_at(self, nodes: Tensor) -> Tensor:
        """A vector ν for each node, `[..., M, D]`; inner products are the next readings' covariances."""
        raise NotImplementedError(f"{type(self).__name__} has no atoms for a SchurScorer to score")

    def noise_at(self, nodes: Tensor) -> Tensor:
        """The variance of a reading's noise at each node, `[..., M]`, above zero."""
        raise NotImplementedError(f"{type(self).__name__} has no noise for a SchurScorer to use")


@dataclass(frozen=True)
class Reconstruction:
    """The field at every step of a log. With several variables, each tensor gains a last axis.

    Attributes:
        estimate: `[..., T, N]`.
        std: Its standard deviation.
        suspect: Which readings were rejected as faults, `[..., T, N]`.
        noise_std: Of a reading, `[...]`. A new reading's error has the variance `std`² + `noise_std`².
        calibration: The sensors' gains and offsets, if a `Log` names them.
        effects: The slopes of any covariates, averaged over the steps.
        samples: Joint draws of the field, `[..., n, T, N]`, if any were asked for.
    """

    estimate: Tensor
    std: Tensor
    suspect: Tensor
    noise_std: Tensor
    calibration: Calibration | None = None
    effects: Effects | None = None
    samples: Tensor | None = None

    @property
    def gain(self) -> Tensor | None:
        """Each sensor reads gain · field + offset, `[S]`."""
        return None if self.calibration is None else self.calibration.gain

    @property
    def offset(self) -> Tensor | None:
        return None if self.calibration is None else self.calibration.offset


@dataclass(frozen=True)
class Forecast:
    """The steps ahead, of which row 0 is the next.

    Attributes:
        estimate: `[..., steps, N]`.
        std: Its standard deviation.
    """

    estimate: Tensor
    std: Tensor


BeliefT = TypeVar("BeliefT", bound=Belief)


class Estimator(Resettable, ABC, Generic[BeliefT]):
    """Turns readings into beliefs. It keeps nothing between calls.

    Only `start` and `forward` must be written.

    Attributes:
        needs_snapshots: If not, a history may be empty, and has a row of NaN for each absent step.
        num_variables: V, if values have a last axis of variables. The estimator then sees N·V points in place
            of the nodes: variable v at node n is the point n·V + v.
        takes_covariates: Whether `start`, and any of `learn`, `forecast`, `anticipate` and `reconstruct` that
            it has, take the keyword `covariates`. They get it only if there are any.
            `forward` finds them in its `Readings`.
        takes_log: Whether `start` and `reconstruct` take a `Log` and the keyword `like`, a tensor with the
            model's dtype and device. Otherwise a `Log` reaches them as snapshots.
    """

    needs_snapshots = True
    num_variables: int | None = None
    takes_covariates = False
    takes_log = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        try:
            inspect.signature(cls.read).bind("self", "belief", "readings")
        except TypeError:
            cls.read = accepting_record(cls.read)  # type: ignore[method-assign]

    @abstractmethod
    def start(self, history: Tensor, sensing: ChebFilter) -> BeliefT:
        """The belief before any reading, from a history `[..., H, N]` in which NaN marks gaps."""

    @abstractmethod
    def forward(self, belief: BeliefT, positions: Tensor, readings: Tensor) -> BeliefT:
        """The belief after `readings` `[..., K]` taken at `positions`. NaN is no reading.

        With `takes_readings` it is `forward(belief, readings)`, and gets the whole `Readings`. Without, it
        gets the `noise_std` or `sensor` given to `Rollout.step` if it has arguments of those names.
        """

    def read(
        self,
        belief: BeliefT,
        nodes: Any = None,
        readings: Any = None,
        noise_std: Any = None,
        sensor: Any = None,
    ) -> BeliefT:
        """`read(belief, readings)` passes a `Readings` to `forward`, whichever form that has.

        It can also be called with tensors, as `read(belief, nodes, readings, noise_std, sensor)`.
        """
        return call_estimator(self, belief, as_readings(nodes, readings, noise_std, sensor))

    def wait(self, belief: BeliefT, steps: int) -> BeliefT:
        """The belief after that many steps with no readings. With −1, the next ones join the last step."""
        return belief

    def restart(self, belief: BeliefT, step: Tensor) -> BeliefT:
        """A first belief, moved to just before `step` `[...]` of its own history. For training on windows."""
        return belief

    def learn(self, belief: BeliefT, sensing: ChebFilter, *, covariates: Tensor | None = None) -> BeliefT:
        """Called after each step, for an estimator that revises its model while it runs."""
        return belief

    def forecast(self, belief: BeliefT, steps: int, *, covariates: Tensor | None = None) -> Forecast:
        """The field at each of the next steps, with no further readings."""
        raise ValueError(f"{type(self).__name__} cannot forecast; presets.tracker can")

    def anticipate(
        self, belief: BeliefT, nodes: Tensor, heard: Tensor, *, covariates: Tensor | None = None
    ) -> BeliefT:
        """The belief one step on, if the `nodes` in the mask `heard` read exactly their predicted values."""
        raise ValueError(f"{type(self).__name__} cannot plan ahead; presets.tracker can")

    def reconstruct(
        self, x: Tensor, graph: Graph, *, covariates: Tensor | None = None, samples: int = 0
    ) -> Reconstruction:
        """The field at every step of a log `[..., T, N]`, from past and future readings."""
        raise ValueError(f"{type(self).__name__} cannot reconstruct a log; presets.tracker can")


class Candidates(NamedTuple):
    """The legal moves of all sensors, `[..., M]` each. Cells are disjoint, so M is at most N.

    Attributes:
        nodes: Where a move leads.
        sensor: Which sensor can make it.
        hops: How long it is.
        valid: False for the padding that gives the runs of a batch one length.
    """

    nodes: Tensor
    sensor: Tensor
    hops: Tensor
    valid: Tensor


class Move(NamedTuple):
    """The moves that a placement chose.

    Attributes:
        positions: Where the sensors go, `[..., K]`.
        routes: The nodes on the way there, without the start and padded with −1, `[..., K, L]`.
        log_probability: Of these moves if they were drawn at random, and otherwise 0, `[...]`.
    """

    positions: Tensor
    routes: Tensor
    log_probability: Tensor


TurnScores = Callable[[Tensor, int], Tensor]
"""Maps positions `[..., K]` and a turn to scores `[..., M]`. Only those of that turn's sensors are used."""
