"""Errors against a truth that has gaps."""

from torch import Tensor


def masked_mse(estimate: Tensor, truth: Tensor, dim: int | tuple[int, ...] | None = None) -> Tensor:
    """The mean squared error along `dim` (all by default), over the entries where `truth` is not NaN.

    It is NaN where nothing is known. Gaps get a gradient of 0.
    """
    gaps = truth.isnan()
    return (estimate - truth).masked_fill(gaps, 0).square().sum(dim) / (~gaps).sum(dim)
