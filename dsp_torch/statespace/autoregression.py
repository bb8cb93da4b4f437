"""Dynamics between patterns, which tell upstream from downstream."""

import itertools
from dataclasses import dataclass

import torch
from torch import Tensor

from dsp_torch._linalg import identity_like

_ORDERS, _RIDGES = (1, 2, 3), (1e-3, 0.1, 0.3, 1, 3, 10, 100)
_LARGEST_ROOT = 0.999
_DOUBLINGS = 16  # 0.999 to the power 2¹⁶ is nothing.


@dataclass(frozen=True)
class Autoregression:
    """A stationary process s(t) = A s(t − 1) + shock, whose first r entries are the modes' amplitudes.

    Attributes:
        transition: A, `[E, E]`.
        covariance: Σ, that of s, `[E, E]`.
    """

    transition: Tensor
    covariance: Tensor

    def autocovariances(self, lags: int, modes: int) -> Tensor:
        """Cov(s(t + l), s(t)) = AˡΣ among the first `modes` entries, for l = 0, 1, ..., `[lags, r, r]`."""
        columns = [self.covariance[:, :modes]]
        for _ in range(lags - 1):
            columns.append(self.transition @ columns[-1])
        return torch.stack(columns)[:, :modes]


def fit_autoregression(series: Tensor, sizes: Tensor) -> Autoregression:
    """A ridge VAR in companion form, shrunk towards each mode's own persistence.

    The order and the ridge are those that best predict the last quarter from the rest.

    Args:
        series: The modes' amplitudes, each of variance 1, `[H, r]`.
        sizes: How much each mode counts in the field, `[r]`.
    """
    count, modes = series.shape
    if not modes:
        return Autoregression(series.new_zeros(0, 0), series.new_zeros(0, 0))
    sizes = sizes / sizes.square().mean().sqrt()
    lags = max(_ORDERS)
    past = torch.cat([series[lags - lag : count - lag] for lag in range(1, lags + 1)], 1)
    now, cut = series[lags:], (count - lags) * 3 // 4

    def held_out_error(choice: tuple[int, float]) -> float:
        weights = _ridge(past[:cut], now[:cut], sizes, *choice)
        return float(((now[cut:] - past[cut:, : len(weights)] @ weights) * sizes).square().mean())

    weights = _ridge(past, now, sizes, *min(itertools.product(_ORDERS, _RIDGES), key=held_out_error))
    size = len(weights)
    transition = torch.cat([weights.T, identity_like(weights.T)[: size - modes]])
    root = float(torch.linalg.eigvals(transition.cpu()).abs().max())
    transition = transition * min(1, _LARGEST_ROOT / max(root, 1e-9))
    shocks = torch.nn.functional.pad(now - past[:, :size] @ weights, (0, size - modes))
    # Σ = Σₖ Aᵏ Q Aᵏᵀ, summed by doubling.
    covariance, power = shocks.T @ shocks / len(shocks) + 1e-6 * identity_like(transition), transition
    for _ in range(_DOUBLINGS):
        covariance, power = covariance + power @ covariance @ power.T, power @ power
    return Autoregression(transition, covariance)


def _ridge(past: Tensor, now: Tensor, sizes: Tensor, order: int, ridge: float) -> Tensor:
    """Weights `[order × r, r]`. Weak modes and long lags are penalised most as causes."""
    modes = now.shape[1]
    past = past[:, : order * modes]
    persistence = (past[:, :modes] * now).sum(0) / (past[:, :modes].square().sum(0) + 1e-12)
    own = torch.nn.functional.pad(persistence.diag(), (0, 0, 0, (order - 1) * modes))
    penalty = torch.cat([ridge * modes * lag / sizes for lag in range(1, order + 1)])
    return own + torch.linalg.solve(past.T @ past + penalty.diag(), past.T @ (now - past @ own))
