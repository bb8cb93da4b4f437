"""A Gaussian belief about the field."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dsp_torch._linalg import full_precision, identity_like, precise, rows_at, vanishing_ridge
from dsp_torch.nn.interfaces import Belief
from dsp_torch.statespace import Prior, kalman
from dsp_torch.statespace.faults import Watch
from dsp_torch.statespace.logbook import Logbook
from dsp_torch.statespace.posterior import Posterior, mean_at_nodes, variance_at_nodes
from dsp_torch.statespace.warp import Warp


@dataclass(frozen=True)
class Sensed:
    """The model as seen through a sensing filter G that is not the identity.

    Attributes:
        prior: With its mean and basis passed through G, and no detail.
        detail_variance: That of the detail, which to these sensors is more noise, `[..., N]`.
        noise_gain: The factor by which G scales the variance of white noise, `[..., N]`.
    """

    prior: Prior
    detail_variance: Tensor
    noise_gain: Tensor


@dataclass(frozen=True)
class Priority:
    """How much the error at each node matters.

    Attributes:
        weights: w, with a mean of 1, `[..., N]`.
        metric: W = Bᵀ diag(w) B for the basis B, `[..., R, R]`.
    """

    weights: Tensor
    metric: Tensor

    @classmethod
    def of(cls, weights: Tensor, basis: Tensor) -> "Priority":
        weights, basis = (weights / weights.mean()).to(basis), basis.detach()
        return cls(weights, precise(basis.T * weights @ basis))


@dataclass(frozen=True)
class KalmanBelief(Belief):
    """What `KalmanEstimator` knows.

    Attributes:
        prior: The calibrated model.
        sensed: The same through G, unless sensors read single nodes.
        climate: Each node's spread, lean and skewness in the history (see `node_features`), `[..., N, 3]`.
        posterior: The hidden state and the detail.
        time: The number of the step that was last read, or waited out.
        uncertainty: The covariance of the estimate's coordinates, `[..., R, R]`.
        prospect: The same for the next step, before it is read.
        scale: How much livelier than the prior the readings have been, `[...]`. It multiplies every
            variance except the noise.
        width: The factor on standard deviations that calibration found, `[...]`.
        watch: Judges readings.
        logbook: Readings to learn from, unless the history was rich enough.
        priority: What moves should favour, unless all nodes count alike.
        warp: If there is one, all but `estimate`, `std`, `watch` and `logbook` are on its scale.
    """

    prior: Prior
    sensed: Sensed | None
    climate: Tensor
    posterior: Posterior
    time: int
    uncertainty: Tensor
    prospect: Tensor
    scale: Tensor
    width: Tensor
    watch: Watch
    logbook: Logbook | None
    warp: Warp | None = None
    priority: Priority | None = None

    @property
    @full_precision
    def std(self) -> Tensor:
        if self.warp is None:
            return self.latent_std
        return self.warp.moments(self.latent_mean, self.latent_std)[1]

    @property
    def suspect(self) -> Tensor:
        return self.watch.suspect

    @property
    def as_read(self) -> Prior:
        """The model of what a sensor at each node reads."""
        return self.prior if self.sensed is None else self.sensed.prior

    def predicted(self) -> tuple[Posterior, Tensor]:
        """The posterior at the next step, before it is read, and the covariance of its coordinates."""
        posterior = self.posterior.predict(self.prior, self.time + 1, self.doubt)
        if self.steps_to_next == 1:
            return posterior, self.prospect
        return posterior, kalman.field_covariance(posterior.coarse, self.prior, self.time + 1)

    def holding(self, posterior: Posterior, uncertainty: Tensor) -> "KalmanBelief":
        """The belief at the step of `posterior`, with all that follows from it."""
        prior, state = self.prior, posterior.coarse
        prospect = kalman.field_covariance(state, prior, state.time + 1)
        prospect.addcmul_(self.doubt[..., None, None], prior.novelty)
        belief = replace(self, posterior=posterior, time=state.time)
        belief = replace(belief, uncertainty=uncertainty, prospect=prospect)
        if self.warp is None:
            return replace(belief, estimate=belief.latent_mean)
        return replace(belief, estimate=self.warp.moments(belief.latent_mean, belief.latent_std)[0])

    @property
    def doubt(self) -> Tensor:
        """Readings wilder than the history foretold hint at shapes that it never showed."""
        return (1 - 1 / self.scale).clamp_min(0)

    @property
    def latent_mean(self) -> Tensor:
        """The mean on the model's own scale, before any warp is undone, `[..., N]`."""
        state = self.posterior.coarse
        return mean_at_nodes(self.prior, kalman.field_mean(state, self.prior), self.posterior.detail)

    @property
    def latent_std(self) -> Tensor:
        variance = variance_at_nodes(self.prior, self.uncertainty, self.posterior.detail)
        variance = variance * (self.scale * self.width**2)[..., None].to(variance.dtype)
        return variance.clamp_min(torch.finfo(variance.dtype).tiny).sqrt()

    def rows_at(self, nodes: Tensor) -> Tensor:
        """How readings at `nodes` depend on the field's coordinates, `[..., M, R]`."""
        return precise(rows_at(self.as_read.basis, nodes))

    def atoms_at(self, nodes: Tensor) -> Tensor:
        covariance = self.prospect
        ridge = vanishing_ridge(covariance.norm(dim=(-2, -1), keepdim=True))
        return self.rows_at(nodes) @ torch.linalg.cholesky(covariance + ridge * identity_like(covariance))

    def noise_at(self, nodes: Tensor) -> Tensor:
        noise, detail = self.reading_noise(nodes, self.prior.noise_variance[..., None]), self.posterior.detail
        if self.as_read.detail is None or detail is None:
            return noise
        return noise + detail.variances_at(self.as_read.detail, nodes, self.steps_to_next).sum(-2)

    def worth_at(self, nodes: Tensor) -> Tensor:
        """Turns a fall in the model's variance near `nodes` into one in the field's, `[..., M]`."""
        worth = self.scale[..., None].expand(nodes.shape)
        # Doubt on the warped scale costs more where values are high.
        return worth if self.warp is None else worth / self.warp.slope(self.estimate.gather(-1, nodes))

    def reading_noise(self, nodes: Tensor, variance: Tensor) -> Tensor:
        """The variance of a sensor's noise as the filter counts it, `[..., M]`."""
        noise = (variance / self.scale[..., None]).expand(nodes.shape)
        if self.sensed is None:
            return noise
        gain, detail = self.sensed.noise_gain, self.sensed.detail_variance
        return noise * gain.gather(-1, nodes) + detail.gather(-1, nodes)

    @property
    def steps_to_next(self) -> int:
        """From the posterior's step to the one that is read next."""
        return self.time + 1 - self.posterior.coarse.time
