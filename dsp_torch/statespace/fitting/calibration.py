"""Fits a `FieldProcess`'s hyperparameters to episodes cut from a history."""

import math
from collections.abc import Iterator
from dataclasses import replace
from statistics import fmean
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from dsp_torch._progress import if_slow
from dsp_torch.statespace.fitting.whitening import whiten
from dsp_torch.statespace.inputs import Points, Setting
from dsp_torch.statespace.process import FieldProcess
from dsp_torch.statespace.warp import Warp

MEAN_ABSOLUTE_NORMAL = 0.8  # The mean absolute value of a standard normal.
_FEW = 300
_ADAPTATION, _FREEDOM = 0.75, 5.0
_RATE = 0.15
_BETAS = 0.8, 0.99
_READINGS_WEIGHT, _TARGETS_WEIGHT = 0.1, 0.2
_JITTER = 1e-5  # Of a reading's variance: calibration runs in float32.


class Episode(NamedTuple):
    """Readings in order of time, and perhaps further values to be estimated from those up to their step.

    Attributes:
        setting: The history's statistics.
        readings: Where and when the field was read.
        points: The same points first, and then the targets.
        values: At `points`, in the setting's units.
        warp: If there is one, the values are on its scale. It is that of these points.
        causal: If not, targets are estimated from later readings too, and no filter adapts the variances.
        own_noise: The noise variance of each point that has its own, on the original scale; otherwise NaN.
    """

    setting: Setting
    readings: Points
    points: Points
    values: Tensor
    warp: Warp | None = None
    causal: bool = True
    own_noise: Tensor | None = None

    def original(self, values: Tensor) -> Tensor:
        """Values like this episode's, with the warp undone but still divided by the setting's unit."""
        if self.warp is None:
            return values
        (level, unit, *_), shape = self.setting, replace(self.warp, centre=None, unit=None)
        x = self.warp.inverse(level + unit * values.to(self.warp.floor))
        if self.warp.centre is not None and self.warp.unit is not None:
            x = (x - shape.inverse(self.warp.centre)) / self.warp.unit
        return ((x - level) / unit).to(values)

    def raw_values(self) -> Tensor:
        """The values in the field's own units."""
        assert self.warp is not None
        return self.warp.inverse(self.setting.level + self.setting.unit * self.values.to(self.warp.floor))


class Evaluation(NamedTuple):
    """The predictions of the process on an episode.

    Attributes:
        innovations: Each reading's error given the earlier ones, over its standard deviation.
        innovation_stds: Those standard deviations.
        log_likelihood: That of all the readings.
        errors: The errors at the targets.
        variances: The predicted variances of those errors, without the noise.
        noise: The variance of each target's noise.
        stretch: The factor that takes each error, and each target's noise, back to the original scale.
        variable: That of each target, if there are several.
    """

    innovations: Tensor
    innovation_stds: Tensor
    log_likelihood: Tensor
    errors: Tensor
    variances: Tensor
    noise: Tensor
    stretch: tuple[Tensor, Tensor] | tuple[float, float] = 1.0, 1.0
    variable: Tensor | None = None

    @property
    def mse(self) -> Tensor:
        """The targets' mean squared error on the original scale."""
        return (self.errors * self.stretch[0]).square().mean()

    @property
    def loss(self) -> Tensor:
        """The readings' negative log-likelihood; with targets, mainly the log of their squared error.

        Each variable has its own logarithm, so that one with small errors is not neglected.
        """
        squares = self.innovations.square()
        readings = -2 * self.log_likelihood / len(squares) + (_robust(squares) - squares).mean()
        if not len(self.errors):
            return readings
        squared, variances = self.errors.square(), self.variances + self.noise
        targets = (_robust(squared / variances) + variances.log()).mean()
        # Most of the targets' own noise is subtracted; all of it could make the error negative.
        both = torch.stack([squared * self.stretch[0] ** 2, self.noise.detach() * self.stretch[1] ** 2])
        own = (
            torch.ones_like(both[:1])
            if self.variable is None
            else self.variable.unique()[:, None] == self.variable
        )
        mse, noise = both @ own.T.to(both) / own.sum(1)
        error = (mse - 0.9 * noise).maximum(0.05 * mse + 1e-9)
        return error.log() @ own.to(both).mean(1) + _READINGS_WEIGHT * readings + _TARGETS_WEIGHT * targets


def _robust(squares: Tensor) -> Tensor:
    """Student's t in place of the normal, so that a few outliers do not decide the fit."""
    return (_FREEDOM + 1) * (squares / (_FREEDOM - 2)).log1p()


class Diagnostics(NamedTuple):
    """How a calibrated process did on held-out episodes.

    Attributes:
        std_factor: The factor on standard deviations that made 90% intervals cover 91% of the targets.
        max_innovation: The largest innovation.
        scale: The factor on variances that suited the innovations, from which a running filter adapts.
    """

    std_factor: float = 1.0
    max_innovation: float = 10.0
    scale: float = 1.0

    @classmethod
    def of(cls, evaluations: list[Evaluation]) -> "Diagnostics":
        innovations = torch.cat([each.innovations for each in evaluations]).abs().nan_to_num()
        max_innovation = float(innovations.max()) * (1 + _FEW / len(innovations))
        # A running filter scales its variances to the innovations, so each episode's are scaled too.
        scales = torch.stack(
            [(each.innovations.abs().mean() / MEAN_ABSOLUTE_NORMAL) ** 2 for each in evaluations]
        )
        variances = torch.cat(
            [each.variances * scale for each, scale in zip(evaluations, scales, strict=True)]
        )
        if len(variances) < _FEW:
            return cls(max_innovation=max_innovation)
        beyond_noise = torch.cat([(each.errors / 1.645) ** 2 - each.noise for each in evaluations])
        std_factor = (beyond_noise / variances).nanquantile(0.91).clamp(0.5, 3).sqrt()
        return cls(float(std_factor), max_innovation, float(scales.nanmedian().clamp(0.1, 1)))


