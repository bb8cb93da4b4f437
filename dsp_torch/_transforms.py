"""Tells whether code is being traced, where sparse tensors and branches on values do not work."""

from collections.abc import Callable
from typing import TypeVar

import torch

T = TypeVar("T")


def is_transformed() -> bool:
    """Whether this runs under `torch.compile`, a `torch.func` transform or forward-mode differentiation."""
    return (
        torch.compiler.is_compiling()
        or torch._C._are_functorch_transforms_active()
        or torch.autograd.forward_ad._current_level >= 0
    )


def untraced(compute: Callable[[], T]) -> T:
    """Compute a constant outside any transform, so that its tensors can be handed to NumPy."""
    if torch.compiler.is_compiling():
        return torch.compiler.disable(compute)()
    with torch._C._DisableFuncTorch():
        return compute()
