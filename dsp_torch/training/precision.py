"""Keeps at least float32 under Lightning's true half precision, which the filters and Adam cannot use."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from lightning.pytorch.plugins import HalfPrecision, Precision
from torch import Tensor


@contextmanager
def single_precision() -> Iterator[None]:
    """Raise the default dtype to at least float32."""
    default = torch.get_default_dtype()
    torch.set_default_dtype(torch.promote_types(default, torch.float32))
    try:
        yield
    finally:
        torch.set_default_dtype(default)


def at_least_float32(convert: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """Wrap a cast of the weights to stop at float32. Below it, Adam's updates and epsilon round to zero."""

    def converted(x: Tensor) -> Tensor:
        y = convert(x)
        return x.to(y.device, torch.float32) if y.dtype in (torch.float16, torch.bfloat16) else y

    return converted


def disable_batch_casting(plugin: Precision) -> None:
    """Fields are not normalised: pascals overflow float16, and bfloat16 rounds temperatures to 2 K."""
    if isinstance(plugin, HalfPrecision):  # It casts a batch before any of the module's hooks sees it.
        plugin.convert_input = lambda data: data  # type: ignore[method-assign]