def noise_variances(process: FieldProcess, episode: Episode) -> Tensor:
    """Each point's noise variance in the process's units: its own, the stated one, or else the fitted."""
    points, own = episode.points, episode.own_noise
    noise, variable = process.noise_variance(episode.setting), points.nodes.variable
    noise = noise.expand(len(points.node)) if variable is None else noise[variable[points.node]]
    if episode.warp is not None:
        own = episode.warp.noise_at(episode.raw_values(), own)
    if own is None:
        return noise
    own = (own / episode.setting.unit**2).to(noise)
    return noise.where(own.isnan(), own.nan_to_num().maximum(1e-4 * noise))


def evaluate(process: FieldProcess, episode: Episode, adaptation: float = 0.0) -> Evaluation:
    """Gaussian process regression. With K + σ²I = LLᵀ, the innovations are e = L⁻¹(y − μ).

    A target with covariances k is estimated as μ + (L⁻¹k)ᵀe. Dropping the entries of later readings leaves
    a Kalman filter's estimate at the target's step, for far less work than stepping through.
    With an `adaptation` of 1, K is first scaled to the innovations, as a running filter's would be.
    """
    setting, readings, points, values, warp, causal, _ = episode
    count, noise = len(readings.time), noise_variances(process, episode)
    covariance = process.covariance(points, readings, setting)
    departures = values - process.mean(points, setting)
    own = _JITTER * covariance.diagonal().detach()
    scale = values.new_ones(())
    if adaptation:
        with torch.no_grad():
            plain = whiten(covariance[:count], noise[:count] + own, departures[:count])[0]
            scale = (plain.abs().mean() / MEAN_ABSOLUTE_NORMAL).clamp(0.1, 10) ** (2 * adaptation)
    # Dividing the noise by the scale spares a pass over K.
    innovations, weights, stds = whiten(covariance, noise[:count] / scale + own, departures[:count])
    if causal:
        weights = weights * (points.time[count:, None] >= readings.time)
    variances = scale * (process.variance(points, setting)[count:] - torch.linalg.vecdot(weights, weights))
    errors = departures[count:] - weights @ innovations
    innovations, stds = innovations / scale.sqrt(), stds * scale.sqrt()
    stretch: Any = 1.0, 1.0
    if warp is not None:
        missed = torch.nn.functional.pad(errors.detach(), (count, 0))
        secant = ((episode.original(values) - episode.original(values - missed)) / missed)[count:]
        flattening = warp.flattening(episode.raw_values())[count:]
        stretch = secant.nan_to_num(1, 1, 1).clamp_min(1), 1 / flattening.to(noise)
    return Evaluation(
        innovations=innovations,
        innovation_stds=stds,
        log_likelihood=-(innovations.square() + math.log(2 * math.pi)).sum() / 2 - stds.log().sum(),
        errors=errors,
        variances=variances.clamp_min(_JITTER),
        noise=noise[count:],
        stretch=stretch,
        variable=None if points.nodes.variable is None else points.nodes.variable[points.node[count:]],
    )


def calibrate(
    process: FieldProcess,
    episodes: Iterator[Episode],
    steps: int,
    prior_means: list[Tensor],
    prior_weight: float,
) -> None:
    """Adam on one episode a step, with a Gaussian prior on the hyperparameters."""
    pairs = zip(process.parameters(), prior_means, strict=True)
    parameters, starts = zip(*((p, start) for p, start in pairs if p.requires_grad), strict=True)
    # All in one vector, since Adam would spend its time looping over dozens of tiny tensors.
    start, vector = parameters_to_vector(starts), parameters_to_vector(parameters).detach()
    mean, square, taken = torch.zeros_like(vector), torch.zeros_like(vector), 0
    errors: list[float] = []
    for step, episode in zip(if_slow(range(steps), "Calibrating"), episodes, strict=False):
        with torch.enable_grad():
            evaluation = evaluate(process, episode, _ADAPTATION * episode.causal)
            gradients = torch.autograd.grad(evaluation.loss, parameters, materialize_grads=True)
        gradient = torch.cat([each.flatten() for each in gradients])
        size = float(gradient.norm())
        if not math.isfinite(size):
            continue
        weight = 1 / max(size, 1)
        if len(evaluation.errors):  # The logarithm weights episodes equally, but large errors dominate.
            errors.append(float(evaluation.mse.detach()) * episode.setting.unit**2 + 1e-300)
            weight *= min(3, errors[-1] / fmean(errors))
        gradient, taken = weight * gradient + 2 * prior_weight * (vector - start), taken + 1
        mean, square = gradient.lerp(mean, _BETAS[0]), gradient.square().lerp(square, _BETAS[1])
        rate = _RATE * min(1, 2 * (1 - step / steps)) / (1 - _BETAS[0] ** taken)
        vector = vector - rate * mean / ((square / (1 - _BETAS[1] ** taken)).sqrt() + 1e-8)
        for parameter, part in zip(parameters, vector.split([p.numel() for p in parameters]), strict=True):
            parameter.detach().copy_(part.view_as(parameter))
