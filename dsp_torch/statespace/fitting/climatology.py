"""What a history says about each node: its mean, its cycle and the patterns in which it varies."""

import torch
from torch import Tensor

from dsp_torch.statespace.cycle import cycle_regression
from dsp_torch.statespace.fitting.autoregression import Autoregression, fit_autoregression
from dsp_torch.statespace.geometry import Geometry
from dsp_torch.statespace.inputs import Nodes

_MOST_PATTERNS, _MOST_MODES, _SLOW_AVERAGES = 128, 32, 25
_TINY = 1e-12  # As a share of the noise variance.


class Climatology:
    """Finds on a sample of nodes the combinations of snapshots that give the patterns at any node.

    Args:
        x: Snapshots at the sample, `[H, S]`, with their gaps filled.
        time: Their step numbers, `[H]`.
        frequency: That of the field's cycle, or 0.
        noise_std: The noise in `x`, which is kept out of the patterns.

    Attributes:
        level: The field's mean.
        unit: The standard deviation of the anomalies from the mean and the cycle.
        sizes: The variances of the nodes' means and of their cycles, in that unit.
        autoregression: The dynamics of the modes.
    """

    autoregression: Autoregression

    def __init__(self, x: Tensor, time: Tensor, frequency: float, noise_std: float) -> None:
        count, noise = len(x), noise_std**2
        self._design, self._regression = cycle_regression(x, time, frequency)
        fitted = self._regression @ x
        anomaly = x - self._design @ fitted
        self.level, self._noise = float(fitted[0].mean()), noise

        series, strength = _principal_series(anomaly, noise)
        changes, change_strength = _principal_series(anomaly.diff(dim=0), 2 * noise)
        centres = torch.linspace(time[0], time[-1], min(count, _SLOW_AVERAGES), device=x.device).to(x)
        slow = (-(((centres[:, None] - time) / max(1, count / 25)) ** 2) / 2).softmax(1)
        # Changes are differenced weights applied to the snapshots themselves.
        change = -torch.nn.functional.pad((changes * change_strength).T, (1, 1)).diff(dim=1)
        self._projections = (series * strength).T, change, slow

        energies = [factor.square().sum(1).mean() for factor in self._factors(anomaly, fitted)]
        # Scaling up an average that is mostly noise would invent a pattern.
        noise_energies = [
            0.0,
            0.0,
            *(noise * float(projection.square().sum()) for projection in (slow, self._regression)),
        ]
        tiny = _TINY * noise
        self._norms = [
            float((1 - noise_energy / (energy + tiny)).clamp_min(0) * (energy + tiny).rsqrt())
            for energy, noise_energy in zip(energies, noise_energies, strict=True)
        ]
        freedom = max(1, count - int(self._regression.any(1).sum()) // 2 - 1)
        self.unit = float(energies[0] * count / freedom + noise / 4) ** 0.5
        variances = fitted[0].var(correction=0), fitted[1:].square().sum(0).mean() / 2
        self.sizes = float(variances[0]) / self.unit**2, float(variances[1]) / self.unit**2

        modes = min(_MOST_MODES, count // 8, int((strength**2 * count > 0.5).sum()))
        sizes = (series[:, :modes].T @ anomaly).norm(dim=1)
        self._modes = series[:, :modes].T / count**0.5
        self.autoregression = fit_autoregression(series[:, :modes] * count**0.5, time, sizes)

    def at(self, geometry: Geometry, index: Tensor, x: Tensor, never_read: Tensor) -> Nodes:
        """The nodes `index`, from their own columns `[H, S]` of the same snapshots."""
        x = x - self.level
        fitted = self._regression.to(x) @ x
        anomaly = x - self._design.to(x) @ fitted
        factors = self._factors(anomaly, fitted, centred=True)
        patterns = tuple(factor * norm for factor, norm in zip(factors, self._norms, strict=True))
        # A dry gauge or a stuck instrument shows less variation than noise alone would.
        flat = anomaly.square().mean(0) < 0.01 * self._noise
        unexplained = (flat | never_read) * (2 + self.sizes[0])
        modes = (self._modes.to(x) @ anomaly).T.contiguous() / self.unit
        return Nodes(
            index=index,
            place=geometry.places[index],
            embedding=geometry.embedding[index],
            mean=fitted[0] / self.unit + modes @ self.autoregression.centre.to(x),
            variance=patterns[0].square().sum(1).where(~flat, 1),
            unexplained=unexplained.to(x),
            cycle=fitted[1:].T.contiguous() / self.unit,
            modes=modes,
            patterns=patterns,
            variable=geometry.variable_at(index),
        )

    def _factors(self, anomaly: Tensor, fitted: Tensor, centred: bool = False) -> list[Tensor]:
        coefficients = fitted if centred else torch.cat([fitted[:1] - self.level, fitted[1:]])
        return [
            *(anomaly.T @ projection.to(anomaly).T for projection in self._projections),
            coefficients[self._regression.any(1)].T,
        ]


def _principal_series(x: Tensor, noise_variance: float) -> tuple[Tensor, Tensor]:
    """The left singular vectors U of `x`, and weights w that make (wUᵀx)ᵀ(wUᵀx) its denoised covariance."""
    count, nodes = x.shape
    series, strength, _ = torch.linalg.svd(x, full_matrices=False)
    series, variance = series[:, :_MOST_PATTERNS], strength[:_MOST_PATTERNS] ** 2 / count
    signal = (1 - noise_variance * (1 + nodes / count) / (variance + _TINY * noise_variance)).clamp_min(1e-3)
    return series, (signal / count).sqrt()
