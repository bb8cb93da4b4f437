"""From a fitted model to the initial `KalmanBelief`."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from dsp_torch._linalg import on_device
from dsp_torch.nn.estimators.kalman_belief import KalmanBelief, Sensed
from dsp_torch.nn.sensing.cheb_filter import ChebFilter
from dsp_torch.statespace import Fit, Measurements, Prior
from dsp_torch.statespace.inference import kalman
from dsp_torch.statespace.inference.adaptation import ChangeMonitor
from dsp_torch.statespace.inference.posterior import Posterior
from dsp_torch.statespace.inference.variable_faults import detector_after

_PROBES = 64


def initial_belief(
    prior: Prior,
    fitted: Fit,
    trusted: Measurements,
    recent: Measurements,
    time: int,
    sensing: ChebFilter,
) -> KalmanBelief:
    """A single run's belief at step `time`, after filtering the `recent` part of the `trusted` readings."""
    posterior = Posterior.filtered(prior, fitted.corrected(recent).warped(fitted.warp), time)
    return KalmanBelief(
        estimate=prior.mean,
        prior=prior,
        sensed=None if sensing.is_identity else _sensed(prior, sensing),
        node_moments=_node_moments(trusted.warped(fitted.warp), prior).detach(),
        posterior=posterior,
        time=time,
        covariance=prior.inflation_covariance,
        predicted_covariance=prior.inflation_covariance,
        variance_scale=torch.full_like(prior.frequency, fitted.diagnostics.scale),
        std_factor=torch.full_like(prior.frequency, fitted.diagnostics.std_factor),
        detector=detector_after(trusted, prior.variables, fitted.diagnostics.max_innovation),
        buffer=None,
        warp=fitted.warp,
        change=ChangeMonitor.initial(fitted.error_variance, prior.inflation_covariance.detach()),
        sensor_errors=fitted.sensor_errors,
    ).with_posterior(posterior, kalman.field_covariance(posterior.state, prior, time))


def _node_moments(log: Measurements, prior: Prior) -> Tensor:
    """Each node's std, mean sign and skewness. One that was read once or never gets the prior's std."""
    blank = torch.zeros_like(prior.mean)
    count = blank.index_add(0, log.node, blank.new_ones(()).expand(len(log)))

    def average(values: Tensor) -> Tensor:
        return blank.index_add(0, log.node, values) / count.clamp_min(1)

    departures = log.value - average(log.value)[log.node]
    usual = prior.covariances.diagonal(0, -2, -1).sum() / len(blank)
    spread = (average(departures.square()).where(count > 1, usual.to(blank)) + prior.noise_variance).sqrt()
    return torch.stack(
        [spread, average(departures.sign()), average((departures / spread[log.node]) ** 3)], -1
    )


def _sensed(prior: Prior, sensing: ChebFilter) -> Sensed:
    ones = torch.ones_like(prior.mean)
    detail = 0 * ones if prior.detail is None else _sensed_variance(prior.detail.variance.sum(0), sensing)
    seen = replace(prior, mean=sensing(prior.mean), basis=sensing(prior.basis.T).T, detail=None)
    return Sensed(seen, detail, _sensed_variance(ones, sensing).clamp_min(1e-12))


def _sensed_variance(variance: Tensor, sensing: ChebFilter) -> Tensor:
    """The diagonal of G diag(variance) Gᵀ, by Hutchinson probing.

    Nodes share a probe only at random, with random signs, and G is local, so probes rarely interfere.
    """
    if sensing.is_pointwise:
        return sensing(sensing(variance))
    rng, nodes = np.random.default_rng(0), len(variance)
    probe, sign = (on_device(draw, variance) for draw in (rng.permutation(nodes), rng.choice([-1, 1], nodes)))
    members = probe % _PROBES == torch.arange(_PROBES, device=variance.device)[:, None]
    return sensing(members * sign * variance.sqrt()).square().sum(0)
