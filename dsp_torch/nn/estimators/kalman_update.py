"""One step of the tracker's filter."""

from dataclasses import replace

import torch
from torch import Tensor

from dsp_torch._linalg import at_least_single, plus_product, times
from dsp_torch._tree import map_tensors
from dsp_torch.nn.estimators.kalman_belief import KalmanBelief
from dsp_torch.nn.readings import Readings
from dsp_torch.statespace import Log
from dsp_torch.statespace.inference import kalman
from dsp_torch.statespace.inference.adaptation import adapted_scale
from dsp_torch.statespace.inference.posterior import Posterior, noise_of


def updated(belief: KalmanBelief, readings: Readings) -> KalmanBelief:
    """Predict one step, leave out any faulty readings, and condition on the others."""
    time, nodes, values = belief.time + 1, readings.nodes, at_least_single(readings.values)
    posterior, covariance = belief.predicted()
    std, sensor = readings.noise_std, readings.sensor
    own_noise = torch.full_like(values, torch.nan) if std is None else std.to(values) ** 2
    log = Log(torch.full_like(nodes, time), nodes, values, own_noise)
    warped = log.warped(belief.warp)
    noise = belief.reading_noise(nodes, noise_of(warped.noise_variance, belief.prior))

    if sensor is None:
        sensor = torch.arange(len(log), device=nodes.device).expand_as(nodes)
    prediction = _predicted_readings(belief, posterior, covariance, warped, noise)
    detector = belief.detector.update(values.detach(), sensor, *prediction)
    trusted = warped.value.masked_fill(detector.suspect, torch.nan)
    log = replace(log, value=values.detach().masked_fill(detector.suspect, torch.nan))

    is_copy = belief.steps_to_next > 0
    posterior, update = posterior.condition(belief.observed_prior, nodes, trusted, noise, is_copy)
    explained = kalman.to_field(update.gain.mT, belief.prior.at(time)[1])
    covariance = plus_product(covariance, explained, explained.mT, -1)
    scale = adapted_scale(belief.variance_scale, update.innovations, (~trusted.isnan()).sum(-1))
    buffer = belief.buffer and belief.buffer.appended(map_tensors(Tensor.detach, log))
    belief = replace(belief, variance_scale=scale, detector=detector, buffer=buffer)
    return belief.with_posterior(posterior, covariance)


def anticipated(belief: KalmanBelief, nodes: Tensor, observed: Tensor) -> KalmanBelief:
    """The belief one step on, if the `observed` ones of `nodes` read exactly their predicted values."""
    posterior, covariance = belief.predicted()
    blank = torch.full_like(nodes, torch.nan, dtype=belief.estimate.dtype)
    noise = belief.expected_noise(nodes)
    unwarped, log = replace(belief, warp=None), Log(nodes, nodes, blank, blank)
    expected = _predicted_readings(unwarped, posterior, covariance, log, noise)[0].where(observed, blank)
    posterior, _ = posterior.condition(belief.observed_prior, nodes, expected, noise)
    covariance = kalman.field_covariance(posterior.state, belief.prior, belief.time + 1)
    return belief.with_posterior(posterior, covariance)


@torch.no_grad()
def _predicted_readings(
    belief: KalmanBelief, forecast: Posterior, covariance: Tensor, log: Log, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """The predicted mean of each reading, and its standard deviation."""
    prior, rows, state = belief.observed_prior, belief.rows_at(log.node), forecast.state
    mean = prior.mean.gather(-1, log.node) + times(rows, kalman.field_mean(state, prior))
    variance = noise + kalman.quadratic_forms(rows, covariance)
    if prior.detail is not None and forecast.detail is not None:
        detail_mean, detail_variance = forecast.detail.at(log.node)
        mean, variance = mean + detail_mean, variance + detail_variance
    mean, std = mean.to(log.value), (variance * belief.variance_scale[..., None]).sqrt().to(log.value)
    if belief.warp is None:
        return mean, std
    # The std is scaled by the secant of the warp, so that a reading has the same z-score on both scales.
    expected = belief.warp.inverse(mean)
    stretch = (belief.warp.inverse(log.value) - expected) / (log.value - mean)
    return expected, std * stretch.nan_to_num(1).clamp_min(1)
