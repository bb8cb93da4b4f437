"""The readings that the tracker keeps, so that it can refit its model while it runs."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dsp_torch._tree import map_tensors
from dsp_torch.statespace.covariates import CovariateMoments
from dsp_torch.statespace.measurements import Measurements

_LEAST_CAPACITY, _STEPS_HELD, _GROWTH = 2**14, 512, 1.5


def capacity(sensors: int) -> int:
    return max(_LEAST_CAPACITY, _STEPS_HELD * sensors)


@dataclass(frozen=True)
class ReadingBuffer:
    """The latest readings, and when the model is next fitted to them.

    That is whenever their number has grown by half, or they have all been replaced. So the state has a
    bounded size, and fitting has a bounded cost per reading.

    Attributes:
        log: At most `capacity` readings.
        capacity: How many are kept.
        hyperparameters: The last fit's, by name. The next fit starts from them.
        received: How many readings have ever come in.
        received_at_fit: That number at the last fit.
        moments: Those of the changing covariates so far, if there are any.
    """

    log: Measurements
    capacity: int
    hyperparameters: dict[str, Tensor]
    received: int
    received_at_fit: int
    moments: CovariateMoments | None = None

    @property
    def needs_refit(self) -> bool:
        return self.received > self.received_at_fit and self.received >= min(
            _GROWTH * self.received_at_fit, self.received_at_fit + self.capacity
        )

    def padded_to(self, length: int) -> "ReadingBuffer":
        """Pad with missing readings in front, so that the runs of a batch have logs of one length."""

        def pad(column: Tensor) -> Tensor:
            blank = torch.nan if column.is_floating_point() else 0
            return torch.nn.functional.pad(column, (length - len(self.log), 0), value=blank)

        return replace(self, log=map_tensors(pad, self.log))

    def appended(self, readings: Measurements, covariates: Tensor | None = None) -> "ReadingBuffer":
        """With one more step, whose `covariates` at all nodes are `[..., N, C]`."""
        moments = self.moments
        if covariates is not None:
            moments = (
                moments.after(covariates) if moments else CovariateMoments.of(covariates[..., None, :, :])
            )
        observed = ~readings.value.isnan().reshape(-1, len(readings)).all(0) if len(readings) else slice(0)
        readings = readings[observed]
        return replace(
            self,
            log=(self.log + readings)[-self.capacity :],
            received=self.received + len(readings),
            moments=moments,
        )

    def without(self, time: Tensor, node: Tensor, value: Tensor) -> "ReadingBuffer":
        """The buffer in which these readings, `[..., W]` each, are missing."""
        log = self.log
        same = (log.time[..., None] == time[..., None, :]) & (log.node[..., None] == node[..., None, :])
        return self.masked((same & (log.value[..., None] == value[..., None, :])).any(-1))

    def masked(self, bad: Tensor) -> "ReadingBuffer":
        return replace(self, log=replace(self.log, value=self.log.value.masked_fill(bad, torch.nan)))
