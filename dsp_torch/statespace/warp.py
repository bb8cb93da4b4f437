"""A change of scale under which a skewed field, such as rain or a count, is nearer to Gaussian."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from dsp_torch._linalg import positive
from dsp_torch._tree import joined, map_tensors

_POWERS, _LEAST_SKEWNESS = (1 / 2, 1 / 4), 1.0
_SAMPLE = 100_000
# Five Gauss–Hermite points are exact for the square of a quartic.
_POINTS, _WEIGHTS = (each.tolist() for each in np.polynomial.hermite_e.hermegauss(5))


@dataclass(frozen=True)
class Warp:
    """The Box–Cox transform u = c + s·((1 + (x − c)/s)^λ − 1)/λ above a floor c, and u = x below it.

    Each of V variables has its own, and is then standardised to (u − centre) / unit. Choose the variables
    of the values with `at` or `everywhere`.

    Attributes:
        floor: c, `[..., V]`.
        bend: s, how far above the floor the curve sets in.
        power: λ; 1 is no warp.
        noise_variance: That of a reading on the original scale, which the warp multiplies by its squared
            slope. NaN or `None` if the noise was fitted on the warped scale, and is constant there.
        centre: The level of u, if there are several variables.
        unit: The size of its anomalies, likewise.
    """

    floor: Tensor
    bend: Tensor
    power: Tensor
    noise_variance: Tensor | None = None
    centre: Tensor | None = None
    unit: Tensor | None = None

    @classmethod
    def identity(cls, like: Tensor) -> "Warp":
        floor = like.new_full(
            (1,), torch.finfo(like.dtype).max / 2
        )  # Above it, small values would be rounded.
        return cls(floor, like.new_ones(1), like.new_ones(1), like.new_full((1,), torch.nan))

    @classmethod
    def candidates(cls, values: Tensor, noise_std: float | None) -> list["Warp"]:
        """The warps to try on these values: none, unless they have a long upper tail."""
        sample = values.flatten()[:: 1 + values.numel() // _SAMPLE]
        sample = sample[~sample.isnan()]
        if len(sample) < 100 or not (((sample - sample.mean()) / sample.std()) ** 3).mean() > _LEAST_SKEWNESS:
            return []
        # Noise around the lowest values stays below the floor, since warping it would bias them.
        floor, bend = sample.quantile(0.05)[None] + 3 * (noise_std or 0), sample.std()[None] / 10
        noise = torch.full_like(floor, torch.nan if noise_std is None else noise_std**2)
        return [cls(floor, bend, torch.full_like(floor, power), noise) for power in _POWERS]

    @classmethod
    def standardising(cls, each: list["Warp"], centres: list[float], units: list[float]) -> "Warp":
        """One for several variables, from their own."""
        together = joined(each)
        return replace(
            together, centre=together.floor.new_tensor(centres), unit=together.floor.new_tensor(units)
        )

    def at(self, points: Tensor) -> "Warp":
        """The warp of values at these points, `[..., M]`."""
        variables = self.floor.shape[-1]
        return self if variables == 1 else map_tensors(lambda x: x.gather(-1, points % variables), self)

    def everywhere(self, field: Tensor) -> "Warp":
        """The warp of values at all points, such as those of `field` `[..., N·V]`."""
        variables = self.floor.shape[-1]
        return self if variables == 1 else map_tensors(lambda x: x.tile(field.shape[-1] // variables), self)

    def __call__(self, x: Tensor) -> Tensor:
        u = x.minimum(self.floor) + self.bend * (self._ratio(x) ** self.power - 1) / self.power
        return u if self.centre is None or self.unit is None else (u - self.centre) / self.unit

    def inverse(self, u: Tensor) -> Tensor:
        u = u if self.centre is None or self.unit is None else self.centre + self.unit * u
        ratio = (1 + self.power * (self._ratio(u) - 1)) ** (1 / self.power)
        return u.minimum(self.floor) + self.bend * (ratio - 1)

    def slope(self, x: Tensor) -> Tensor:
        """du/dx."""
        return self.flattening(x) if self.unit is None else self.flattening(x) / self.unit

    def flattening(self, x: Tensor) -> Tensor:
        """The slope as a share of that below the floor."""
        return self._ratio(x) ** (self.power - 1)

    def noise_at(self, x: Tensor, own: Tensor | None = None) -> Tensor:
        """The variance on the warped scale of readings x, from their `own` if that is not NaN; or NaN."""
        variance = x.new_full((), torch.nan) if self.noise_variance is None else self.noise_variance
        return (variance if own is None else own.where(~own.isnan(), variance)) * self.slope(x) ** 2

    def moments(self, mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation of x, where u is Gaussian with these."""
        weights = mean.new_tensor(_WEIGHTS) / sum(_WEIGHTS)
        values = torch.stack([self.inverse(mean + point * std) for point in _POINTS], -1)
        mean = values @ weights
        return mean, positive((values - mean[..., None]).square() @ weights).sqrt()

    def _ratio(self, x: Tensor) -> Tensor:
        return 1 + (x - self.floor).clamp_min(0) / self.bend
