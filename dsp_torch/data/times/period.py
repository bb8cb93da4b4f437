"""Keeping the snapshots of a period."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dsp_torch._wording import counted
from dsp_torch.data.field import Field
from dsp_torch.data.text.cells import is_date
from dsp_torch.data.times.order import as_moments


def select_period(field: Field, period: Sequence[str | int]) -> Field:
    kept = in_period(field.time, period, field.name)
    note = () if kept.all() else (f"{counted(int((~kept).sum()), 'snapshot')} outside the period",)
    return replace(field.steps(kept), dropped=field.dropped + note) if note else field


def in_period(
    time: np.ndarray | None, period: Sequence[str | int], name: str, allow_none: bool = False
) -> np.ndarray:
    """Which times lie from the first to the last year, month, day or number, both included."""
    if time is None or (time.dtype.kind not in "Miuf" and not is_date(str(time[0]))):
        raise ValueError(f"period needs dates or numbered times, but {name} has none")
    try:
        first, last = map(str, period)
        whole_days = max(len(first), len(last)) <= len("2000-01-31")
        if time.dtype.kind in "iuf":
            kept = (float(first) <= time) & (time <= float(last))
        elif not all(re.match(r"\d{4}($|-\d\d)", end) for end in (first, last)):
            raise ValueError
        elif (time.dtype.kind != "M" and whole_days) or as_moments(time) is None:
            # ISO dates sort as text in any calendar, even one with a 30 February.
            kept = np.array([first <= label and label[: len(last)] <= last for label in map(str, time)])
        else:
            dates = time.astype("datetime64[us]")
            kept = (np.datetime64(first) <= dates) & (dates < np.datetime64(last) + 1)
    except (TypeError, ValueError):
        raise ValueError(
            f"period must be a first and a last time, written like {time[0]}, got {period!r}"
        ) from None
    if not (kept.any() or allow_none):
        raise ValueError(f"period {list(period)} is outside the data's {min(time)} to {max(time)}")
    return kept
