"""Joint draws of the smoother's errors, by Matheron's rule.

A field is drawn from the prior and read like the real one. What the smoother then misses of it is distributed
as the real field is around its smoothed mean. The draws share the smoother's gains, so they cost little.
"""

import warnings

import torch
from torch import Tensor

from dsp_torch._linalg import positive
from dsp_torch.statespace.inference import kalman
from dsp_torch.statespace.inference.detail import Detail, DetailPrior
from dsp_torch.statespace.inference.kalman import Update
from dsp_torch.statespace.prior import Prior

_NEIGHBOURS = 24


class StateErrors:
    """Draws `[n, D]` of the filter's error in the hidden state. A step drawn twice gives the same."""

    def __init__(self, prior: Prior, count: int) -> None:
        self._prior, self._count, self._seed = prior, count, int(torch.randint(2**40, (), device="cpu"))
        self._generator = torch.Generator(prior.cycle.device)
        stationary, transition = prior.dynamic_covariance.double(), prior.transition.double()
        self._components, self._dense, self._shocks = (
            _root(covariance).to(prior.cycle)
            for covariance in (
                prior.covariances,
                stationary,
                stationary - transition @ stationary @ transition.T,
            )
        )

    def predicted(self, errors: Tensor | None, time: int) -> Tensor:
        """e ← Ae + w for the process noise w; or with no `errors` yet, a draw from the stationary state."""
        self._generator.manual_seed(self._seed + time)
        prior = self._prior
        components = self._normal(len(prior.persistence), self._count, prior.rank) @ self._components.mT
        dense = self._normal(self._count, len(prior.transition))
        if errors is None:
            return torch.cat([*components, dense @ self._dense.T], 1)
        components *= (1 - prior.persistence**2).sqrt()[:, None, None]
        return kalman.advanced(errors, prior, 1) + torch.cat([*components, dense @ self._shocks.T], 1)

    def conditioned(self, errors: Tensor, update: Update, time: int) -> tuple[Tensor, Tensor]:
        """e ← e − Gᵀν, and the whitened innovations ν = L⁻¹(Ce + noise), `[n, M]`. It follows `predicted`."""
        assert update.root is not None
        noise = torch.linalg.solve_triangular(
            update.root, self._normal(len(update.root), self._count), upper=False
        )
        innovations = (update.rows @ kalman.to_field(errors.T, self._prior.at(time)[1]) + noise).T
        return errors - innovations @ update.gain, innovations

    def _normal(self, *shape: int) -> Tensor:
        like = self._components
        return torch.randn(shape, generator=self._generator, dtype=like.dtype, device=like.device)


class DetailErrors:
    """Draws of the detail's error, one step after another. It is an approximation, as the detail is.

    Each component is an AR(1) process at each node, with its smoothed variance. Their sum is averaged over
    each node's nearest neighbours with the weights c|c|, which for a Gaussian correlation c gives c again.
    """

    def __init__(self, prior: DetailPrior, count: int) -> None:
        share = (prior.variance / prior.variance.sum(0)).T[..., None]
        correlation = (share * prior.correlation[..., :_NEIGHBOURS]).sum(1).detach()
        weights = torch.nn.functional.normalize(correlation * correlation.abs(), dim=1)
        nodes, width = weights.shape
        offsets = torch.arange(nodes + 1, device=weights.device) * width
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse")
            columns = prior.neighbours[:, :width].long().flatten()
            self._mixing = torch.sparse_csr_tensor(offsets, columns, weights.flatten(), (nodes, nodes))
        self._persistence = prior.persistence.to(weights)[:, None, None]
        self._states = weights.new_empty(len(prior.variance), nodes, count).normal_()

    def __call__(self, detail: Detail) -> Tensor:
        """Those of the next step, `[n, N]`, with the variance that its `detail` has."""
        shocks = torch.randn_like(self._states).mul_((1 - self._persistence**2).sqrt())
        self._states = shocks.addcmul_(self._persistence, self._states)
        variance = detail.variance.detach()
        own = ((variance / positive(variance.sum(0))).sqrt()[..., None] * self._states).sum(0)
        return (self._mixing @ own).T * variance.sum(0).sqrt()


def _root(covariance: Tensor) -> Tensor:
    """F with FFᵀ = the covariance, which may be singular."""
    values, vectors = torch.linalg.eigh(covariance.detach().double())
    return vectors * values.clamp_min(0).sqrt()[..., None, :]
