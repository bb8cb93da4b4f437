"""One step of the tracker's filter."""

from dataclasses import replace

import torch
from torch import Tensor

from dsp_torch._linalg import at_least_single, plus_product, rows_at, times
from dsp_torch._tree import map_tensors
from dsp_torch.nn.estimators.kalman_belief import KalmanBelief
from dsp_torch.nn.estimators.kalman_retraction import (
    as_used,
    recovered,
    stuck_and_influence,
    without_side_effects,
)
from dsp_torch.nn.estimators.kalman_sensors import updated_sensor_errors
from dsp_torch.nn.readings import Readings
from dsp_torch.statespace import Measurements
from dsp_torch.statespace.inference import kalman, outages
from dsp_torch.statespace.inference.posterior import Posterior, noise_of
from dsp_torch.statespace.inference.retraction import Retractable
from dsp_torch.statespace.inference.sensor_errors import SensorErrors

_SPARE_NUMBERS = 1000


def updated(belief: KalmanBelief, readings: Readings) -> KalmanBelief:
    """Predict one step, condition on the sound readings, and retract any earlier ones that prove bad."""
    earlier, belief = belief, belief.given(readings.covariates)
    log, sensor, errors = _as_log(belief, readings)
    time, nodes, values = belief.time + 1, log.node, log.value
    posterior, covariance = belief.predicted()
    corrected = log if errors is None else errors.corrected(log)
    warped = corrected.warped(belief.warp)
    noise = belief.reading_noise(nodes, noise_of(warped, belief.prior))

    forecast, std, variance = _predicted_readings(belief, posterior, covariance, warped, noise)
    expected = forecast if corrected is log else forecast + (values - corrected.value).detach().nan_to_num()
    detector, verdict = belief.detector.update(values.detach(), sensor, expected, std)
    if verdict.widening is not None:
        noise = noise + verdict.widening * variance
    stuck, influence = stuck_and_influence(earlier, sensor, values.detach(), verdict)
    left_out = detector.suspect | stuck
    trusted = warped.value.masked_fill(left_out, torch.nan)
    log = replace(log, value=values.detach().masked_fill(left_out, torch.nan))
    used = as_used(belief, posterior, log, sensor, trusted, noise, verdict.surprising & ~left_out)

    is_copy, before = belief.steps_to_next > 0, belief.posterior.state.time
    posterior, update = posterior.condition(belief.observed_prior, nodes, trusted, noise, is_copy)
    explained = kalman.to_field(update.gain.mT, belief.prior.at(time)[1])
    covariance = plus_product(covariance, explained, explained.mT, -1)
    if errors is not None and len(errors.sensor):
        columns = errors.columns(log.with_sensors(), forecast, belief.warp)
        # A step that surprises all the sensors says little against any one of them.
        scale = belief.variance_scale.maximum(update.innovations.detach().square().mean())
        errors, state = updated_sensor_errors(
            belief, errors, columns, used, posterior.state, time - before, scale
        )
        posterior = replace(posterior, state=state)
    belief = belief.adapted(update, (~trusted.isnan()).sum(-1))
    buffer = belief.buffer and belief.buffer.appended(map_tensors(Tensor.detach, log), readings.covariates)
    failures = outages.failure_counts(belief.failures, nodes, trusted.isnan(), belief.estimate)
    belief = replace(belief, detector=detector, buffer=buffer, failures=failures, sensor_errors=errors)

    if influence is not None:
        influence = influence.after(update, belief.observed_prior, before, time)
        bad = influence.readings.among(sensor, values, stuck)
        state, left, gone = influence.retracted(posterior.state, bad)
        if gone.any():
            belief = without_side_effects(belief, influence.readings.only(gone), log)
            posterior = replace(posterior, state=state)
            covariance = kalman.field_covariance(state, belief.prior, time)
        influence = left.recent(time)
    belief = replace(belief, retractable=Retractable(time, used, influence))
    belief = belief.with_posterior(posterior, covariance)
    if verdict.diverged.any():
        return recovered(belief, verdict.diverged, nodes, trusted, noise)
    return belief


def anticipated(belief: KalmanBelief, nodes: Tensor, observed: Tensor) -> KalmanBelief:
    """The belief one step on, if the `observed` ones of `nodes` read exactly their predicted values."""
    posterior, covariance = belief.predicted()
    blank = torch.full_like(nodes, torch.nan, dtype=belief.estimate.dtype)
    noise = belief.expected_noise(nodes)
    unwarped, log = replace(belief, warp=None), Measurements(nodes, nodes, blank, blank)
    expected = _predicted_readings(unwarped, posterior, covariance, log, noise)[0].where(observed, blank)
    posterior, _ = posterior.condition(belief.observed_prior, nodes, expected, noise)
    covariance = kalman.field_covariance(posterior.state, belief.prior, belief.time + 1)
    return belief.with_posterior(posterior, covariance)


def _as_log(belief: KalmanBelief, readings: Readings) -> tuple[Measurements, Tensor, SensorErrors | None]:
    """The readings, a number for each one's sensor and variable, and a single run's sensor errors."""
    nodes, values, variables = readings.nodes, at_least_single(readings.values), belief.prior.variables
    noise = (
        torch.full_like(values, torch.nan)
        if readings.noise_std is None
        else readings.noise_std.to(values) ** 2
    )
    sensor, errors = readings.sensor, belief.sensor_errors if nodes.ndim == 1 else None
    if sensor is None:
        sensor = torch.arange(nodes.shape[-1], device=nodes.device).expand_as(nodes) // variables
    is_named = readings.identified and nodes.ndim == 1 and (readings.sensor is not None or errors is not None)
    if is_named and errors is not None:
        errors = errors.including(sensor)
    covariates = None if readings.covariates is None else rows_at(readings.covariates, nodes // variables).mT
    time = torch.full_like(nodes, belief.time + 1)
    log = Measurements(time, nodes, values, noise, sensor if is_named else None, covariates)
    if (unknown := sensor < 0).any():  # Each gets a spare number, so that the known ones are still checked.
        sensor = sensor.where(~unknown, sensor.max() + 1 + unknown.cumsum(-1) // variables % _SPARE_NUMBERS)
    return log, sensor if variables == 1 else sensor * variables + nodes % variables, errors


@torch.no_grad()
def _predicted_readings(
    belief: KalmanBelief, forecast: Posterior, covariance: Tensor, log: Measurements, noise: Tensor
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
    warp = belief.warp.at(log.node)
    expected, least = warp.inverse(mean), 1 / warp.slope(warp.floor)
    stretch = (warp.inverse(log.value) - expected) / (log.value - mean)
    return expected, std * stretch.nan_to_num(0, 0, 0).maximum(least), variance
