"""The model in state-space form, with a size that does not grow with the graph."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from dsp_torch._linalg import identity_like, rows_at, times
from dsp_torch._memo import Memo
from dsp_torch._tree import padded
from dsp_torch.statespace.covariates import Regressors
from dsp_torch.statespace.cycle import waves
from dsp_torch.statespace.inference.detail import DetailPrior


@dataclass(frozen=True)
class Prior:
    """x(t) = mean + basis · z(t) + detail(t), where z(t) = cycle(t) + Σₚ cₚ(t) + L(t) s(t).

    The hidden state holds the P AR(1) components cₚ, with R coordinates each, and then the E states s of
    the dense blocks, which follow s(t) = A s(t − 1) + noise. With covariates, the last V·F coordinates of z
    are their coefficients, and those columns of the basis hold the regressors D of one step; see `given`.

    Attributes:
        mean: `[..., N]`.
        basis: Orthonormal columns, and then any regressors, `[..., N, R]`.
        detail: The residual outside the basis, if it has fewer columns than rows.
        covariances: The components' stationary covariances, `[..., P, R, R]`.
        persistence: Their AR(1) coefficients, `[..., P]`.
        inflation_covariance: The shape of the extra process noise that a filter may add, `[..., R, R]`.
        transition: A, `[..., E, E]`.
        dynamic_covariance: The stationary covariance of s, `[..., E, E]`.
        loadings: The constant part of L, `[..., R, E]`.
        seasonal_loadings: The rest of its first columns, as coefficients of `waves`, `[..., WAVES, R, ≤ E]`.
        cycle: The coefficients of `waves`, `[..., WAVES, R]`.
        frequency: Cycles per step, `[...]`.
        noise_variance: That of a reading, `[...]`.
        noise_ratios: Factors on it for each of several variables, `[..., V]`.
        regressors: Turns covariates into D.
        slopes: The prior mean of z, which is 0 but for the coefficients, `[..., R]`.
    """

    mean: Tensor
    basis: Tensor
    detail: DetailPrior | None
    covariances: Tensor
    persistence: Tensor
    inflation_covariance: Tensor
    transition: Tensor
    dynamic_covariance: Tensor
    loadings: Tensor
    seasonal_loadings: Tensor
    cycle: Tensor
    frequency: Tensor
    noise_variance: Tensor
    noise_ratios: Tensor | None = None
    regressors: Regressors | None = None
    slopes: Tensor | None = None

    @property
    def variables(self) -> int:
        return 1 if self.noise_ratios is None else self.noise_ratios.shape[-1]

    def noise_at(self, nodes: Tensor) -> Tensor:
        """The noise variance of readings at `nodes` `[..., M]`, or `[..., 1]` if it is the same for all."""
        noise = self.noise_variance[..., None]
        return (
            noise
            if self.noise_ratios is None
            else noise * self.noise_ratios.gather(-1, nodes % self.variables)
        )

    def given(self, covariates: Tensor | None) -> "Prior":
        """The model at a step with these `covariates` `[..., N, C]`."""
        if covariates is None or self.regressors is None or not self.regressors.changing:
            return self
        rows = self.basis.mT[..., : -self.regressors.count, :], self.regressors.everywhere(covariates).mT
        return replace(self, basis=torch.cat(rows, -2).mT)

    def rows_at(self, nodes: Tensor, covariates: Tensor | None = None) -> Tensor:
        """The basis at `nodes`, `[..., M, R]`, with any `covariates` of their own, `[..., C, M]`."""
        rows = rows_at(self.basis, nodes)
        if covariates is None or self.regressors is None:
            return rows
        return torch.cat(
            [rows[..., : -self.regressors.count], self.regressors.rows(nodes, covariates.mT)], -1
        )

    @property
    def rank(self) -> int:
        return self.basis.shape[-1]

    @property
    def ar1_size(self) -> int:
        """PR, the number of entries that the AR(1) components have in the hidden state."""
        return self.persistence.shape[-1] * self.rank

    @cached_property
    def basis_is_identity(self) -> bool:
        return self.rank == self.basis.shape[-2] and bool((self.basis == identity_like(self.basis)).all())

    @property
    def rows_are_look_ups(self) -> bool:
        """Whether a product with rows of the basis may be replaced by indexing."""
        return self.basis.ndim == 2 and not self.basis.requires_grad and self.basis_is_identity

    def at(self, time: int) -> tuple[Tensor, Tensor]:
        """cycle(t) and L(t). They are cached, since a step uses them many times."""
        if any(x.requires_grad for x in (self.cycle, self.loadings, self.seasonal_loadings)):
            return self._at(time)
        key = time, torch.is_inference_mode_enabled()
        return self._recent.get(key) or self._recent.put(key, self._at(time))

    @cached_property
    def _recent(self) -> Memo[tuple[Tensor, Tensor]]:
        return Memo(2)

    def _at(self, time: int) -> tuple[Tensor, Tensor]:
        steady = torch.zeros_like(self.cycle[..., 0, :]) if self.slopes is None else self.slopes
        if not self.seasonal_loadings.shape[-1]:
            return steady, self.loadings
        phases = waves(self.frequency.new_full((), time), self.frequency).to(self.cycle)
        seasonal = phases[..., None, :] @ self.seasonal_loadings.flatten(-2)
        seasonal = padded(seasonal.view(*self.loadings.shape[:-1], -1), self.loadings.shape[-1:])
        return steady + times(self.cycle.mT, phases), self.loadings + seasonal
