"""Small batched linear algebra shared by the modules."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

F = TypeVar("F", bound=Callable[..., Any])


def full_precision(function: F) -> F:
    """Keeps autocast out of a function's linear algebra. Networks around it are still cast."""

    @wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        if kind := next(filter(torch.is_autocast_enabled, ("cpu", "cuda")), None):
            with torch.autocast(kind, enabled=False):
                return function(*args, **kwargs)
        return function(*args, **kwargs)

    return cast(F, wrapped)


def precise(x: Tensor) -> Tensor:
    """`x` in float64 where the device has it: small matrices are cheap, and float32 loses ridges."""
    return x if x.device.type == "mps" else x.double()


def identity_like(x: Tensor) -> Tensor:
    """The identity as wide as the last dimension of `x`."""
    return torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)


def rows_at(table: Tensor, nodes: Tensor) -> Tensor:
    """Rows `[..., M, D]` of a table `[..., N, D]` at nodes `[..., M]`."""
    if table.ndim == 2 and nodes.ndim == 1:  # Several times faster.
        return table.index_select(0, nodes) if table.is_contiguous() else table[nodes]
    return torch.take_along_dim(table, nodes[..., None], dim=-2)


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """A batched matrix-vector product."""
    return matrix @ vector if vector.ndim == 1 else (matrix @ vector[..., None])[..., 0]


def plus_product(total: Tensor, left: Tensor, right: Tensor, factor: float = 1) -> Tensor:
    """total + factor · left · right, which for a single run takes one pass over `total`."""
    if total.ndim == left.ndim == right.ndim == 2:
        return torch.addmm(total, left, right, alpha=factor)
    return total.add(left @ right, alpha=factor)


def positive(x: Tensor) -> Tensor:
    """`x`, kept above 0 by so little that the field's units do not matter."""
    return x.clamp_min(1e-37 if x.dtype != torch.float64 else 1e-200)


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


def at_least_single(x: Tensor) -> Tensor:
    """`x` in float32 if it is in half precision, which has no linear algebra."""
    return x.to(torch.promote_types(x.dtype, torch.float32))


def at_least(x: Tensor, least: float) -> Tensor:
    """`x.clamp_min(least)`, with a gradient that is ten times faster on a CPU."""
    return torch.threshold(x, least, least)


def distances(a: Tensor, b: Tensor) -> Tensor:
    """Between rows `[..., A, D]` and rows `[..., B, D]`, with a gradient that is finite at 0."""
    left, right = precise(a), precise(b)
    ones = torch.ones_like
    left_size, right_size = left.square().sum(-1, keepdim=True), right.square().sum(-1, keepdim=True)
    left = torch.cat([-2 * left, left_size, ones(left_size)], -1)
    squared = left @ torch.cat([right, ones(right_size), right_size], -1).mT
    return at_least(squared.to(a.dtype), 1e-14).sqrt_()


def on_device(values: np.ndarray, like: Tensor) -> Tensor:
    """An array on the device of `like`, and in its dtype unless it holds integers."""
    tensor = torch.from_numpy(np.ascontiguousarray(values))
    return tensor.to(like.device, like.dtype if tensor.is_floating_point() else torch.long)


def leading_directions(matrix: Tensor, eigenpairs: tuple[Tensor, Tensor], rank: int) -> Tensor:
    """The last `rank` of a matrix's detached eigenvectors, with the gradient of their span alone.

    A rotation within the span changes no estimate, and has no stable gradient at equal eigenvalues.
    """
    values, vectors = eigenpairs
    kept, rest = vectors[:, -rank:], vectors[:, :-rank]
    if not matrix.requires_grad:
        return kept
    gaps = values[-rank:] - values[:-rank, None]
    damped = gaps / (gaps**2 + (1e-3 * values[-rank:]) ** 2)  # Closer eigenvalues count as equal.
    return kept + rest @ (rest.T @ (matrix - matrix.detach()) @ kept * damped)
