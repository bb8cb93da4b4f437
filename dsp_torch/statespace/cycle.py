"""Daily, seasonal and other cycles, found from the snapshots alone."""

import math

import torch
from torch import Tensor

from dsp_torch._linalg import positive

HARMONICS = 10
WAVES = 2 * HARMONICS
_LEAST_SNAPSHOTS = 36  # Fewer cannot tell a period from the one a step longer.
_OVERSAMPLING = 32
# In units of the expected power of white noise at a frequency.
_HARMONIC_PENALTY, _SEARCH_PENALTY = 2.5, 2.0


def waves(time: Tensor, frequency: Tensor) -> Tensor:
    """Cosines, then sines, of a cycle's harmonics at each time, `[..., WAVES]`."""
    orders = torch.arange(1, HARMONICS + 1, device=time.device)
    angle = 2 * math.pi * (time * frequency)[..., None] * orders
    return torch.cat([angle.cos(), angle.sin()], -1)


def cycle_regression(x: Tensor, time: Tensor, frequency: float) -> tuple[Tensor, Tensor]:
    """A design matrix (ones, then `waves`) and the matrix that takes `x` `[H, S]` to its coefficients."""
    harmonics = min(math.ceil(0.49 / frequency) - 1, len(x) // 10) if frequency else 0
    used = (torch.arange(HARMONICS, device=x.device) < harmonics).repeat(2)
    cycle = waves(time, x.new_tensor(frequency))
    design = torch.cat([torch.ones_like(x[:, :1]), cycle * used], 1)
    regression = torch.linalg.pinv(design, rtol=1e-3)
    fitted = regression @ x
    # Shrink each harmonic by the share of its power that is also found half a cycle to either side.
    rest, sides = x - design @ fitted, waves(time, x.new_tensor(frequency / 2))[:, [0, HARMONICS]]
    background = torch.einsum("hw,hk,hs->wks", cycle, sides, rest).square().sum((1, 2)) * (2 / len(x)) ** 2
    background, power = (each.view(2, HARMONICS).sum(0) for each in (background, fitted[1:].square().sum(1)))
    regression[1:] *= (used * (1 - background / positive(power)).clamp_min(0).repeat(2))[:, None]
    return design, regression


def likeliest_frequency(x: Tensor) -> float:
    """Cycles per step of the strongest cycle that `[H, S]` shows about twice or more, or 0."""
    count = len(x)
    if count < _LEAST_SNAPSHOTS:
        return 0.0
    series, strength, _ = torch.linalg.svd(x - x.mean(0), full_matrices=False)
    series, strength = series[:, : min(8, count // 4)], strength[: min(8, count // 4)]
    # After AR(1) prewhitening, a series that has no cycle has a flat spectrum.
    innovations = series[1:] - (series[1:] * series[:-1]).sum(0) * series[:-1]
    innovations = torch.nn.functional.normalize(innovations - innovations.mean(0), dim=0)
    length = _OVERSAMPLING * count
    power = torch.fft.rfft(innovations, length, dim=0).abs().square() @ (strength / strength.sum())

    orders = torch.arange(1, min(HARMONICS, count // 10) + 1, device=x.device)

    def evidence(frequencies: Tensor) -> Tensor:
        bins = (frequencies[..., None] * orders * length).round().long()
        gains = power[bins.clamp_max(length // 2)] * (bins < length // 2) - _HARMONIC_PENALTY
        return gains.cumsum(-1).amax(-1)

    grid = torch.arange(1.9 / count, 0.4, 1 / length, dtype=x.dtype, device=x.device)
    most, best = evidence(grid).max(0)
    if not most > _SEARCH_PENALTY:
        return 0.0
    # A cycle is also a harmonic of one twice as long, so take the shortest that explains about as much.
    multiples = grid[best] * orders
    frequency = float(multiples[evidence(multiples) > 0.8 * most].max())
    # Most cycles last a whole number of steps; take that if the history cannot tell the two apart.
    whole = 1 / round(1 / frequency)
    return whole if evidence(x.new_tensor(whole)) > evidence(x.new_tensor(frequency)) - 1 else frequency
