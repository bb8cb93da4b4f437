"""The tracker's estimator: a Kalman filter on a model calibrated from the history."""

from contextlib import nullcontext
from dataclasses import fields, replace

import numpy as np
import torch
from torch import Tensor

from dsp_torch._checks import as_tensor, real_number, whole_number
from dsp_torch.nn._gaps import fill_history
from dsp_torch.nn._linalg import identity_like, precise, times
from dsp_torch.nn.cheb_filter import ChebFilter
from dsp_torch.nn.interfaces import Estimator
from dsp_torch.nn.kalman_belief import Gaussian, KalmanBelief
from dsp_torch.prior import Prior, fit_prior
from dsp_torch.prior.sites import Sites

_WARM_UP_SNAPSHOTS = 12
_PROBES = 64
_ADAPTATION = 0.01  # The share of the scale that one reading replaces.
_LARGEST_SURPRISE = 8.0
# A standard normal gives 0.80, but sensors seek out the nodes that are hardest to predict.
_USUAL_INNOVATION = 0.84


class KalmanEstimator(Estimator[KalmanBelief]):
    """Tracks a field as its mean and cycle plus a fast, a medium and a slow part (see `Prior`).

    `start` calibrates each run on its own history, on the CPU. The calibrated model is a constant to
    autograd; gradients reach the readings, the sensing filter and the history's last snapshots.

    Args:
        sensors: How many sensors to calibrate for.
        noise_std: Of the noise in the history and the readings. Estimated from the history by default.
        rank: How many spatial patterns are tracked, at most 512. By default all on a graph of up to
            256 nodes, falling to 64 on the largest.
        calibration_steps: Gradient steps on the history. With 0 the model keeps its initial knobs and
            has no cycle.
    """

    def __init__(
        self,
        sensors: int,
        noise_std: float | None = None,
        rank: int | None = None,
        calibration_steps: int = 100,
    ) -> None:
        super().__init__()
        self.sensors = whole_number("sensors", sensors, 1)
        self.noise_std = None if noise_std is None else real_number("noise_std", noise_std)
        self.rank = None if rank is None else whole_number("rank", rank, 2)
        self.calibration_steps = whole_number("calibration_steps", calibration_steps, 0)

    def start(self, history: Tensor, sensing: ChebFilter) -> KalmanBelief:
        if history.shape[-2] < 2:
            raise ValueError("the history has 1 snapshot, but it takes 2 to see how the field varies")
        history = fill_history(history, sensing.graph)
        prior = self._calibrate(history, sensing)
        sensed = replace(
            prior,
            mean=sensing(prior.mean),
            basis=sensing(prior.basis.mT).mT,
            residual_variance=_sensed_variance(prior.residual_variance, sensing),
        )
        noise_gain = _sensed_variance(history.new_ones(history.shape[-1]), sensing).clamp_min(1e-12)
        state = _warmed_up(prior, history)
        forecast = state.advance(prior)
        return KalmanBelief(
            estimate=_field(prior, state),
            prior=prior,
            sensed=sensed,
            noise_gain=noise_gain.expand(prior.mean.shape),
            climate=_climate(history.detach(), prior),
            forecast=forecast,
            prospect=forecast.field_covariance,
            uncertainty=state.field_covariance,
            scale=torch.ones_like(prior.frequency),
        )

    def forward(self, belief: KalmanBelief, positions: Tensor, readings: Tensor) -> KalmanBelief:
        heard = ~readings.isnan()
        departures = precise(readings.nan_to_num()) - belief.sensed.mean.gather(-1, positions)
        state, innovations = belief.forecast.condition(
            belief.rows_at(positions) * heard[..., None], departures * heard, belief.noise_at(positions)
        )
        scale = _adapted(belief.scale, innovations, heard)
        # Readings wilder than the history foretold hint at shapes that it never showed.
        forecast = state.advance(belief.prior, doubt=(1 - 1 / scale).clamp_min(0))
        return replace(
            belief,
            estimate=_field(belief.prior, state),
            forecast=forecast,
            prospect=forecast.field_covariance,
            uncertainty=state.field_covariance,
            scale=scale,
        )

    def _calibrate(self, history: Tensor, sensing: ChebFilter) -> Prior:
        nodes = history.shape[-1]
        # Writing the standard deviation costs N R² a step, so larger graphs get fewer patterns.
        rank = self.rank or int(np.clip(4096 / nodes ** (1 / 3), np.clip(self.sensors, 64, 256), 256))
        # A device context slows every operation, so it is entered only if there is one to undo.
        on_cpu = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
        with torch.inference_mode(False), torch.no_grad(), on_cpu:
            sites = Sites(sensing.graph)
            priors = [
                fit_prior(run, sites, self.sensors, self.noise_std, rank, self.calibration_steps)
                for run in history.detach().cpu().reshape(-1, *history.shape[-2:])
            ]

        def stacked(name: str) -> Tensor:
            each = [getattr(prior, name) for prior in priors]
            values = (torch.stack(each) if each[1:] else each[0]).reshape(
                (*history.shape[:-2], *each[0].shape)
            )
            per_node = name in ("mean", "basis", "residual_variance")
            return values.to(history if per_node else precise(history.new_empty(0)))

        return Prior(*(stacked(field.name) for field in fields(Prior)))


