"""The shapes in which a field has varied."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dsp_torch.prior.cycle import HARMONICS, harmonics_for, waves

_MOST_PATTERNS = 128
_DRIFT_AVERAGES = 50
_TINY = 1e-12


@dataclass(frozen=True)
class Patterns:
    """A history's statistics at M nodes.

    Attributes:
        mean: `[M]`.
        cycle: The coefficients of `waves`, `[2 × HARMONICS, M]`.
        factors: Matrices F, `[k, M]`; each FᵀF is a covariance whose diagonal averages about 1.
        profile: Unit columns `[k, M]`, whose inner products are the nodes' correlations.
        traits: The nodes' places and their standardised mean, `[4, M]`.
    """

    mean: Tensor
    cycle: Tensor
    factors: dict[str, Tensor]
    profile: Tensor
    traits: Tensor

    def at(self, nodes: Tensor) -> "Patterns":
        factors = {name: factor[:, nodes] for name, factor in self.factors.items()}
        return Patterns(
            self.mean[nodes], self.cycle[:, nodes], factors, self.profile[:, nodes], self.traits[:, nodes]
        )


class PatternFinder:
    """Learns at the sites which mixes of snapshots give the patterns; then mixes them at any nodes.

    Args:
        x: Consecutive snapshots at the sites, `[H, S]`.
        time: Their step numbers.
        frequency: Of the field's cycle, or 0.
        noise_std: The noise in `x`, which is kept out of the patterns.

    Attributes:
        variance: What mean and cycle leave of the field, averaged over the sites.
    """

    def __init__(self, x: Tensor, time: Tensor, frequency: float, noise_std: float) -> None:
        count, self.frequency = len(x), frequency
        harmonics = harmonics_for(frequency, count)
        self._design, self._regression = _fit_mean_and_cycle(x, time, frequency, harmonics)
        anomaly = x - self._design @ (self._regression @ x)

        centres = torch.linspace(time[0], time[-1], min(count, _DRIFT_AVERAGES), dtype=x.dtype)
        # The change between snapshots is differenced weights applied to the snapshots themselves.
        change = torch.nn.functional.pad(_denoising_mix(anomaly.diff(dim=0), 2 * noise_std**2), (1, 1))
        self._mixes = {
            "anomaly": _denoising_mix(anomaly, noise_std**2),
            "change": -change.diff(dim=1),
            "drift": (-(((centres[:, None] - time) / max(1, count / 25)) ** 2) / 2).softmax(1),
        }
        self._level = x.mean()
        energy = {name: factor.square().sum(0).mean() for name, factor in self._raw(x)[1].items()}
        self._norms = {name: (value + _TINY).rsqrt() for name, value in energy.items()}
        for name, mix in ("drift", self._mixes["drift"]), ("mean", self._regression[:1]):
            # These two are plain averages, and scaling one up that is mostly noise would invent a pattern.
            self._norms[name] *= (1 - noise_std**2 * mix.square().sum() / (energy[name] + _TINY)).clamp_min(0)
        # A history that shows no variation does not prove that there will be none.
        self.variance = float(energy["anomaly"] * count / (count - 1 - harmonics)) + noise_std**2 / 4

    def __call__(self, x: Tensor, places: Tensor) -> Patterns:
        """The patterns in the same snapshots `[H, M]` at any nodes, which lie at `places`."""
        fitted, raw = self._raw(x)
        factors = {name: factor * self._norms[name] for name, factor in raw.items()}
        factors["flat"] = torch.ones_like(x[:1])
        # Lively nodes stay livelier, but by less than a short history suggests.
        factors["spread"] = (factors["anomaly"].square().sum(0, keepdim=True) + 0.05) ** 0.25
        profile = torch.cat([factors["anomaly"], factors["change"], 0.15 * factors["flat"]])
        traits = torch.cat([places, factors["mean"]])
        return Patterns(fitted[0], fitted[1:], factors, profile / profile.norm(dim=0), traits)

    def _raw(self, x: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        fitted = self._regression @ x
        anomaly = x - self._design @ fitted
        factors = {name: mix @ anomaly for name, mix in self._mixes.items()}
        return fitted, factors | {"cycle": fitted[1:], "mean": fitted[:1] - self._level}


def _fit_mean_and_cycle(x: Tensor, time: Tensor, frequency: float, harmonics: int) -> tuple[Tensor, Tensor]:
    """A design matrix (ones, then `waves`) and the matrix that takes snapshots to its coefficients."""

    def waves_at(rate: float) -> Tensor:
        return waves(time, time.new_tensor(rate))

    used = (torch.arange(HARMONICS) < harmonics).repeat(2)
    design = torch.cat([torch.ones_like(x[:, :1]), waves_at(frequency) * used], 1)
    regression = torch.linalg.pinv(design, rtol=1e-3)
    fitted = regression @ x
    # Shrink each harmonic by the share of its power that is also found half a cycle to either side.
    rest, middle = x - design @ fitted, waves_at(frequency)
    half = waves_at(frequency / 2)[:, [0, HARMONICS]]
    chance = sum(((middle * side[:, None]).T @ rest).square().sum(1) for side in half.T) * (2 / len(x)) ** 2
    chance, power = (p.view(2, HARMONICS).sum(0) for p in (chance, fitted[1:].square().sum(1)))  # type: ignore[union-attr]
    regression[1:] *= (1 - chance / (power + _TINY)).clamp_min(0).repeat(2)[:, None]
    return design, regression


def _denoising_mix(x: Tensor, noise_variance: float) -> Tensor:
    """Weights W over the rows of `x` such that (Wx)ᵀ(Wx) is their covariance without the noise."""
    count, nodes = x.shape
    series, strength, _ = torch.linalg.svd(x, full_matrices=False)
    series, variance = series[:, :_MOST_PATTERNS], strength[:_MOST_PATTERNS] ** 2 / count
    signal = (1 - noise_variance * (1 + nodes / count) / (variance + _TINY)).clamp_min(1e-3)
    return (series * (signal / count).sqrt()).T
