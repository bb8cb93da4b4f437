"""Finding the step between snapshots, and the steps that are absent."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsp_torch._wording import counted
from dsp_torch.data.checks.limits import check_values
from dsp_torch.data.field import Field
from dsp_torch.data.pipeline.log import on_steps
from dsp_torch.data.times.order import as_moments
from dsp_torch.data.times.steps import Every, from_unix, spelled

# Past both of these, a hole is more likely a mistyped date than an outage.
_MOST_STEPS_PER_SNAPSHOT, _MOST_STEPS = 20, 10_000
_JITTER = 0.05  # Of a step.
_DAY = np.timedelta64(1, "D")
_EPOCH = np.datetime64(0, "s")
_DAYS_ADRIFT = 3  # The middle of a month, or its end, is not always the same day.


def evenly_spaced(field: Field) -> Field:
    """The field with gaps for its absent steps, and a note of the length of a step."""
    time = as_moments(field.time)
    if time is None and (elapsed := field.elapsed) is not None and (elapsed[1:] > elapsed[:-1]).all():
        time = _EPOCH + elapsed  # There is a 30 February.
    if time is None or time.dtype.kind == "m" or len(time) < 2 or np.isnan(time).any():
        return field
    return _on_even_steps(field, time) if (time[1:] > time[:-1]).all() else field


def _on_even_steps(field: Field, time: np.ndarray) -> Field:
    if _is_packed_date(time):
        return field
    assert field.time is not None
    found, elapsed = _spacing(time), field.elapsed
    monthly = found is not None and np.asarray(found.every).dtype == "timedelta64[M]"
    if elapsed is not None and monthly and as_moments(field.time) is not None:
        elapsed = None  # Every calendar has the same months.
    if elapsed is not None:
        time = _EPOCH + elapsed
        found = _fixed(time)
    if found is None or found.step[-1] >= max(_MOST_STEPS, _MOST_STEPS_PER_SNAPSHOT * len(time)):
        return _uneven(field, time)
    count = int(found.step[-1]) + 1
    note = f"steps of {spelled(found.every)}"
    if count == len(time):
        return _noted(field, note) if field.notes else replace(field, evident=(*field.evident, note))
    if _take_turns(field.seen, found.step):
        return _uneven(field, time)
    check_values(count, field.graph.num_nodes, "give a longer --every, or a --period")

    def spaced(values: np.ndarray) -> np.ndarray:
        x = np.full((count, *values.shape[1:]), np.nan, values.dtype)
        x[found.step] = values
        return x

    log = on_steps(field.log, found.step, count)
    note += f", with gaps for {counted(count - len(time), 'absent step')}"
    times = _all_times(time, found)
    times = times if elapsed is None else field.dates_after(times - _EPOCH)
    return _noted(field.rearranged(spaced, time=times, log=log), note)


def _is_packed_date(time: np.ndarray) -> bool:
    """Whether numbers such as 202412 or 20241231 may be dates, which skip nothing at the end of a year."""
    if time.dtype.kind == "M" or (time % 1).any():
        return False
    return any(
        time[0] >= 1800 * year
        and time[-1] < 2200 * year
        and ((time % year > 0) & (time % year <= most)).all()
        for year, most in ((100, 53), (1000, 366), (10_000, 1231))
    )


def _take_turns(seen: np.ndarray, step: np.ndarray) -> bool:
    """Whether no node is read at two steps running, so that the short gaps are only between clocks."""
    return seen.shape[1] > 1 and not (seen[1:] & seen[:-1])[np.diff(step) == 1].any()


def _uneven(field: Field, time: np.ndarray) -> Field:
    gaps = np.diff(from_unix(time))
    apart = f"{spelled(gaps.min())} to {spelled(gaps.max())} apart"
    warnings.warn(
        f"{field.name}: the times are uneven ({apart}), yet each counts as one step; "
        "give --every to average them over even steps",
        stacklevel=4,
    )
    return _noted(field, f"uneven times, {apart} (even them with --every)")


def _noted(field: Field, note: str) -> Field:
    return field if note in field.notes else replace(field, notes=(*field.notes, note))


class Spacing(NamedTuple):
    """The length of a step, and the step that each time stands at, counted from the first."""

    every: Every
    step: np.ndarray


def _spacing(time: np.ndarray) -> Spacing | None:
    """The steps of two or more ascending times, or `None` if they are uneven."""
    return (_monthly(time) if time.dtype.kind == "M" else None) or _fixed(time)


def _all_times(time: np.ndarray, found: Spacing) -> np.ndarray:
    """A time for every step. Those given stay as they are, and an absent one follows the last given."""
    steps = np.arange(found.step[-1] + 1)
    last = found.step.searchsorted(steps, "right") - 1
    start, ahead = time[last], (steps - found.step[last]) * found.every
    if ahead.dtype != "timedelta64[M]":
        return (start + ahead).astype(time.dtype)
    month = start.astype("datetime64[M]")
    first, following = ((month + ahead + more).astype(time.dtype) for more in (0, 1))
    filled = first + (start - month.astype(time.dtype))
    if time.dtype == month.dtype:
        return filled
    overrun = (filled - following) // _DAY + 1  # There is no 31 April.
    return filled - np.maximum(overrun, 0) * _DAY


def _monthly(time: np.ndarray) -> Spacing | None:
    month = time.astype("datetime64[M]")
    gaps = np.diff(month).astype(np.int64)
    adrift = np.ptp(time.astype("datetime64[D]") - month) / _DAY
    if not gaps.all() or adrift > _DAYS_ADRIFT or (gaps % gaps.min()).any():
        return None
    if adrift and len(time) > 3 and not np.ptp(np.diff(time)) and gaps.min() == 1:  # Every 30 days, say.
        return None
    return Spacing(np.timedelta64(gaps.min(), "M"), np.r_[0, np.cumsum(gaps // gaps.min())])


def _fixed(time: np.ndarray) -> Spacing | None:
    gaps = np.diff(time)
    # A short gap, but not the shortest: one stray row must not halve the step.
    short = np.sort(gaps)[len(gaps) // 4]
    single = np.sort(gaps[np.abs(gaps / short - 1) < 0.5])
    usual = single[len(single) // 2]
    counts = np.round(gaps / usual)
    if counts.min() < 1 or np.abs(gaps / usual - counts).max() > _JITTER or counts.sum() > 2**53:
        return None
    every = usual if time.dtype.kind == "M" else float(usual)
    return Spacing(every, np.r_[0, np.cumsum(counts.astype(np.int64))])
