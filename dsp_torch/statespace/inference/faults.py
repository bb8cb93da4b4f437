"""Detection of faulty readings: fill values, spikes and stuck sensors.

A real event can have as large an innovation as a fault. So a reading is a spike only if its z-score is a
record or it lies outside the known range, and no other reading confirms it. A sensor is stuck if it repeats
a value more often than chance would.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dsp_torch._tree import padded
from dsp_torch.statespace.log import Log

_FILL_VALUES = (
    -999,
    -999.9,
    -999.99,
    *(s * n for s in (-1, 1) for n in (9999, 9999.9, 99999, 99999.9, 999999)),
)
_MIN_Z_SCORE, _RECORD_FACTOR = 5.0, 2.0  # In standard deviations; and as a factor on the record.
_MARGIN, _FEW = 0.25, 20  # The range seen is widened by this share of itself, and more while few are seen.
_UNLIKELY, _LEAST_REPEAT_RATE, _REPEAT_MEMORY = 1e-3, 0.02, 200
_SAMPLE = 100_000


@dataclass(frozen=True)
class FaultDetector:
    """The statistics that the next readings are compared with.

    Attributes:
        low: The least value trusted so far, `[...]`.
        high: The greatest.
        count: How many values that range rests on.
        max_innovation: The largest z-score so far.
        repeat_rate: How often a sound sensor reads exactly the same twice in a row.
        last: Each sensor's last reading, `[..., sensors]`.
        excess: How many times in a row it has given that value.
        suspect: Which of the last readings were distrusted, `[..., M]`.
    """

    low: Tensor
    high: Tensor
    count: Tensor
    max_innovation: Tensor
    repeat_rate: Tensor
    last: Tensor
    repeats: Tensor
    suspect: Tensor

    @classmethod
    def after(cls, log: Log, max_innovation: float) -> "FaultDetector":
        """A single run's detector, after the trusted readings in `log`."""
        value = log.value
        low, high = (
            value.aminmax() if len(log) else (value.new_tensor(torch.inf), value.new_tensor(-torch.inf))
        )
        recent = log[-_SAMPLE:]
        order = recent.node.argsort(stable=True)
        pairs = (recent.node[order].diff() == 0) & (recent.value[order][1:] != 0)
        rate = ((pairs & (recent.value[order].diff() == 0)).sum() + 1) / (pairs.sum() + 10)
        count = value.new_tensor(len(recent.value.unique()))
        return cls(
            low,
            high,
            count,
            value.new_tensor(max_innovation),
            rate.to(value),
            value.new_zeros(0),
            log.node.new_zeros(0),
            value[:0].bool(),
        )

    def update(self, values: Tensor, sensor: Tensor, forecast: Tensor, std: Tensor) -> "FaultDetector":
        """The detector after readings `[..., M]` in order of time, from the sensors numbered `sensor`.

        `forecast` and `std` are the model's predictions of them.
        """
        observed, low, high = ~values.isnan(), self.low[..., None], self.high[..., None]
        before, repeats, last, counts = self._repeats(values, sensor, observed)
        width = (high - low).clamp_min(0)
        margin = width * (_MARGIN + _FEW / self.count.clamp_min(1)[..., None])
        outside = (values < low - margin) | (values > high + margin)
        z_score, shared = (values - forecast).abs() / std, _has_peer(values, torch.eq, sensor)
        spike = outlier = outside | (z_score > _MIN_Z_SCORE)
        if outlier.any():
            record = (z_score > _RECORD_FACTOR * self.max_innovation[..., None]) & (self.count >= _FEW)[
                ..., None
            ]
            unprecedented, filled = (outside & (width > 0)) | record, outside & is_fill_value(values)
            departure = (values - forecast).where(
                unprecedented & (z_score > _MIN_Z_SCORE) & ~filled, torch.nan
            )
            confirmed = _similar(departure, before - forecast) | (
                _has_peer(departure, _similar, sensor) & ~shared
            )
            spike = filled | ~(departure.isnan() | confirmed)

        # Dry gauges read zero, and a field may be uniform or saturate every instrument.
        ordinary = ((values == 0) & (low.abs() <= 0.1 * width)) | shared
        probability = self.repeat_rate.clamp_min(_LEAST_REPEAT_RATE)[..., None] ** (repeats - 1)
        suspect = spike | (observed & ~ordinary & (probability < _UNLIKELY))

        trusted = observed & ~suspect
        counted = trusted & ~ordinary & ~before.isnan()
        excess = (counted * ((repeats > 1).to(values) - self.repeat_rate[..., None])).sum(-1)
        return FaultDetector(
            low=torch.cat([low, values.where(trusted, low)], -1).amin(-1),
            high=torch.cat([high, values.where(trusted, high)], -1).amax(-1),
            count=self.count + (trusted & (repeats == 1)).sum(-1),
            max_innovation=torch.cat([self.max_innovation[..., None], z_score.where(trusted, 0)], -1).amax(
                -1
            ),
            repeat_rate=self.repeat_rate + excess / (_REPEAT_MEMORY + counted.sum(-1)),
            last=last,
            repeats=counts,
            suspect=suspect,
        )

    def _repeats(
        self, values: Tensor, sensor: Tensor, observed: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The previous value and the count of repeats, for each reading and then for each sensor."""
        spare = max(self.last.shape[-1], int(sensor.max()) + 1 if sensor.numel() else 0)
        last, counts = padded(self.last, [spare + 1]), padded(self.repeats, [spare + 1])
        before, repeats = torch.full_like(values, torch.nan), torch.zeros_like(sensor)
        index, pending = torch.arange(values.shape[-1], device=values.device).expand_as(sensor), observed
        while pending.any():  # Each sensor's earliest reading is taken; the rest go to a spare slot.
            slot = sensor.where(pending, spare)
            earliest = counts.scatter_reduce(-1, slot, index, "amin", include_self=False)
            now = pending & (index == earliest.gather(-1, slot))
            so_far = counts.gather(-1, slot)
            before = last.gather(-1, slot).where(now & (so_far > 0), before)
            repeats = (1 + so_far * (values == before)).where(now, repeats)
            slot, pending = sensor.where(now, spare), pending ^ now
            last, counts = last.scatter(-1, slot, values), counts.scatter(-1, slot, repeats)
        return before, repeats, last[..., :-1], counts[..., :-1]


def is_fill_value(values: Tensor) -> Tensor:
    """The numbers that loggers and file formats write for "nothing"."""
    return torch.isin(values, values.new_tensor(_FILL_VALUES)) | (values.abs() >= 1e20)


def faulty(snapshots: Tensor) -> Tensor:
    """Which values of a history or a log `[T, N]` are stuck, or are outliers that nothing confirms."""
    absent = snapshots.isnan()
    values = snapshots[~absent] if absent.any() else snapshots.flatten()
    sample = values[:: 1 + len(values) // _SAMPLE]
    low, high = _inlier_range(sample)
    low, high = _inlier_range(torch.cat([sample, values[values.clamp(low, high) != values]]))
    stuck = _stuck(snapshots, low, high) if 2 * len(values) < snapshots.numel() else torch.zeros_like(absent)
    if not len(values) or low <= values.min() <= values.max() <= high:
        return stuck
    outside = (snapshots < low) | (snapshots > high)
    node, time = outside.T.nonzero(as_tuple=True)
    departure = (snapshots[time, node] - (low + high) / 2).where(
        ~is_fill_value(snapshots[time, node]), torch.nan
    )
    # A real event lasts, and a node with a scale of its own is always outside the range.
    apart = (outside | absent).all(0)
    pairs = (
        (node.diff() == 0) & ((time.diff() <= 2) | apart[node[1:]]) & _similar(departure[1:], departure[:-1])
    )
    for side in slice(1, None), slice(-1):
        outside[time[side][pairs], node[side][pairs]] = False
    return outside | stuck


def _inlier_range(values: Tensor) -> tuple[float, float]:
    """The range of the distinct values, up to the first gap on each side that is wider than all before it."""
    distinct = values[~is_fill_value(values)].unique().cpu().double().numpy()
    if not len(distinct):
        return -np.inf, np.inf
    skipped, tolerance = len(distinct) // 10, 1 + _FEW / len(distinct)

    def end(ordered: np.ndarray) -> float:
        tail = ordered[len(ordered) - 1 - skipped :]
        gaps = np.diff(tail) > tolerance * (tail[:-1] - ordered[skipped])
        return float(tail[gaps.argmax()] if gaps.any() else tail[-1])

    return -end(-distinct[::-1]), end(distinct)


def _stuck(snapshots: Tensor, low: float, high: float) -> Tensor:
    """In a sparse log, a value that a vehicle carried from node to node, where others hardly recur."""
    stuck, log = torch.zeros_like(snapshots, dtype=torch.bool), Log.of(snapshots)
    distinct, slot, counts = log.value.unique(return_inverse=True, return_counts=True)
    for candidate in counts.topk(min(len(counts), 8)).indices.tolist():
        around = counts[max(0, candidate - 10) : candidate + 11]
        if counts[candidate] >= 10 * around.median() and float(distinct[candidate]) not in (0, low, high):
            part = log[slot == candidate]
            if len(part.node.unique()) >= 3 and (part.time.diff() == 1).float().mean() > 0.5:
                stuck[part.time, part.node] = True
    return stuck


def _similar(a: Tensor, b: Tensor) -> Tensor:
    """Whether they are within a factor of 2 but not equal, as two copies of one fault would be."""
    return (a != b) & (a / b > 0.5) & (a / b < 2)


def _has_peer(values: Tensor, matches: Callable[[Tensor, Tensor], Tensor], sensor: Tensor) -> Tensor:
    """Whether the next value up or down matches, and is another sensor's, `[..., M]`."""
    ordered, order = values.sort(-1)
    pairs = matches(ordered[..., 1:], ordered[..., :-1]) & (sensor.gather(-1, order).diff() != 0)
    none = torch.zeros_like(values[..., :1], dtype=torch.bool)
    found = torch.cat([pairs, none], -1) | torch.cat([none, pairs], -1)
    return found.scatter(-1, order, found)
