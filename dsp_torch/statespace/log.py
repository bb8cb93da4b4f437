"""Readings as a list."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from dsp_torch.statespace.warp import Warp


@dataclass(frozen=True)
class Log:
    """Readings in order of time, `[..., M]` each.

    Attributes:
        time: The step's number.
        node: Where it was read.
        value: What was read; NaN if it is missing.
        noise_variance: The reading's own, or NaN for the model's.
    """

    time: Tensor
    node: Tensor
    value: Tensor
    noise_variance: Tensor

    @classmethod
    def of(cls, snapshots: Tensor, first: int = 0) -> "Log":
        """The values that exist in `[T, N]`, whose first row is step `first`."""
        time, node = (~snapshots.isnan()).nonzero(as_tuple=True)
        value = snapshots[time, node]
        return cls(time + first, node, value, value.new_full((), torch.nan).expand_as(value))

    def __len__(self) -> int:
        return self.time.shape[-1]

    def __getitem__(self, rows: Any) -> "Log":
        return Log(*(column[..., rows] for column in vars(self).values()))

    def __add__(self, later: "Log") -> "Log":
        return Log(
            *(torch.cat(pair, -1) for pair in zip(vars(self).values(), vars(later).values(), strict=True))
        )

    def warped(self, warp: Warp | None) -> "Log":
        """The readings on the model's scale."""
        if warp is None:
            return self
        value, absent = self.value.nan_to_num(), self.value.isnan()  # NaN would spread through the gradient.
        noise = warp.noise_at(value.detach(), self.noise_variance)
        return Log(self.time, self.node, warp(value).masked_fill(absent, torch.nan), noise)

    def by_step(self) -> Iterator[tuple[int, "Log"]]:
        """The steps of a single run that have readings, each with its own."""
        steps, counts = self.time.unique_consecutive(return_counts=True)
        for step, count, end in zip(steps.tolist(), counts.tolist(), counts.cumsum(0).tolist(), strict=True):
            yield step, self[end - count : end]