def _field(prior: Prior, state: Gaussian) -> Tensor:
    return prior.mean + times(prior.basis, state.field_mean.to(prior.basis.dtype))


def _climate(history: Tensor, prior: Prior) -> Tensor:
    departures = history - history.mean(-2, keepdim=True)
    spread = (departures.square().mean(-2) + prior.noise_variance[..., None].to(history.dtype)).sqrt()
    lean = departures.sign().mean(-2)
    skewness = departures.div_(spread[..., None, :]).pow_(3).mean(-2)
    return torch.stack([spread, lean, skewness], -1)


def _warmed_up(prior: Prior, history: Tensor) -> Gaussian:
    """The hidden state at the history's end, having seen its last snapshots in full."""
    recent = history[..., -_WARM_UP_SNAPSHOTS:, :]
    coordinates = precise((recent - prior.mean[..., None, :]) @ prior.basis)
    noise = (prior.noise_variance + prior.residual_variance.mean(-1))[..., None].expand_as(
        coordinates[..., 0, :]
    )
    rows = identity_like(coordinates).expand(*noise.shape, -1)
    state = Gaussian.stationary(prior, history.shape[-2] - recent.shape[-2] - 1)
    for values in coordinates.unbind(-2):
        state, _ = state.advance(prior).condition(rows, values, noise)
    return state


def _adapted(scale: Tensor, innovations: Tensor, heard: Tensor) -> Tensor:
    """Move the scale towards the innovations' size. Absolute values resist real errors' heavy tails."""
    surprise = (innovations.abs() / (_USUAL_INNOVATION * scale.sqrt()[..., None])).clamp_max(
        _LARGEST_SURPRISE
    )
    count = heard.sum(-1).to(scale.dtype)
    share = 1 - (1 - _ADAPTATION) ** count
    return (scale * (1 - share + share * surprise.sum(-1) / count.clamp_min(1)) ** 2).clamp(0.05, 1e6)


def _sensed_variance(variance: Tensor, sensing: ChebFilter) -> Tensor:
    """The diagonal of G diag(variance) Gᵀ.

    Nodes share a probe only at random, with random signs, and G is local, so probes rarely interfere.
    """
    if sensing.is_pointwise:
        return sensing(sensing(variance))
    rng, nodes = np.random.default_rng(0), variance.shape[-1]
    probe, sign = (
        as_tensor(v).to(variance.device) for v in (rng.permutation(nodes), rng.choice([-1, 1], nodes))
    )
    members = probe % _PROBES == torch.arange(_PROBES, device=variance.device)[:, None]
    return sensing(members * (sign * variance.sqrt())[..., None, :]).square().sum(-2)
