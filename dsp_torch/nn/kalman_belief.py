"""A Gaussian belief about the field, and the Kalman filter's two moves on it."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dsp_torch.nn._linalg import identity_like, precise, rows_at, times, vanishing_ridge
from dsp_torch.nn.interfaces import Belief
from dsp_torch.prior import Prior
from dsp_torch.prior.cycle import waves

_ROWS_PER_BLOCK = 8192


@dataclass(frozen=True)
class Gaussian:
    """The distribution at one step of the hidden state: R coordinates for each part, then the wander.

    Attributes:
        mean: `[..., 3R + 1]`.
        covariance: `[..., 3R + 1, 3R + 1]`.
        cycle: The usual cycle's coordinates at that step, `[..., R]`.
        time: The step's number, counted from the start of the history.
    """

    mean: Tensor
    covariance: Tensor
    cycle: Tensor
    time: int

    @classmethod
    def stationary(cls, prior: Prior, time: int) -> "Gaussian":
        """What the prior expects at any step when nothing has been read."""
        size = 3 * prior.cycle.shape[-1] + 1
        mean = prior.cycle.new_zeros(*prior.frequency.shape, size)
        covariance = _add_variation(torch.diag_embed(mean), prior, torch.ones_like(prior.persistence))
        return cls(mean, covariance, _cycle_at(prior, time), time)

    @property
    def field_mean(self) -> Tensor:
        return self.cycle + self._to_field(self.mean[..., None, :])[..., 0, :]

    @property
    def field_covariance(self) -> Tensor:
        return self._to_field(self._to_field(self.covariance).mT)

    def condition(self, rows: Tensor, values: Tensor, noise: Tensor) -> tuple["Gaussian", Tensor]:
        """Learn that `rows` `[..., K, R]` times the field gave `values`, with these noise variances.

        Also returns the innovations, whitened: standard normal if the model is right.
        """
        observation = torch.cat([rows, rows, rows, rows @ self.cycle[..., None]], -1)
        cross = observation @ self.covariance
        root = torch.linalg.cholesky(cross @ observation.mT + torch.diag_embed(noise))
        gain = torch.linalg.solve_triangular(root, cross, upper=False)
        missed = (values - times(rows, self.field_mean))[..., None]
        innovations = torch.linalg.solve_triangular(root, missed, upper=False)[..., 0]
        mean, covariance = self.mean + times(gain.mT, innovations), self.covariance - gain.mT @ gain
        return replace(self, mean=mean, covariance=covariance), innovations

    def advance(self, prior: Prior, doubt: Tensor | None = None) -> "Gaussian":
        """The forecast for the next step. The slow part also gains `doubt` `[...]` times the novelty."""
        kept = prior.persistence.repeat_interleave(self.cycle.shape[-1], -1)[..., : self.mean.shape[-1]]
        faded = (self.covariance * kept[..., None]).mul_(kept[..., None, :])
        covariance = _add_variation(faded, prior, 1 - prior.persistence**2)
        if doubt is not None:
            slow = slice(2 * self.cycle.shape[-1], -1)
            covariance[..., slow, slow].addcmul_(doubt[..., None, None], prior.novelty)
        return Gaussian(kept * self.mean, covariance, _cycle_at(prior, self.time + 1), self.time + 1)

    def _to_field(self, states: Tensor) -> Tensor:
        fast, medium, slow, wander = states.split(self.cycle.shape[-1], -1)
        return fast + medium + slow + wander * self.cycle[..., None, :]


@dataclass(frozen=True)
class KalmanBelief(Belief):
    """What `KalmanEstimator` knows.

    Attributes:
        prior: The calibrated model.
        sensed: The same model as the sensors see it: its per-node attributes have passed through G.
        noise_gain: The factor by which G scales the variance of white noise at each node, `[..., N]`.
        climate: Each node's spread, lean and skewness in the history (see `node_features`), `[..., N, 3]`.
        forecast: The hidden state at the next step.
        prospect: Its field's covariance, `[..., R, R]`.
        uncertainty: The covariance of the estimate's coordinates, `[..., R, R]`.
        scale: How much livelier than the prior the readings have been, `[...]`. It multiplies every
            variance except the noise.
    """

    prior: Prior
    sensed: Prior
    noise_gain: Tensor
    climate: Tensor
    forecast: Gaussian
    prospect: Tensor
    uncertainty: Tensor
    scale: Tensor

    @property
    def std(self) -> Tensor:
        uncertainty = self.uncertainty.to(self.estimate.dtype)
        blocks = self.prior.basis.split(_ROWS_PER_BLOCK, -2)
        variance = torch.cat([((rows @ uncertainty) * rows).sum(-1) for rows in blocks], -1)
        variance = (variance + self.prior.residual_variance) * self.scale[..., None].to(variance.dtype)
        return variance.clamp_min(torch.finfo(variance.dtype).tiny).sqrt()

    def rows_at(self, nodes: Tensor) -> Tensor:
        """How readings at `nodes` depend on the field's coordinates, `[..., M, R]`."""
        return precise(rows_at(self.sensed.basis, nodes))

    def atoms_at(self, nodes: Tensor) -> Tensor:
        covariance = self.prospect
        ridge = vanishing_ridge(covariance.norm(dim=(-2, -1), keepdim=True))
        return self.rows_at(nodes) @ torch.linalg.cholesky(covariance + ridge * identity_like(covariance))

    def noise_at(self, nodes: Tensor) -> Tensor:
        noise = (self.prior.noise_variance / self.scale)[..., None] * self.noise_gain.gather(-1, nodes)
        return noise + self.sensed.residual_variance.gather(-1, nodes)


def _cycle_at(prior: Prior, time: int) -> Tensor:
    return times(prior.cycle.mT, waves(torch.full_like(prior.frequency, time), prior.frequency))


def _add_variation(covariance: Tensor, prior: Prior, shares: Tensor) -> Tensor:
    """Add a share `[..., 4]` of each process's own covariance to its diagonal block, in place."""
    rank = prior.cycle.shape[-1]
    for part, own in enumerate([*prior.covariances.unbind(-3), prior.cycle_variance[..., None, None]]):
        block = slice(part * rank, (part + 1) * rank)
        covariance[..., block, block].addcmul_(shares[..., part, None, None], own)
    return covariance
