"""Lightning's true half precision suits neither the filters nor Adam, so float32 is the least used."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from lightning.pytorch.plugins import HalfPrecision, Precision
from torch import Tensor


@contextmanager
def single_precision() -> Iterator[None]:
    """Undoes a half-precision default dtype."""
    default = torch.get_default_dtype()
    torch.set_default_dtype(torch.promote_types(default, torch.float32))
    try:
        yield
    finally:
        torch.set_default_dtype(default)


def never_half(convert: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """A conversion of weights that stops at float32: Adam's steps and its epsilon vanish below it."""

    def converted(x: Tensor) -> Tensor:
        y = convert(x)
        return x.to(y.device, torch.float32) if y.dtype in (torch.float16, torch.bfloat16) else y

    return converted


def keep_batches(plugin: Precision) -> None:
    """Fields come in their own units: pascals overflow float16, and bfloat16 rounds kelvins to twos."""
    if isinstance(plugin, HalfPrecision):  # It casts a batch before any of the module's hooks sees it.
        plugin.convert_input = lambda data: data  # type: ignore[method-assign]
