"""The values that a `Rollout` returns."""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from dsp_torch._tree import map_tensors
from dsp_torch.nn.clock import Clock
from dsp_torch.nn.interfaces import Belief, Calibration, Effects, Reconstruction
from dsp_torch.nn.log import Log

T = TypeVar("T")


def by_variable(points: T, variables: int | None) -> T:
    """Tensors `[..., N·V]` as `[..., N, V]`, if the model has an axis of variables."""
    return points if variables is None else map_tensors(lambda x: x.unflatten(-1, (-1, variables)), points)


def with_variables(values: T, variables: int | None) -> T:
    """Tensors `[..., V]`, without that axis if the model has none."""
    return values if variables else map_tensors(lambda x: x[..., 0], values)


def as_returned(result: Reconstruction, variables: int | None, x: Any) -> Reconstruction:
    """An estimator's map of the readings `x`, with any axis of variables and with a `Log`'s sensor ids."""
    names = "estimate", "std", "suspect", "samples"
    maps = by_variable({name: getattr(result, name) for name in names}, variables)
    calibration, effects = with_variables((result.calibration, result.effects), variables)
    if calibration is not None and isinstance(x, Log):
        ids = x.sensor_ids
        calibration = calibration._replace(sensor=ids[x.sensor_numbers(ids).searchsorted(calibration.sensor)])
    noise, runs = result.noise_std, result.estimate.shape[:-2]
    noise = noise.reshape(runs) if variables is None else noise
    return replace(result, **maps, noise_std=noise, calibration=calibration, effects=effects)


@dataclass(frozen=True)
class State:
    """Everything that one step hands to the next.

    Attributes:
        positions: Where the next readings are to be taken, `[..., K]`.
        belief: What the estimator knows.
        steps: How many steps have been taken.
        time: Of the last readings that came with one: a number, or an ISO 8601 date.
        clock: Turns times into steps. Without one, each call is one step.
        routes: The way to `positions`, as in `Result`, `[..., K, L]`; `None` before the first move.
        origins: Where those routes begin, `[..., K]`.
        variables: V, if values have a last axis of variables. The belief itself has N·V points.
        covariates: The last known values of the covariates that change in time, `[..., N, C]`.
        idle_steps: How many of the `steps` do not count towards `return_every`, as when the fleet was parked.
        came_from: The node that each sensor passed before its origin, or −1, `[..., K]`. It outlasts a wait.
    """

    positions: Tensor
    belief: Belief
    steps: int = 0
    time: float | str | None = None
    clock: Clock | None = None
    routes: Tensor | None = None
    origins: Tensor | None = None
    variables: int | None = None
    covariates: Tensor | None = None
    idle_steps: int = 0
    came_from: Tensor | None = None

    @property
    def estimate(self) -> Tensor:
        """The field at the last step, `[..., N]`."""
        return by_variable(self.belief.estimate, self.variables)

    @property
    def calibration(self) -> Calibration | None:
        """The sensors' gains and offsets, once readings have named their sensors."""
        return with_variables(self.belief.calibration, self.variables)

    @property
    def effects(self) -> Effects | None:
        """The slopes of any covariates at the last step."""
        return with_variables(self.belief.effects, self.variables)

    @property
    def waypoints(self) -> Tensor:
        """Where sensors that read en route read next: the route, or the node of one that stays."""
        if self.routes is None:
            return self.positions[..., None]
        first = self.routes[..., 0].where(self.routes[..., 0] >= 0, self.positions)
        return torch.cat([first[..., None], self.routes[..., 1:]], -1)

    @property
    def interval(self) -> float | None:
        """The length of a step, in the times' own unit or in seconds, if it is known."""
        return None if self.clock is None else self.clock.interval

    @property
    def suspect(self) -> Tensor | None:
        """Which of the last readings were rejected as faults, `[..., M]`, if the estimator checks."""
        return by_variable(self.belief.suspect, self.variables)

    @property
    def std(self) -> Tensor | None:
        """The standard deviation of the last estimate, `[..., N]`, if the estimator has one."""
        return by_variable(self.belief.std, self.variables)

    def detach(self) -> "State":
        """The same state detached from the autograd graph, for truncated backpropagation."""
        return map_tensors(Tensor.detach, self)

    def repeat(self, runs: int) -> "State":
        """That many runs from this state, along a new first dimension. They share its memory."""
        return map_tensors(lambda x: x.expand(runs, *x.shape), self)


@dataclass(frozen=True)
class Result:
    """A whole run. With several variables, `estimate` and `std` gain a last axis.

    Attributes:
        estimate: The field, `[..., T, N]`.
        std: Its standard deviation, or `None` if the estimator has none.
        positions: Node indices, `[..., T + 1, K]`; row t is where step t was read.
        state: The state after the last step, from which the run can go on.
        log_probability: Of the moves made after each step, `[..., T]`, if they were drawn at random.
        routes: The nodes after `positions[t]`, up to the next row, padded with −1, `[..., T, K, L]`.
    """

    estimate: Tensor
    std: Tensor | None
    positions: Tensor
    state: State
    log_probability: Tensor | None = None
    routes: Tensor | None = None


@dataclass(frozen=True)
class Plan:
    """The moves to come, with `positions` and `routes` as in `Result`. Row 0 is the state's.

    `state` is what would follow them if every reading were as forecast.
    """

    positions: Tensor
    routes: Tensor
    state: State | None = None
