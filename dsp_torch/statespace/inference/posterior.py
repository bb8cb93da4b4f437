"""The whole field given the readings so far: the Kalman filter's hidden state, and the detail."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dsp_torch._linalg import times
from dsp_torch.statespace.inference import kalman
from dsp_torch.statespace.inference.detail import Detail
from dsp_torch.statespace.inference.kalman import Gaussian, Update
from dsp_torch.statespace.measurements import Measurements
from dsp_torch.statespace.prior import Prior


@dataclass(frozen=True)
class Posterior:
    """The hidden state and the detail at one step, which are treated as independent."""

    state: Gaussian
    detail: Detail | None

    @classmethod
    def stationary(cls, prior: Prior, time: int) -> "Posterior":
        """The distribution at step `time` when nothing has been read."""
        return cls(
            Gaussian.stationary(prior, time),
            None if prior.detail is None else Detail.stationary(prior.detail),
        )

    @classmethod
    def filtered(cls, prior: Prior, log: Measurements, time: int) -> "Posterior":
        """A single run at step `time`, having seen `log`."""
        posterior = cls.stationary(prior, int(log.time[0]) if len(log) else time)
        for step, part in log.by_step():
            posterior, _ = posterior.predict(prior, step).condition(
                prior, part.node, part.value, noise_of(part, prior), True, part.covariates
            )
        return posterior.predict(prior, time)

    def predict(self, prior: Prior, time: int, inflation: Tensor | None = None) -> "Posterior":
        return Posterior(kalman.predict(self.state, prior, time, inflation), self.detail_at(prior, time))

    def condition(
        self,
        prior: Prior,
        nodes: Tensor,
        values: Tensor,
        noise: Tensor,
        overwrite: bool = False,
        covariates: Tensor | None = None,
    ) -> tuple["Posterior", Update]:
        """Condition on readings `[..., M]`, NaN if missing. The hidden state treats the detail as noise."""
        noise = noise.where(~values.isnan(), torch.inf)
        rows, values = prior.rows_at(nodes, covariates), values.nan_to_num() - prior.mean.gather(-1, nodes)
        if prior.detail is None or self.detail is None:
            state, update = kalman.condition(self.state, prior, rows, values, noise, overwrite, nodes)
            return Posterior(state, self.detail), update
        mean, variance = self.detail.at(nodes)
        state, update = kalman.condition(self.state, prior, rows, values - mean, noise + variance, overwrite)
        rest = values - times(rows, kalman.field_mean(state, prior).to(rows))
        return Posterior(state, self.detail.condition(prior.detail, nodes, rest, noise.to(rest))), update

    def detail_at(self, prior: Prior, time: int) -> Detail | None:
        if prior.detail is None or self.detail is None:
            return None
        return self.detail.predict(prior.detail, time - self.state.time)


def noise_of(log: Measurements, prior: Prior) -> Tensor:
    """Each reading's noise variance: its own, or the model's where that is NaN."""
    own, usual = log.noise_variance, prior.noise_at(log.node)
    return torch.where(own.isnan(), usual, own.nan_to_num().maximum(1e-4 * usual))


def mean_at_nodes(prior: Prior, coordinates: Tensor, detail: Detail | None) -> Tensor:
    """The field `[..., N]`, from the mean of z."""
    mean = prior.mean + times(prior.basis, coordinates.to(prior.basis.dtype))
    return mean if detail is None else mean + detail.mean.sum(-2)


def variance_at_nodes(prior: Prior, covariance: Tensor, detail: Detail | None) -> Tensor:
    """The field's variance `[..., N]`, from the covariance of z."""
    if prior.basis_is_identity:
        variance = covariance.diagonal(0, -2, -1).to(prior.basis).clamp_min(0)
    else:
        variance = kalman.quadratic_forms(prior.basis, covariance).clamp_min(0)
    return variance if detail is None else detail.added_to(variance)
