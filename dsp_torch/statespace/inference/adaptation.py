"""Adapts the filter's variances to its innovations while it runs."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dsp_torch._linalg import times
from dsp_torch.statespace.fitting.calibration import MEAN_ABSOLUTE_NORMAL
from dsp_torch.statespace.inference.kalman import Update

_ADAPTATION = 0.01  # The share of the scale that one reading replaces.
_MAX_RATIO = 8.0
_MEMORY, _RATE, _THRESHOLD, _MAX_INNOVATION = 0.9, 0.15, 1.5, 4.0
_LEAST_SHARE, _RANGE = 0.003, 50  # The least q, as a share of the held-out error; and the greatest q over it.


@dataclass(frozen=True)
class ChangeMonitor:
    """Sets the process noise qQ of a lasting, smooth change that the history did not show.

    Such a change leaves innovations that keep their sign, even if they are no larger than usual. With the
    gradient λ of each step's log-likelihood in the field's coordinates, a = Σ ρᵏλ and n = Σ ρ²ᵏλᵀQλ, the
    ratio aᵀQa / n averages 1 while the model is right. q grows while the ratio is high, and falls otherwise.

    Attributes:
        noise: q, `[...]`.
        floor: The least q, which keeps the sensors looking at the whole graph. 0 turns the monitor off.
        gradient: a, `[..., R]`.
        energy: n, `[...]`.
    """

    noise: Tensor
    floor: Tensor
    gradient: Tensor
    energy: Tensor

    @classmethod
    def initial(cls, error_variance: float, shape: Tensor) -> "ChangeMonitor":
        """For a single run whose held-out error has that variance, in the units of the `shape` Q."""
        floor = shape.new_full((), _LEAST_SHARE * error_variance)
        return cls(floor, floor, shape.new_zeros(len(shape)), shape.new_zeros(()))

    def after(self, update: Update, scale: Tensor, shape: Tensor, count: Tensor) -> "ChangeMonitor":
        """The monitor after an update by `count` readings, under the variance `scale`."""
        innovations = (update.innovations / scale.sqrt()[..., None]).clamp(-_MAX_INNOVATION, _MAX_INNOVATION)
        latest = times(update.rows.mT, innovations)
        gradient = _MEMORY * self.gradient + latest
        both = torch.stack([latest, gradient], -2)
        own, total = torch.linalg.vecdot(both @ shape, both).unbind(-1)
        energy = _MEMORY**2 * self.energy + own
        ratio = total / energy.clamp_min(torch.finfo(energy.dtype).tiny ** 0.5)
        noise = self.noise * (_RATE * (ratio - _THRESHOLD) * (count > 0)).exp()
        return ChangeMonitor(noise.clamp(self.floor, _RANGE * self.floor), self.floor, gradient, energy)


def adapted_scale(scale: Tensor, innovations: Tensor, count: Tensor) -> Tensor:
    """Move the variance scale towards the innovations' size. Absolute values are robust to heavy tails."""
    ratio = (innovations.abs() / (MEAN_ABSOLUTE_NORMAL * scale.sqrt()[..., None])).clamp_max(_MAX_RATIO)
    count = count.clamp_max(innovations.shape[-1]).to(scale.dtype)
    share = 1 - (1 - _ADAPTATION) ** count
    return (scale * (1 - share + share * ratio.sum(-1) / count.clamp_min(1)) ** 2).clamp(0.05, 1e6)
