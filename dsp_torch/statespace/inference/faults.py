"""Detection of faulty readings: fill values, spikes and stuck sensors.

A real event can have as large an innovation as a fault. So a reading is a spike only if its z-score is a
record or it lies outside the known range, and no other reading confirms it. A sensor is stuck if it repeats
a value more often than chance would.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dsp_torch._tree import padded
from dsp_torch.statespace.measurements import Measurements

_FILL_VALUES = (
    -999,
    -999.9,
    -999.99,
    *(s * n for s in (-1, 1) for n in (9999, 9999.9, 99999, 99999.9, 999999)),
    *(s * n for s in (-1, 1) for n in (9.999e20, 9.99e33, 9.96921e36, torch.finfo(torch.float32).max)),
    *(s * 10.0**power for s in (-1, 1) for power in range(20, 39)),
)
_HUGE, _HUGE_FACTOR = 1e20, 1e6  # Any value this large is a fill value, unless the field's are nearly so.
_MIN_Z_SCORE, _RECORD_FACTOR = 5.0, 2.0  # In standard deviations; and as a factor on the record.
_MARGIN, _FEW = 0.25, 20  # The range seen is widened by this share of itself, and more while few are seen.
_UNLIKELY, _LEAST_REPEAT_RATE, _REPEAT_MEMORY = 1e-3, 0.02, 200
_SURPRISING = 3.5  # A trusted reading with this z-score may be retracted later.
_RANGE_MEMORY, _RECORD_MEMORY, _EXCURSION_MEMORY = 5000, 300, 10  # In steps.
_SPIKE_MEMORY = 500  # In readings.
_TAIL, _LEAST_TAIL = 0.7, 4.0  # Where the tail of the z-scores begins: as a share of the record; at least.
_RARE_REPEAT = 0.05  # The chance below which the repeat of a surprising reading is not believed.
_DIVERGED = 2.0  # A prediction this many times the range's width outside it is not to be believed.
_SAMPLE = 100_000


class Verdict(NamedTuple):
    """The detector's findings on a step's readings beside the rejected ones, `[..., M]` each.

    Attributes:
        surprising: Far from its forecast, so that later readings may yet contradict it.
        repeated: The same as its sensor's last, so that the sensor may yet prove stuck.
        stuck: Repeated too often.
        rarely_repeated: Repeated, as a sound sensor's readings seldom are.
        widening: The share of its forecast's variance to add to its noise, if any reading needs that.
        diverged: Whether the readings are all within the range and a forecast is far outside it, `[...]`.
        plausible: A z-score that real events reach on this field, or 0 if the fleet gives spikes, `[..., 1]`.
    """

    surprising: Tensor
    repeated: Tensor
    stuck: Tensor
    rarely_repeated: Tensor
    widening: Tensor | None
    diverged: Tensor
    plausible: Tensor


@dataclass(frozen=True)
class FaultDetector:
    """The statistics that the next readings are compared with.

    Attributes:
        low: The least value trusted lately, `[...]`.
        high: The greatest.
        count: How many values that range rests on.
        max_innovation: The largest z-score lately.
        repeat_rate: How often a sound sensor reads exactly the same twice in a row.
        last: Each sensor's last reading, `[..., sensors]`.
        repeats: How many times in a row it has given that value.
        suspect: Which of the last readings were distrusted, `[..., M]`.
        excursion: How far the last few steps went beyond `low`, `high` and `max_innovation`, `[..., 3]`.
            Those three follow only a little each step, so a short glitch cannot weaken them for long.
        spikes: How many there were among the last few hundred readings, `[...]`.
    """

    low: Tensor
    high: Tensor
    count: Tensor
    max_innovation: Tensor
    repeat_rate: Tensor
    last: Tensor
    repeats: Tensor
    suspect: Tensor
    excursion: Tensor | None = None
    spikes: Tensor | None = None

    @classmethod
    def after(cls, log: Measurements, max_innovation: float) -> "FaultDetector":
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
            value.new_zeros(3),
            value.new_zeros(()),
        )

    def update(
        self, values: Tensor, sensor: Tensor, forecast: Tensor, std: Tensor
    ) -> tuple["FaultDetector", Verdict]:
        """The detector after readings `[..., M]` in order of time, from the sensors numbered `sensor`.

        `forecast` and `std` are the model's predictions of them.
        """
        limits = torch.stack([-self.low, self.high, self.max_innovation], -1)
        reach = limits if self.excursion is None else limits + self.excursion
        observed, low, high = ~values.isnan(), -reach[..., :1], reach[..., 1:2]
        before, repeats, last, counts = self._repeats(values, sensor, observed)
        width, share = (high - low).clamp_min(0), _MARGIN + _FEW / self.count.clamp_min(1)[..., None]
        margin = width * share
        outside = (values < low - margin) | (values > high + margin)
        z_score, shared = (values - forecast).abs() / std, _has_peer(values, torch.eq, sensor)
        spike = outlier = outside | (z_score > _MIN_Z_SCORE)
        diverged = torch.zeros_like(self.count, dtype=torch.bool)
        spikes = torch.zeros_like(self.count) if self.spikes is None else self.spikes
        if outlier.any():
            record = (z_score > _RECORD_FACTOR * reach[..., 2:]) & (self.count >= _FEW)[..., None]
            # Where the forecast is the stranger of the two, a surprise is no evidence against the reading.
            usual = ~self.beyond(values, _MARGIN)
            unprecedented = (outside & (width > 0)) | (record & ~(usual & self.beyond(forecast, _MARGIN)))
            filled = outside & is_fill_value(values, low.abs().maximum(high.abs()))
            departure = (values - forecast).where(
                unprecedented & (z_score > _MIN_Z_SCORE) & ~filled, torch.nan
            )
            lone = _unconfirmed(departure, before - forecast, sensor, shared)
            spike, spikes = filled | lone, spikes + (lone & (repeats == 1)).sum(-1)
            diverged = (usual | spike).all(-1) & (outlier & ~spike & self.beyond(forecast)).any(-1)

        # A fleet that has given several spikes also gives some that are too small to be told from an event.
        # As under Student's t, a reading far in the tail has its variance multiplied by (z / tail)².
        widening, wariness = None, (spikes - 1).clamp(0, 1)[..., None]
        if wariness.any():
            ratio = z_score / (_TAIL * reach[..., 2:]).clamp_min(_LEAST_TAIL)
            departure = (values - forecast).where((ratio > 1) & ~spike, torch.nan)
            lone = _unconfirmed(departure, before - forecast, sensor, shared)
            widening = wariness * (ratio**2 - 1).where(lone & ~self.beyond(forecast, _MARGIN), 0)

        # Dry gauges read zero, and a field may be uniform or saturate every instrument.
        ordinary = ((values == 0) & (low.abs() <= 0.1 * width)) | shared
        probability = self.repeat_rate.clamp_min(_LEAST_REPEAT_RATE)[..., None] ** (repeats - 1)
        repeated = (repeats > 1) & ~ordinary
        stuck = repeated & (probability < _UNLIKELY)
        suspect = spike | stuck

        trusted = observed & ~suspect
        counted = trusted & ~ordinary & ~before.isnan()
        excess = (counted * ((repeats > 1).to(values) - self.repeat_rate[..., None])).sum(-1)
        extremes = torch.stack([-values, values, z_score], -2).where(trusted[..., None, :], -torch.inf)
        extremes = torch.nn.functional.pad(extremes, (0, 1), value=-torch.inf).amax(-1)
        limits, excursion = _followed(limits, reach, extremes, share)
        detector = FaultDetector(
            low=-limits[..., 0],
            high=limits[..., 1],
            count=self.count + (trusted & (repeats == 1)).sum(-1),
            max_innovation=limits[..., 2],
            repeat_rate=self.repeat_rate + excess / (_REPEAT_MEMORY + counted.sum(-1)),
            last=last,
            repeats=counts,
            suspect=suspect,
            excursion=excursion,
            spikes=spikes * (-observed.sum(-1).to(spikes) / _SPIKE_MEMORY).exp(),
        )
        rarely_repeated = repeated & (probability < _RARE_REPEAT)
        surprising, plausible = z_score > _SURPRISING, _TAIL * self.max_innovation[..., None] * (1 - wariness)
        return detector, Verdict(surprising, repeated, stuck, rarely_repeated, widening, diverged, plausible)

    def beyond(self, values: Tensor, widths: float = _DIVERGED, *, points: Tensor | None = None) -> Tensor:
        """Which values `[..., M]` lie that many times its width outside the range, once it is known."""
        low, high = self.low[..., None], self.high[..., None]
        margin = widths * (high - low)
        return ((values < low - margin) | (values > high + margin)) & (self.count >= _FEW)[..., None]

    def with_record_of(self, other: "FaultDetector") -> "FaultDetector":
        """The detector for a model that has been refitted, whose z-scores are like those of the `other`."""
        return replace(self, max_innovation=other.max_innovation)

    def without_excursion(self, runs: Tensor) -> "FaultDetector":
        """The detector once the last steps' extremes have proved false in these `runs`, `[...]`."""
        assert self.excursion is not None
        return replace(self, excursion=self.excursion.masked_fill(runs[..., None], 0))

    def _repeats(
        self, values: Tensor, sensor: Tensor, observed: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The previous value and the count of repeats, for each reading and then for each sensor."""
        index = torch.arange(values.shape[-1], device=values.device).expand_as(sensor)
        if self.last.shape == values.shape and torch.equal(sensor, index):  # One reading from each sensor.
            before = self.last.where(observed & (self.repeats > 0), torch.nan)
            repeats = observed + self.repeats * (values == before)
            return before, repeats, values.where(observed, self.last), repeats.where(observed, self.repeats)
        spare = max(self.last.shape[-1], int(sensor.max()) + 1 if sensor.numel() else 0)
        last, counts = padded(self.last, [spare + 1]), padded(self.repeats, [spare + 1])
        before, repeats = torch.full_like(values, torch.nan), torch.zeros_like(sensor)
        pending = observed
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


def _followed(limits: Tensor, reach: Tensor, extremes: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
    """The limits (−low, high, record) after a step with these `extremes`, and the excursion beyond them.

    In one step a limit rises by at most a `share` of the range's width, or of the record. It sinks slowly.
    """
    width = limits[..., :2].sum(-1, keepdim=True)
    rise = (share * torch.cat([width, width, limits[..., 2:]], -1)).where(width > 0, torch.inf)
    memory = limits.new_tensor([_RANGE_MEMORY, _RANGE_MEMORY, _RECORD_MEMORY])
    gap = extremes - limits
    moved = (limits + gap.minimum(rise).maximum(gap / memory * (gap < 0))).where(limits.isfinite(), extremes)
    moved = moved.where(extremes.isfinite(), limits)
    excursion = ((reach - limits) * (1 - 1 / _EXCURSION_MEMORY)).maximum(extremes - moved)
    return moved, excursion.nan_to_num(0, 0, 0)


def is_fill_value(values: Tensor, size: Tensor) -> Tensor:
    """The numbers that loggers and file formats write for "nothing", in a field of about that `size`."""
    known = torch.isin(values.float(), values.new_tensor(_FILL_VALUES, dtype=torch.float32))
    return known | (values.abs() >= (_HUGE_FACTOR * size).clamp_min(_HUGE))


def faulty(snapshots: Tensor) -> Tensor:
    """Which values of a history or a log `[T, N]` are stuck, or are outliers that nothing confirms."""
    absent = snapshots.isnan()
    values = snapshots[~absent] if absent.any() else snapshots.flatten()
    sample = values[:: 1 + len(values) // _SAMPLE]
    size = sample[~is_fill_value(sample, sample.new_tensor(torch.inf))].abs().unique().median().nan_to_num()
    low, high = _inlier_range(sample, size)
    low, high = _inlier_range(torch.cat([sample, values[values.clamp(low, high) != values]]), size)
    stuck = _stuck(snapshots, low, high) if 2 * len(values) < snapshots.numel() else torch.zeros_like(absent)
    if not len(values) or low <= values.min() <= values.max() <= high:
        return stuck
    outside = (snapshots < low) | (snapshots > high)
    node, time = outside.T.nonzero(as_tuple=True)
    departure = (snapshots[time, node] - (low + high) / 2).where(
        ~is_fill_value(snapshots[time, node], size), torch.nan
    )
    # A real event lasts, and a node with a scale of its own is always outside the range.
    apart = (outside | absent).all(0)
    pairs = (
        (node.diff() == 0) & ((time.diff() <= 2) | apart[node[1:]]) & _similar(departure[1:], departure[:-1])
    )
    for side in slice(1, None), slice(-1):
        outside[time[side][pairs], node[side][pairs]] = False
    return outside | stuck


def _inlier_range(values: Tensor, size: Tensor) -> tuple[float, float]:
    """The range of the distinct values, up to the first gap on each side that is wider than all before it."""
    distinct = values[~is_fill_value(values, size)].unique().cpu().double().numpy()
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
    stuck, log = torch.zeros_like(snapshots, dtype=torch.bool), Measurements.of(snapshots)
    distinct, slot, counts = log.value.unique(return_inverse=True, return_counts=True)
    for candidate in counts.topk(min(len(counts), 8)).indices.tolist():
        around = counts[max(0, candidate - 10) : candidate + 11]
        if counts[candidate] >= 10 * around.median() and float(distinct[candidate]) not in (0, low, high):
            part = log[slot == candidate]
            if len(part.node.unique()) >= 3 and (part.time.diff() == 1).float().mean() > 0.5:
                stuck[part.time, part.node] = True
    return stuck


def _unconfirmed(departure: Tensor, before: Tensor, sensor: Tensor, shared: Tensor) -> Tensor:
    """Which departures, other than NaN, are like neither their sensor's one `before` nor another sensor's."""
    confirmed = _similar(departure, before) | (_has_peer(departure, _similar, sensor) & ~shared)
    return ~(departure.isnan() | confirmed)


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
