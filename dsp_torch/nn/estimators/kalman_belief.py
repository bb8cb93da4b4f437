"""A Gaussian belief about the field."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from dsp_torch._linalg import full_precision, identity_like, precise, rows_at, vanishing_ridge
from dsp_torch.nn.interfaces import Belief, Effects
from dsp_torch.statespace import Measurements, Prior
from dsp_torch.statespace.inference import kalman
from dsp_torch.statespace.inference.adaptation import ChangeMonitor, adapted_scale
from dsp_torch.statespace.inference.buffer import ReadingBuffer
from dsp_torch.statespace.inference.outages import chance_of_reading
from dsp_torch.statespace.inference.posterior import Posterior, mean_at_nodes, noise_of, variance_at_nodes
from dsp_torch.statespace.inference.retraction import Retractable
from dsp_torch.statespace.inference.sensor_errors import Calibration, SensorErrors
from dsp_torch.statespace.inference.variable_faults import Detector
from dsp_torch.statespace.warp import Warp


@dataclass(frozen=True)
class Sensed:
    """The model as seen through a sensing filter G that is not the identity.

    Attributes:
        prior: With its mean and basis passed through G, and no detail.
        detail_variance: That of the detail, which these sensors treat as noise, `[..., N]`.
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
        on_warped_scale: Whether the errors that count are those of the warped field, not of the field itself.
    """

    weights: Tensor
    metric: Tensor
    # Only a goal sets it, on a copy of the belief that no state holds.
    on_warped_scale: bool = field(default=False, metadata={"saved": False})

    @classmethod
    def of(cls, weights: Tensor, basis: Tensor) -> "Priority":
        weights = (weights / weights.mean()).to(basis).repeat_interleave(len(basis) // len(weights))
        basis = basis.detach()
        return cls(weights, precise(basis.T * weights @ basis))


@dataclass(frozen=True)
class KalmanBelief(Belief):
    """The state of a `KalmanEstimator`.

    Attributes:
        prior: The calibrated model.
        sensed: The same model as seen through G, unless sensors read single nodes.
        node_moments: Each node's standard deviation, mean sign and skewness in the history, `[..., N, 3]`.
        posterior: The hidden state and the detail.
        time: The number of the last step, whether it was read or skipped.
        covariance: That of the field's coordinates z, `[..., R, R]`.
        predicted_covariance: The same for the next step, before it is read.
        variance_scale: An adaptive factor on every variance but the noise's, `[...]`.
        std_factor: The factor on standard deviations that calibration found, `[...]`.
        detector: Flags faulty readings.
        buffer: Readings to refit the model to, unless the history was rich enough.
        warp: If there is one, all but `estimate`, `std`, `detector` and `buffer` are on its scale.
        priority: The weights of the nodes' errors, unless they are equal and the basis is orthonormal.
        retractable: The recent readings that can still be taken back.
        change: Sets the extra process noise of a model that was fitted to snapshots.
        failures: How many readings in a row have failed at each node, if any has, `[..., N]`.
        sensor_errors: The gains and offsets of a single run's sensors, once they have been named.
    """

    prior: Prior
    sensed: Sensed | None
    node_moments: Tensor
    posterior: Posterior
    time: int
    covariance: Tensor
    predicted_covariance: Tensor
    variance_scale: Tensor
    std_factor: Tensor
    detector: Detector
    buffer: ReadingBuffer | None
    warp: Warp | None = None
    priority: Priority | None = None
    retractable: Retractable | None = None
    change: ChangeMonitor | None = None
    failures: Tensor | None = None
    sensor_errors: SensorErrors | None = None

    @property
    @full_precision
    def std(self) -> Tensor:
        std, errors = self.latent_std, self.sensor_errors
        if self.warp is not None:
            std = self.warp.everywhere(std).moments(self.latent_mean, std)[1]
        if errors is None or std.ndim > 1 or not errors.shared_variance.any():
            return std
        return std.hypot(errors.level_variance(self.estimate).sqrt())

    @property
    def calibration(self) -> Calibration | None:
        if self.sensor_errors is None or self.estimate.ndim > 1:
            return None
        return self.sensor_errors.calibration(self.estimate)

    @property
    def effects(self) -> Effects | None:
        slope = torch.ones_like(self.estimate)
        if self.warp is not None:
            slope = self.warp.everywhere(slope).slope(self.estimate)
        variance = self.covariance.diagonal(0, -2, -1) * self.variance_scale[..., None]
        slope = slope.unflatten(-1, (-1, self.prior.variables)).mean(-2)
        return effects_of(self.prior, kalman.field_mean(self.posterior.state, self.prior), variance, slope)

    @property
    def knows_nothing(self) -> bool:
        """Whether there was no history, and nothing has been read since."""
        return self.buffer is not None and not self.buffer.received

    def given(self, covariates: Tensor | None) -> "KalmanBelief":
        """The belief with the regressors of a step that has these `covariates`, `[..., N, C]`."""
        if covariates is None:
            return self
        if not (self.prior.regressors and self.prior.regressors.changing) and not self.knows_nothing:
            raise ValueError("the tracker was started without covariates, so it cannot use these")
        return replace(self, prior=self.prior.given(covariates))

    @property
    def suspect(self) -> Tensor:
        return self.detector.suspect

    @property
    def observed_prior(self) -> Prior:
        """The model of what a sensor at each node reads."""
        return self.prior if self.sensed is None else self.sensed.prior

    def predicted(self) -> tuple[Posterior, Tensor]:
        """The posterior at the next step, before it is read, and the covariance of its coordinates."""
        posterior = self.posterior.predict(self.prior, self.time + 1, self.inflation)
        if self.steps_to_next == 1:
            return posterior, self.predicted_covariance
        return posterior, kalman.field_covariance(posterior.state, self.prior, self.time + 1)

    def with_posterior(self, posterior: Posterior, covariance: Tensor) -> "KalmanBelief":
        """The belief at the step of `posterior`, with its estimate and covariances derived from it."""
        prior, state = self.prior, posterior.state
        predicted_covariance = kalman.field_covariance(state, prior, state.time + 1)
        predicted_covariance.addcmul_(self.inflation[..., None, None], prior.inflation_covariance)
        belief = replace(self, posterior=posterior, time=state.time)
        belief = replace(belief, covariance=covariance, predicted_covariance=predicted_covariance)
        if self.warp is None:
            return replace(belief, estimate=belief.latent_mean)
        return replace(
            belief,
            estimate=self.warp.everywhere(self.estimate).moments(belief.latent_mean, belief.latent_std)[0],
        )

    @property
    def inflation(self) -> Tensor:
        """The weight of the extra process noise. Without a `change` monitor it follows the variance scale."""
        by_scale = (1 - 1 / self.variance_scale).clamp_min(0)
        if self.change is None:
            return by_scale
        return (self.change.noise / self.variance_scale).where(self.change.floor > 0, by_scale)

    def adapted(self, update: kalman.Update, count: Tensor) -> "KalmanBelief":
        """The belief with its variances adapted to the innovations of `count` readings."""
        scale, shape = self.variance_scale, self.prior.inflation_covariance
        change = self.change and self.change.after(update, scale, shape, count)
        return replace(self, variance_scale=adapted_scale(scale, update.innovations, count), change=change)

    @property
    def latent_mean(self) -> Tensor:
        """The mean on the model's own scale, before any warp is undone, `[..., N]`."""
        state = self.posterior.state
        return mean_at_nodes(self.prior, kalman.field_mean(state, self.prior), self.posterior.detail)

    @property
    def latent_std(self) -> Tensor:
        variance = variance_at_nodes(self.prior, self.covariance, self.posterior.detail)
        variance = variance * (self.variance_scale * self.std_factor**2)[..., None].to(variance.dtype)
        return variance.clamp_min(torch.finfo(variance.dtype).tiny).sqrt()

    def rows_at(self, nodes: Tensor) -> Tensor:
        """How readings at `nodes` depend on the field's coordinates, `[..., M, R]`."""
        return precise(rows_at(self.observed_prior.basis, nodes))

    def atoms_at(self, nodes: Tensor) -> Tensor:
        covariance = self.predicted_covariance
        ridge = vanishing_ridge(covariance.norm(dim=(-2, -1), keepdim=True))
        return self.rows_at(nodes) @ torch.linalg.cholesky(covariance + ridge * identity_like(covariance))

    def noise_at(self, nodes: Tensor) -> Tensor:
        noise, detail = self.expected_noise(nodes), self.posterior.detail
        if self.observed_prior.detail is None or detail is None:
            return noise
        return noise + detail.variances_at(self.observed_prior.detail, nodes, self.steps_to_next).sum(-2)

    def weight_at(self, nodes: Tensor) -> Tensor:
        """What a scorer multiplies the variance explained by readings at `nodes` with, `[..., M]`."""
        scale = self.variance_scale[..., None].expand(nodes.shape)
        if self.failures is not None:
            scale = scale * chance_of_reading(self.failures, nodes)
        if self.warp is None or (self.priority is not None and self.priority.on_warped_scale):
            return scale
        # Variance on the warped scale matters more where values are high.
        return scale / self.warp.at(nodes).flattening(self.estimate.gather(-1, nodes))

    def expected_noise(self, nodes: Tensor) -> Tensor:
        """`reading_noise` for readings that are yet to be taken."""
        if self.warp is None:
            return self.reading_noise(nodes, self.prior.noise_at(nodes))
        expected = self.estimate.detach().gather(-1, nodes)
        log = Measurements(nodes, nodes, expected, self.warp.at(nodes).noise_at(expected))
        return self.reading_noise(nodes, noise_of(log, self.prior))

    def reading_noise(self, nodes: Tensor, variance: Tensor) -> Tensor:
        """A sensor's noise variance on the filter's scale, `[..., M]`."""
        noise = (variance / self.variance_scale[..., None]).expand(nodes.shape)
        if self.sensed is None:
            return noise
        gain, detail = self.sensed.noise_gain, self.sensed.detail_variance
        return noise * gain.gather(-1, nodes) + detail.gather(-1, nodes)

    @property
    def steps_to_next(self) -> int:
        """The number of steps from the posterior to the next readings."""
        return self.time + 1 - self.posterior.state.time


def effects_of(prior: Prior, mean: Tensor, variance: Tensor, slope: Tensor) -> Effects | None:
    """From the moments of z `[..., R]`, and the usual `slope` of each variable's warp, `[..., V]`."""
    if (regressors := prior.regressors) is None:
        return None
    changing, fixed = regressors.changing, regressors.static.shape[-1] - regressors.changing
    both = torch.stack([mean, variance.clamp_min(0).sqrt()])[..., -regressors.count :].to(slope)
    both = (
        both.unflatten(-1, (regressors.variables, -1)).mT * regressors.weight[..., None] / slope[..., None, :]
    )
    return Effects(*torch.cat([both[..., changing : changing + fixed, :], both[..., :changing, :]], -2))
