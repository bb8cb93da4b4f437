"""Readings as a list, in the form that the model works on."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from dsp_torch._tree import map_tensors
from dsp_torch.statespace.warp import Warp

UNKNOWN_SENSOR = -1


@dataclass(frozen=True)
class Measurements:
    """Readings in order of time, `[..., M]` each.

    Attributes:
        time: The step's number.
        node: Where it was read. With V variables, variable v at node n is the point n·V + v.
        value: What was read; NaN if it is missing.
        noise_variance: The reading's own, or NaN for the model's.
        sensor: The number of the instrument behind it, or −1, if any is known.
        covariates: Those that change in time, where and when it was read, `[..., C, M]`.
    """

    time: Tensor
    node: Tensor
    value: Tensor
    noise_variance: Tensor
    sensor: Tensor | None = None
    covariates: Tensor | None = None

    @classmethod
    def of(cls, snapshots: Tensor, first: int = 0) -> "Measurements":
        """The values that exist in `[T, N]`, whose first row is step `first`."""
        time, node = (~snapshots.isnan()).nonzero(as_tuple=True)
        value = snapshots[time, node]
        return cls(time + first, node, value, value.new_full((), torch.nan).expand_as(value))

    def __len__(self) -> int:
        return self.time.shape[-1]

    def __getitem__(self, rows: Any) -> "Measurements":
        return Measurements(*(each if each is None else each[..., rows] for each in vars(self).values()))  # type: ignore[arg-type]

    def __add__(self, later: "Measurements") -> "Measurements":
        if not len(self):
            return later
        parts = self, later
        if (self.sensor is None) != (later.sensor is None):
            parts = self.with_sensors(), later.with_sensors()
        return map_tensors(lambda *columns: torch.cat(columns, -1), *parts)

    def with_covariates(self, series: Tensor | None, variables: int) -> "Measurements":
        """A single run's readings, with their own entries of `series` `[T, N, C]`."""
        return (
            self if series is None else replace(self, covariates=series[self.time, self.node // variables].T)
        )

    def snapshots(self, steps: int, points: int) -> Tensor:
        """A single run as `[steps, points]`, with the mean of repeated readings and NaN for none."""
        total = self.value.new_full((steps * points,), torch.nan)
        total = total.scatter_reduce(
            0, self.time * points + self.node, self.value, "mean", include_self=False
        )
        return total.view(steps, points)

    def warped(self, warp: Warp | None) -> "Measurements":
        """The readings on the model's scale."""
        if warp is None:
            return self
        value, absent = self.value.nan_to_num(), self.value.isnan()  # NaN would spread through the gradient.
        warp = warp.at(self.node)
        noise = warp.noise_at(value.detach(), self.noise_variance)
        return replace(self, value=warp(value).masked_fill(absent, torch.nan), noise_variance=noise)

    def by_step(self) -> Iterator[tuple[int, "Measurements"]]:
        """The steps of a single run that have readings, each with its own."""
        steps, counts = self.time.unique_consecutive(return_counts=True)
        for step, count, end in zip(steps.tolist(), counts.tolist(), counts.cumsum(0).tolist(), strict=True):
            yield step, self[end - count : end]

    def with_sensors(self) -> "Measurements":
        """The readings with a `sensor`, which is −1 throughout if none is known."""
        unknown = torch.full_like(self.node, UNKNOWN_SENSOR)
        return self if self.sensor is not None else replace(self, sensor=unknown)
