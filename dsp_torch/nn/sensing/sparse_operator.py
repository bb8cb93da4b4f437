"""The fast path of the Chebyshev recurrence: a sparse matrix product in place of message passing."""

import warnings
from typing import Any, Self

import torch
from torch import Tensor


class SparseOperator:
    """The product of a symmetric N × N matrix with signals `[..., N, C]`, differentiable in both.

    Args:
        offsets: Where each row's entries begin (the CSR layout), `[N + 1]`.
        columns: The column of each entry.
        values: The entries.
    """

    def __init__(self, offsets: Tensor, columns: Tensor, values: Tensor) -> None:
        self.values, size = values, (len(offsets) - 1,) * 2
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse")
            self.matrix = torch.sparse_csr_tensor(
                offsets, columns, values.detach(), size, device=values.device
            )

    @classmethod
    def from_entries(cls, index: Tensor, values: Tensor, size: int) -> Self:
        """From distinct entries in any order, with their rows and columns in `index` `[2, E]`."""
        order = (index[0] * size + index[1]).argsort()
        rows, columns = index[:, order].int()
        offsets = torch.searchsorted(rows, torch.arange(size + 1, device=rows.device), out_int32=True)
        return cls(offsets, columns, values[order])

    def __call__(self, x: Tensor) -> Tensor:
        if x.ndim == 2:
            return _SymmetricProduct.apply(self.matrix, self.values, x.contiguous())
        by_node = x.movedim(-2, 0)  # A CSR product takes a matrix, so leading dimensions join the channels.
        return self(by_node.flatten(1)).view(by_node.shape).movedim(0, -2)


class _SymmetricProduct(torch.autograd.Function):
    """PyTorch's own backward pass would transpose the matrix, and form a dense N × N gradient for it."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, values: Tensor, x: Tensor) -> Tensor:
        ctx.matrix = matrix
        ctx.save_for_backward(values, x if values.requires_grad else None)
        return matrix @ x

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        (values, x), matrix, gradient = ctx.saved_tensors, ctx.matrix, gradient.contiguous()
        of_values = _at_entries(matrix, gradient, x) if ctx.needs_input_grad[1] else None
        return (
            None,
            of_values,
            _SymmetricProduct.apply(matrix, values, gradient) if ctx.needs_input_grad[2] else None,
        )


def _at_entries(matrix: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """left · rightᵀ at the stored entries of `matrix`."""
    if not torch.is_grad_enabled():
        return torch.sparse.sampled_addmm(matrix, left, right.T, beta=0).values()
    rows = torch.repeat_interleave(matrix.crow_indices().diff())  # Slower, but it has a gradient of its own.
    return torch.linalg.vecdot(left[rows], right[matrix.col_indices()])
