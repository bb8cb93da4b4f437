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
from dsp_torch.statespace.inference.posterior import Posterior, noise_of
from dsp_torch.statespace.inference.retraction import Retractable, UsedReadings

_LOST = 0.5  # In widths of the trusted range, outside it.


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
    prediction = _predicted_readings(belief, posterior, covariance, warped, noise)
    detector, verdict = belief.detector.update(values.detach(), sensor, *prediction)
    left_out, any_repeated = detector.suspect, bool(verdict.repeated.any())
    if any_repeated:  # A sensor may stick within one step.
        left_out = left_out | _among(sensor, log.value, sensor, log.value, verdict.stuck)
    trusted = warped.value.masked_fill(left_out, torch.nan)
    log = replace(log, value=values.detach().masked_fill(left_out, torch.nan))
    used = _used(belief, posterior, log, sensor, trusted, noise, verdict.surprising)

    influence, recent = None, belief.retractable
    if recent is not None and recent.time == belief.posterior.state.time:
        repeated = torch.zeros_like(recent.latest.surprising)
        if any_repeated:
            repeated = _among(recent.latest.sensor, recent.latest.value, sensor, values, verdict.repeated)
        influence = recent.influence(repeated, belief.posterior.state, belief.observed_prior)

    is_copy, before = belief.steps_to_next > 0, belief.posterior.state.time
    posterior, update = posterior.condition(belief.observed_prior, nodes, trusted, noise, is_copy)
    explained = kalman.to_field(update.gain.mT, belief.prior.at(time)[1])
    covariance = plus_product(covariance, explained, explained.mT, -1)
    belief = belief.adapted(update, (~trusted.isnan()).sum(-1))
    buffer = belief.buffer and belief.buffer.appended(map_tensors(Tensor.detach, log))
    belief = replace(belief, detector=detector, buffer=buffer)

    if influence is not None:
        influence = influence.after(update, belief.observed_prior, before, time)
        stuck = _among(influence.readings.sensor, influence.readings.value, sensor, values, verdict.stuck)
        state, left, gone = influence.retracted(posterior.state, stuck)
        if state is not posterior.state:
            belief, posterior = (
                _forgetting(belief, influence.readings.only(gone), log),
                replace(posterior, state=state),
            )
            covariance = kalman.field_covariance(state, belief.prior, time)
        influence = left.recent(time)
    belief = replace(belief, retractable=Retractable(time, used, influence))
    belief = belief.with_posterior(posterior, covariance)
    if verdict.astray.any():
        return _recovered(belief, verdict.astray, nodes, trusted, noise)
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


def _used(
    belief: KalmanBelief,
    forecast: Posterior,
    log: Log,
    sensor: Tensor,
    warped: Tensor,
    noise: Tensor,
    surprising: Tensor,
) -> UsedReadings:
    """The step's readings as the hidden state sees them, which is with the detail as noise."""
    prior = belief.observed_prior
    departure = warped.nan_to_num() - prior.mean.gather(-1, log.node)
    if prior.detail is not None and forecast.detail is not None:
        mean, variance = forecast.detail.at(log.node)
        departure, noise = departure - mean, noise + variance
    scale = belief.variance_scale[..., None].expand(log.node.shape)
    # The caller may reuse the tensors that it passed in.
    node, sensor = log.node.clone(), sensor.clone()
    return UsedReadings(log.time, node, sensor, log.value, departure, noise, scale, surprising)


def _among(sensor: Tensor, value: Tensor, sensors: Tensor, values: Tensor, chosen: Tensor) -> Tensor:
    """Whether each reading's `sensor` gave the same `value` in one of the `chosen` of other readings."""
    if not chosen.any():
        return torch.zeros_like(sensor, dtype=torch.bool)
    # One value for each sensor is kept, so that the cost is linear in the number of readings.
    spare = int(torch.cat([sensor, sensors], -1).max()) + 1
    table = values.new_full((*values.shape[:-1], spare + 1), torch.nan)
    table.scatter_reduce_(-1, sensors.where(chosen, spare), values.detach(), "amax", include_self=False)
    return table.gather(-1, sensor) == value


def _forgetting(belief: KalmanBelief, retracted: UsedReadings, latest: Log) -> KalmanBelief:
    """Undo what readings did outside the posterior: to the variance scale, the detector and the buffer."""
    wild, detector = retracted.surprising & ~retracted.value.isnan(), belief.detector
    over = detector.beyond(retracted.value, 0).any(-1) & ~detector.beyond(latest.value, 0).any(-1)
    return replace(
        belief,
        variance_scale=belief.variance_scale.minimum(retracted.scale.where(wild, torch.inf).amin(-1)),
        detector=detector.without_excursion(over),
        buffer=belief.buffer and belief.buffer.without(retracted.time, retracted.node, retracted.value),
    )


def _recovered(
    belief: KalmanBelief, astray: Tensor, nodes: Tensor, values: Tensor, noise: Tensor
) -> KalmanBelief:
    """Start the runs that went `astray` afresh from this step's readings, unless retraction mended them.

    It cannot if the glitch lasted, reached the detail, or was so large that the field was lost in rounding.
    """
    detector, buffer = belief.detector.without_excursion(astray), belief.buffer
    if buffer is not None:
        buffer = buffer.masked(astray[..., None] & detector.beyond(buffer.log.value))
    belief = replace(belief, detector=detector, buffer=buffer)
    lost = astray & detector.beyond(belief.estimate, _LOST).any(-1)
    if not lost.any():
        return belief

    def chosen(new: Tensor, old: Tensor) -> Tensor:
        return new.where(lost.view(lost.shape + (1,) * (old.ndim - lost.ndim)), old)

    fresh = Posterior.stationary(belief.prior, belief.time)
    fresh, _ = fresh.condition(belief.observed_prior, nodes, values, noise)
    posterior, recent = map_tensors(chosen, fresh, belief.posterior), belief.retractable
    assert recent is not None
    if (doubtful := recent.doubtful) is not None:
        doubtful = replace(doubtful, readings=doubtful.readings.only(~lost[..., None]))
    belief = replace(
        belief,
        variance_scale=chosen(belief.variance_scale.clamp_max(1), belief.variance_scale),
        retractable=Retractable(recent.time, recent.latest.only(~lost[..., None]), doubtful),
    )
    return belief.with_posterior(
        posterior, kalman.field_covariance(posterior.state, belief.prior, belief.time)
    )
