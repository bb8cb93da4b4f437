"""A ratio of sums over time, with a standard error that allows for autocorrelation."""

from collections.abc import Iterable

import torch
from torch import Tensor

_BLOCKS = 8


def block_ratio(episodes: Iterable[tuple[Tensor, Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    """r = Σa / Σb, and its standard error ‖a − rb‖ / Σb, over the sums a and b of blocks of time.

    Args:
        episodes: For each, the terms of a and of b, and the errors whose squares are the unit of both.
            All are `[..., T, N]`, with NaN for gaps.
    """
    sums = []
    for above, below, errors in episodes:
        unit = errors.square().nanmean() * errors.numel()
        blocks = torch.stack([above, below]).tensor_split(_BLOCKS, -2)
        sums += [block.flatten(1).nansum(1) / unit for block in blocks]
    a, b = torch.stack(sums).unbind(-1)
    ratio = a.sum() / b.sum()
    return ratio, (a - ratio * b).norm() / b.sum()
