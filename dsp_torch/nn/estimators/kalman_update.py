"""One step of the tracker's filter."""

from dataclasses import replace

import torch
from torch import Tensor

from dsp_torch._linalg import at_least_single, plus_product, times
from dsp_torch._tree import map_tensors
from dsp_torch.nn.estimators.kalman_belief import KalmanBelief
from dsp_torch.nn.estimators.kalman_retraction import as_used, doubts, forgetting, recovered
from dsp_torch.nn.readings import Readings
from dsp_torch.statespace import Log
from dsp_torch.statespace.inference import kalman, outages
from dsp_torch.statespace.inference.posterior import Posterior, noise_of
from dsp_torch.statespace.inference.retraction import Retractable


def updated(belief: KalmanBelief, readings: Readings) -> KalmanBelief:
    """Predict one step, condition on the sound readings, and retract any earlier ones that prove bad."""
    time, nodes, values = belief.time + 1, readings.nodes, at_least_single(readings.values)
    posterior, covariance = belief.predicted()
    std, sensor = readings.noise_std, readings.sensor
    own_noise = torch.full_like(values, torch.nan) if std is None else std.to(values) ** 2
    log = Log(torch.full_like(nodes, time), nodes, values, own_noise)
    warped = log.warped(belief.warp)
    noise = belief.reading_noise(nodes, noise_of(warped.noise_variance, belief.prior))

    if sensor is None:
        sensor = torch.arange(len(log), device=nodes.device).expand_as(nodes)
    *prediction, variance = _predicted_readings(belief, posterior, covariance, warped, noise)
    detector, verdict = belief.detector.update(values.detach(), sensor, *prediction)
    if verdict.widening is not None:
        noise = noise + verdict.widening * variance
    stuck, influence = doubts(belief, sensor, log.value.detach(), verdict)
    left_out = detector.suspect | stuck
    trusted = warped.value.masked_fill(left_out, torch.nan)
    log = replace(log, value=values.detach().masked_fill(left_out, torch.nan))
    used = as_used(belief, posterior, log, sensor, trusted, noise, verdict.surprising & ~left_out)

    is_copy, before = belief.steps_to_next > 0, belief.posterior.state.time
    posterior, update = posterior.condition(belief.observed_prior, nodes, trusted, noise, is_copy)
    explained = kalman.to_field(update.gain.mT, belief.prior.at(time)[1])
    covariance = plus_product(covariance, explained, explained.mT, -1)
    belief = belief.adapted(update, (~trusted.isnan()).sum(-1))
    buffer = belief.buffer and belief.buffer.appended(map_tensors(Tensor.detach, log))
    failures = outages.counted(belief.failures, nodes, trusted.isnan(), belief.estimate)
    belief = replace(belief, detector=detector, buffer=buffer, failures=failures)

    if influence is not None:
        influence = influence.after(update, belief.observed_prior, before, time)
        bad = influence.readings.among(sensor, values, stuck)
        state, left, gone = influence.retracted(posterior.state, bad)
        if gone.any():
            belief = forgetting(belief, influence.readings.only(gone), log)
            posterior = replace(posterior, state=state)
            covariance = kalman.field_covariance(state, belief.prior, time)
        influence = left.recent(time)
    belief = replace(belief, retractable=Retractable(time, used, influence))
    belief = belief.with_posterior(posterior, covariance)
    if verdict.astray.any():
        return recovered(belief, verdict.astray, nodes, trusted, noise)
    return belief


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
) -> tuple[Tensor, Tensor, Tensor]:
    """The predicted mean of each reading, its standard deviation, and its variance on the filter's scale."""
    prior, rows, state = belief.observed_prior, belief.rows_at(log.node), forecast.state
    mean = prior.mean.gather(-1, log.node) + times(rows, kalman.field_mean(state, prior))
    variance = noise + kalman.quadratic_forms(rows, covariance)
    if prior.detail is not None and forecast.detail is not None:
        detail_mean, detail_variance = forecast.detail.at(log.node)
        mean, variance = mean + detail_mean, variance + detail_variance
    mean, std = mean.to(log.value), (variance * belief.variance_scale[..., None]).sqrt().to(log.value)
    if belief.warp is None:
        return mean, std, variance
    # The std is scaled by the secant of the warp, so that a reading has the same z-score on both scales.
    expected = belief.warp.inverse(mean)
    stretch = (belief.warp.inverse(log.value) - expected) / (log.value - mean)
    return expected, std * stretch.nan_to_num(1).clamp_min(1), variance
