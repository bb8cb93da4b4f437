"""A Gaussian belief about the field."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dsp_torch._linalg import identity_like, precise, rows_at, vanishing_ridge
from dsp_torch.nn.interfaces import Belief
from dsp_torch.statespace import Prior
from dsp_torch.statespace.faults import Watch
from dsp_torch.statespace.logbook import Logbook
from dsp_torch.statespace.posterior import Posterior, variance_at_nodes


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

    @property
    def std(self) -> Tensor:
        return self.as_std(variance_at_nodes(self.prior, self.uncertainty, self.posterior.detail))

    @property
    def suspect(self) -> Tensor:
        return self.watch.suspect

    @property
    def as_read(self) -> Prior:
        """The model of what a sensor at each node reads."""
        return self.prior if self.sensed is None else self.sensed.prior

    def as_std(self, variance: Tensor) -> Tensor:
        """The prior's variances `[..., N]` as standard deviations, given how the readings have gone."""
        variance = variance * (self.scale * self.width**2)[..., None].to(variance.dtype)
        return variance.clamp_min(torch.finfo(variance.dtype).tiny).sqrt().to(self.estimate.dtype)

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

    def reading_noise(self, nodes: Tensor, variance: Tensor) -> Tensor:
        """The variance of a sensor's noise as the filter counts it, `[..., M]`."""
        noise = (variance / self.scale[..., None]).expand(nodes.shape)
        if self.sensed is None:
            return noise
        return noise * self.sensed.noise_gain.gather(-1, nodes) + self.sensed.detail_variance.gather(
            -1, nodes
        )

    @property
    def steps_to_next(self) -> int:
        """From the posterior's step to the one that is read next."""
        return self.time + 1 - self.posterior.coarse.time
