"""Fits a `FieldProcess`'s hyperparameters to episodes cut from a history."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from dsp_torch._linalg import identity_like
from dsp_torch._progress import if_slow
from dsp_torch.statespace.dynamics import Points
from dsp_torch.statespace.process import FieldProcess, Setting

_RATE = 0.15
_READINGS_WEIGHT, _TARGETS_WEIGHT = 0.2, 0.4
_JITTER = 1e-5  # Of a reading's variance: calibration runs in float32.


class Episode(NamedTuple):
    """Readings in order of time, and perhaps further values to be estimated from those up to their step.

    Attributes:
        setting: What the process takes as given.
        readings: Where and when the field was read.
        points: The same points first, and then the targets.
        values: At `points`, in the setting's units.
    """

    setting: Setting
    readings: Points
    points: Points
    values: Tensor


class Outcome(NamedTuple):
    """How the process did on an episode.

    Attributes:
        innovations: Each reading's error given the earlier ones, over its standard deviation.
        log_likelihood: Of all the readings.
        errors: At the targets.
        variances: What the process expected of those errors, noise included.
    """

    innovations: Tensor
    log_likelihood: Tensor
    errors: Tensor
    variances: Tensor

    @property
    def loss(self) -> Tensor:
        """The readings' negative log-likelihood; with targets, mainly the log of their squared error."""
        readings = -2 * self.log_likelihood / len(self.innovations)
        if not len(self.errors):
            return readings
        squared = self.errors.square()
        targets = (squared / self.variances + self.variances.log()).mean()
        return (squared.mean() + 1e-9).log() + _READINGS_WEIGHT * readings + _TARGETS_WEIGHT * targets


def evaluate(process: FieldProcess, episode: Episode) -> Outcome:
    """Gaussian process regression. With K + σ²I = LLᵀ, the innovations are e = L⁻¹(y − μ).

    A target with covariances k is estimated as μ + (L⁻¹k)ᵀe. Dropping the entries of later readings leaves
    what a Kalman filter would say at the target's step, for far less work than stepping through.
    """
    setting, readings, points, values = episode
    count, noise = len(readings.time), process.noise_variance(setting)
    covariance, departures = (
        process.covariance(points, readings, setting),
        values - process.mean(points, setting),
    )
    gram = covariance[:count]
    root = torch.linalg.cholesky_ex(
        gram + (noise + _JITTER * gram.diagonal().detach()) * identity_like(gram)
    )[0]
    solved = torch.linalg.solve_triangular(
        root, torch.cat([departures[None, :count], covariance[count:]]).T, upper=False
    )
    innovations, weights = solved[:, 0], solved[:, 1:] * (readings.time[:, None] <= points.time[count:])
    variances = process.variance(points, setting)[count:] - weights.square().sum(0)
    return Outcome(
        innovations=innovations,
        log_likelihood=-(innovations.square() + math.log(2 * math.pi)).sum() / 2
        - root.diagonal().log().sum(),
        errors=departures[count:] - innovations @ weights,
        variances=variances.clamp_min(_JITTER) + noise,
    )


def calibrate(
    process: FieldProcess, episodes: Iterator[Episode], steps: int, usual: Tensor, pull: float
) -> None:
    """Adam on one episode a step, with a Gaussian prior of strength `pull` around the `usual` values."""
    pairs = zip(process.parameters(), usual.split([p.numel() for p in process.parameters()]), strict=True)
    parameters, starts = zip(*((p, start.view_as(p)) for p, start in pairs if p.requires_grad), strict=True)
    optimiser = torch.optim.Adam(parameters, _RATE, betas=(0.8, 0.99), foreach=True)
    for step, episode in zip(if_slow(range(steps), "Calibrating"), episodes, strict=False):
        with torch.enable_grad():
            gradients = torch.autograd.grad(
                evaluate(process, episode).loss, parameters, materialize_grads=True
            )
        if torch.nn.utils.get_total_norm(gradients).isfinite():
            for parameter, start, gradient in zip(parameters, starts, gradients, strict=True):
                parameter.grad = gradient + 2 * pull * (parameter.detach() - start)
            torch.nn.utils.clip_grad_norm_(parameters, 1.0)
            optimiser.param_groups[0]["lr"] = _RATE * min(1, 2 * (1 - step / steps))
            optimiser.step()
    optimiser.zero_grad()
