"""Fits a vector autoregression to the amplitudes of a history's leading modes."""

import itertools

import numpy as np
import torch
from torch import Tensor

from dsp_torch._linalg import identity_like, on_device
from dsp_torch.statespace.inputs import Autoregression

_ORDERS, _RIDGES = (1, 2, 3), (1e-3, 0.1, 0.3, 1, 3, 10, 100)
_SLOW_ROOT, _SLOWEST_ROOT, _DOUBLINGS = 0.97, 1 - 5e-7, 26


def fit_autoregression(series: Tensor, time: Tensor, sizes: Tensor) -> Autoregression:
    """A ridge VAR in companion form, shrunk towards each mode's own persistence.

    The order and the ridge are those that best predict the last quarter from the rest.

    Args:
        series: The modes' amplitudes, each of variance 1, `[H, r]`.
        time: Their steps, `[H]`. Nothing is regressed across a gap, unless there is little else.
        sizes: How much each mode counts in the field, `[r]`.
    """
    count, modes = series.shape
    if not modes:
        return Autoregression(series.new_zeros(0, 0), series.new_zeros(0, 0), series.new_zeros(0))
    sizes = sizes / sizes.square().mean().sqrt()
    lags = max(_ORDERS)
    past = torch.cat([series[lags - lag : count - lag] for lag in range(1, lags + 1)], 1)
    now, unbroken = series[lags:], time[lags:] - time[:-lags] == lags
    if unbroken.float().mean() > 0.5:
        past, now = past[unbroken], now[unbroken]
    cut = len(now) * 3 // 4

    def held_out_errors(order: int, ridge: float) -> Tensor:
        before, after = past - past[:cut].mean(0), now - now[:cut].mean(0)
        weights = _ridge(before[:cut], after[:cut], sizes, order, ridge)
        return ((after[cut:] - before[cut:, : len(weights)] @ weights) * sizes).square().mean(0)

    errors = {choice: held_out_errors(*choice) for choice in itertools.product(_ORDERS, _RIDGES)}
    order, ridge = min(errors, key=lambda choice: float(errors[choice].sum()))
    weights, free = (
        _ridge(past - past.mean(0), now - now.mean(0), sizes, order, r) for r in (ridge, _RIDGES[0])
    )
    # A weak mode may be a clean oscillation, which shrinking would slow.
    weights = free.where(errors[order, _RIDGES[0]] < 0.7 * errors[order, ridge], weights)
    size = len(weights)
    centre = _centre(weights, now - past[:, :size] @ weights)
    past, now = past - centre.repeat(lags), now - centre
    transition = torch.cat([weights.T, identity_like(weights.T)[: size - modes]])
    shocks = torch.nn.functional.pad(now - past[:, :size] @ weights, (0, size - modes))
    covariance = shocks.T @ shocks / len(shocks) + 1e-6 * identity_like(transition)
    # Σ = Σₖ Aᵏ Q Aᵏᵀ, summed by doubling.
    power = transition = _stationary(transition, covariance, past[:, :size])
    for _ in range(_DOUBLINGS):
        covariance, power = covariance + power @ covariance @ power.T, power @ power
    return Autoregression(transition, covariance, centre)


def _stationary(transition: Tensor, shocks: Tensor, states: Tensor) -> Tensor:
    """A with each slow root set to |λ|² = 1 − q/v, so that noise q sustains the observed variance v."""
    matrix, *covariances = (m.cpu().numpy() for m in (transition, shocks, states.T @ states / len(states)))
    roots, vectors = np.linalg.eig(matrix)
    inverse, slow = np.linalg.pinv(vectors), np.abs(roots) > _SLOW_ROOT
    q, v = ((inverse @ m @ inverse.conj().T).diagonal().real for m in covariances)
    wanted = np.sign(roots) * np.sqrt(np.clip(1 - q / (v + 1e-30), _SLOW_ROOT**2, _SLOWEST_ROOT**2))
    matrix = matrix + (vectors * (wanted - roots) * slow @ inverse).real
    # Nearly repeated roots are not moved exactly.
    return on_device(matrix / max(1, np.abs(np.linalg.eigvals(matrix)).max() / _SLOWEST_ROOT), transition)


def _centre(weights: Tensor, residuals: Tensor) -> Tensor:
    """The fixed point μ of (I − ΣA)μ = intercept, shrunk towards 0 as far as the intercept is uncertain."""
    precision = (len(residuals) / (residuals.var(0) + 1e-9)).sqrt()
    design = precision[:, None] * (
        identity_like(weights) - weights.unflatten(0, (-1, weights.shape[1])).sum(0).T
    )
    return torch.linalg.solve(
        design.T @ design + 10 * identity_like(design), design.T @ (precision * residuals.mean(0))
    )


def _ridge(past: Tensor, now: Tensor, sizes: Tensor, order: int, ridge: float) -> Tensor:
    """Weights `[order × r, r]`. Weak modes and long lags are penalised most as predictors."""
    modes = now.shape[1]
    past = past[:, : order * modes]
    persistence = (past[:, :modes] * now).sum(0) / (past[:, :modes].square().sum(0) + 1e-12)
    own = torch.nn.functional.pad(persistence.diag(), (0, 0, 0, (order - 1) * modes))
    penalty = torch.cat([ridge * modes * lag / sizes for lag in range(1, order + 1)])
    return own + torch.linalg.solve(past.T @ past + penalty.diag(), past.T @ (now - past @ own))
