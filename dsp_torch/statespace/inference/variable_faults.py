"""Fault detection for several variables, each with a range and a record of its own."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dsp_torch._tree import stack_runs
from dsp_torch.statespace.inference.faults import FaultDetector, Verdict, faulty
from dsp_torch.statespace.measurements import Measurements


@dataclass(frozen=True)
class VariableDetectors:
    """Acts as a `FaultDetector` for readings `[..., M·V]`, in which the variables take turns.

    Attributes:
        each: A batch of detectors whose last dimension of runs is the variables.
    """

    each: FaultDetector

    @property
    def suspect(self) -> Tensor:
        return _interleaved(self.each.suspect)

    def update(
        self, values: Tensor, sensor: Tensor, forecast: Tensor, std: Tensor
    ) -> tuple["VariableDetectors", Verdict]:
        variables = self.each.low.shape[-1]
        apart = (x.unflatten(-1, (-1, variables)).mT for x in (values, sensor // variables, forecast, std))
        each, found = self.each.update(*apart)
        surprising, repeated, stuck, rarely_repeated = map(_interleaved, found[:4])  # type: ignore[arg-type]
        widening = None if found.widening is None else _interleaved(found.widening)
        of_all = found.diverged.any(-1), found.plausible.amax(-2)
        return VariableDetectors(each), Verdict(
            surprising, repeated, stuck, rarely_repeated, widening, *of_all
        )

    def beyond(self, values: Tensor, *widths: float, points: Tensor) -> Tensor:
        variable = points[..., None, :] % self.each.low.shape[-1]
        return self.each.beyond(values[..., None, :], *widths).take_along_dim(variable, -2)[..., 0, :]

    def without_excursion(self, runs: Tensor) -> "VariableDetectors":
        return VariableDetectors(self.each.without_excursion(runs[..., None]))

    def with_record_of(self, other: "VariableDetectors") -> "VariableDetectors":
        return VariableDetectors(self.each.with_record_of(other.each))


Detector = FaultDetector | VariableDetectors


def detector_after(log: Measurements, variables: int, max_innovation: float) -> Detector:
    """A single run's detector, after the trusted readings in `log`."""
    if variables == 1:
        return FaultDetector.after(log, max_innovation)
    each = [FaultDetector.after(log[log.node % variables == v], max_innovation) for v in range(variables)]
    return VariableDetectors(stack_runs(each, torch.Size([variables])))


def faulty_snapshots(snapshots: Tensor, variables: int) -> Tensor:
    """`faulty` for each variable of `[T, N·V]`."""
    if variables == 1:
        return faulty(snapshots)
    return torch.stack([faulty(snapshots[:, first::variables]) for first in range(variables)], -1).flatten(1)


def faulty_readings(log: Measurements, steps: int, points: int, variables: int) -> Tensor:
    """The same for a list, `[M]`. Of readings that share a step and a point, the most extreme is judged."""
    value, variable, slot = log.value, log.node % variables, log.time * points + log.node
    middle = torch.stack([value[variable == each].nanmedian() for each in range(variables)])
    distance = (value - middle[variable]).abs()
    farthest = distance.new_zeros(steps * points).scatter_reduce_(0, slot, distance, "amax")
    judged = distance == farthest[slot]
    return judged & faulty_snapshots(log[judged].snapshots(steps, points), variables).flatten()[slot]


def _interleaved(x: Tensor) -> Tensor:
    return x.mT.flatten(-2)
