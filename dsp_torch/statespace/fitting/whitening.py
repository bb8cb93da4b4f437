"""The linear algebra of Gaussian process regression, with a gradient that is cheaper than autograd's."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable


def whiten(covariance: Tensor, noise: Tensor, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """L⁻¹y `[M]`, kL⁻ᵀ `[T, M]` and the diagonal of L, where LLᵀ = K + diag(noise).

    Args:
        covariance: The M rows of K and then the T rows of k. Only the lower triangle of K is read.
        noise: `[M]`.
        values: y, `[M]`.
    """
    return _Whiten.apply(covariance, noise, values)


class _Whiten(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, covariance: Tensor, noise: Tensor, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        gram = covariance[: len(values)].clone()
        gram.diagonal().add_(noise)
        root = torch.linalg.cholesky_ex(gram)[0]
        rows = torch.cat([values[None], covariance[len(values) :]])
        solved = torch.linalg.solve_triangular(root, rows.T, upper=False).T
        ctx.save_for_backward(root, solved)
        return solved[0], solved[1:], root.diagonal()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, first: Tensor, rest: Tensor, diagonal: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For W = BL⁻ᵀ: B̄ = W̄L⁻¹ and K̄ = L⁻ᵀ Φ(diag(d̄ ∘ d) − W̄ᵀW) L⁻¹.

        Φ keeps the lower triangle and halves the diagonal. K̄ is right for symmetric changes of K.
        """
        root, solved = ctx.saved_tensors
        count, gradient = len(root), torch.cat([first[None], rest])
        inner = torch.addmm((diagonal * root.diagonal()).diag(), gradient.T, solved, alpha=-1).tril_()
        inner.diagonal().mul_(0.5)
        left = torch.linalg.solve_triangular(root.T, inner, upper=True)
        rows = torch.linalg.solve_triangular(root.T, torch.cat([left, rest, first[None]]).T, upper=True).T
        return rows[:-1], rows[:count].diagonal(), rows[-1]
