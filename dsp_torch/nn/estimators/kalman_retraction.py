"""How the tracker's belief is mended when readings that it has used turn out to be bad."""

from dataclasses import replace

import torch
from torch import Tensor

from dsp_torch._tree import map_tensors
from dsp_torch.nn.estimators.kalman_belief import KalmanBelief
from dsp_torch.statespace import Measurements
from dsp_torch.statespace.inference import kalman
from dsp_torch.statespace.inference.faults import Verdict
from dsp_torch.statespace.inference.posterior import Posterior
from dsp_torch.statespace.inference.retraction import Influence, Retractable, UsedReadings, among

_LOST = 0.5  # An estimate this many times the trusted range's width outside it has not been mended.


def stuck_and_influence(
    belief: KalmanBelief, sensor: Tensor, values: Tensor, verdict: Verdict
) -> tuple[Tensor, Influence | None]:
    """Which new readings come from a stuck sensor, and the influence of doubtful earlier ones."""
    recent, state = belief.retractable, belief.posterior.state
    if recent is not None and recent.time != state.time:
        recent = None  # The posterior has moved on without it.
    stuck, repeated = verdict.stuck, None
    if verdict.repeated.any():
        if recent is not None:
            last = recent.latest
            repeated = last.among(sensor, values, verdict.repeated)
            # A surprise and then an exact repeat of it are too much for chance.
            again = among(sensor, values, last.sensor, last.value, last.surprising & repeated)
            stuck = stuck | (again & verdict.rarely_repeated)
        stuck = stuck | among(sensor, values, sensor, values, stuck)  # It may stick within one step.
    if recent is None:
        return stuck, None
    return stuck, recent.influence(repeated, state, belief.observed_prior, verdict.plausible)


def as_used(
    belief: KalmanBelief,
    forecast: Posterior,
    log: Measurements,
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


def without_side_effects(belief: KalmanBelief, retracted: UsedReadings, latest: Measurements) -> KalmanBelief:
    """Undo what readings did outside the posterior: to the variance scale, the detector and the buffer."""
    outliers, detector = retracted.surprising & ~retracted.value.isnan(), belief.detector
    over = detector.beyond(retracted.value, 0, points=retracted.node).any(-1)
    over = over & ~detector.beyond(latest.value, 0, points=latest.node).any(-1)
    return replace(
        belief,
        variance_scale=belief.variance_scale.minimum(retracted.scale.where(outliers, torch.inf).amin(-1)),
        detector=detector.without_excursion(over),
        buffer=belief.buffer and belief.buffer.without(retracted.time, retracted.node, retracted.value),
    )


def recovered(
    belief: KalmanBelief, diverged: Tensor, nodes: Tensor, values: Tensor, noise: Tensor
) -> KalmanBelief:
    """Restart the runs in the mask `diverged` from this step's readings, unless retraction mended them.

    Retraction fails if the fault lasted, reached the per-node detail, or hid the field in rounding errors.
    """
    detector, buffer = belief.detector.without_excursion(diverged), belief.buffer
    if buffer is not None:
        buffer = buffer.masked(
            diverged[..., None] & detector.beyond(buffer.log.value, points=buffer.log.node)
        )
    belief = replace(belief, detector=detector, buffer=buffer)
    everywhere = torch.arange(belief.estimate.shape[-1], device=nodes.device).expand_as(belief.estimate)
    lost = diverged & detector.beyond(belief.estimate, _LOST, points=everywhere).any(-1)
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
