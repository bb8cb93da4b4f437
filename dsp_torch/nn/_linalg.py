"""Small batched linear algebra shared by the modules."""

import torch
from torch import Tensor


def precise(x: Tensor) -> Tensor:
    """`x` in float64 where the device has it: small matrices are cheap, and float32 loses ridges."""
    return x if x.device.type == "mps" else x.double()


def identity_like(x: Tensor) -> Tensor:
    """The identity as wide as the last dimension of `x`."""
    return torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)


def rows_at(table: Tensor, nodes: Tensor) -> Tensor:
    """Rows `[..., M, D]` of a table `[..., N, D]` at nodes `[..., M]`."""
    return torch.take_along_dim(table, nodes[..., None], dim=-2)


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """A batched matrix-vector product."""
    return (matrix @ vector[..., None])[..., 0]


def vanishing_ridge(energy: Tensor) -> Tensor:
    """A ridge far below `energy` and far above its rounding error."""
    precision = torch.finfo(energy.dtype)
    return (precision.eps**0.75 * energy).clamp_min(precision.tiny**0.5)


def left_singular_vectors(x: Tensor, cutoff: float) -> tuple[Tensor, Tensor]:
    """The thin U and the singular values of `x`, detached, with the SVD's arbitrary choices fixed.

    Each column's largest entry is positive. A direction weaker than `cutoff` times the strongest is
    zeroed. There is no gradient because it is undefined at repeated singular values.
    """
    vectors, values, _ = torch.linalg.svd(precise(x.detach()), full_matrices=False)
    kept = values > cutoff * values[..., :1]
    sign = vectors.gather(-2, vectors.abs().argmax(-2, keepdim=True)).sign()
    return vectors * (sign * kept[..., None, :]), values * kept
