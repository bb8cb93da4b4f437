"""Finding the step that a list of times keeps, and the steps that it skips."""

from typing import NamedTuple

import numpy as np

from dsp_torch.data.stage.steps import Every

_JITTER = 0.05  # Of a step.
_DAY = np.timedelta64(1, "D")
_DAYS_ADRIFT = 3  # The middle of a month, or its end, is not always the same day.


class Spacing(NamedTuple):
    """The length of a step, and the step that each time stands at, counted from the first."""

    every: Every
    step: np.ndarray


def spacing(time: np.ndarray) -> Spacing | None:
    """The steps of two or more ascending times, or `None` if they are uneven."""
    return (_monthly(time) if time.dtype.kind == "M" else None) or _fixed(time)


def all_times(time: np.ndarray, found: Spacing) -> np.ndarray:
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
