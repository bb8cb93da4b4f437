"""Putting the snapshots of an array in time order."""

import re
import warnings

import numpy as np
import pandas as pd

from dsp_torch.data.field import Field


def in_time_order(field: Field) -> Field:
    """The field sorted by its times, if those are numbers or dates. Other labels have no order."""
    moments = as_moments(field.time)
    if moments is None or (moments[1:] >= moments[:-1]).all():
        return field
    if np.isnan(moments).any() or len(np.unique(moments)) < len(moments):
        # Hours of the day, say: sorting would shuffle the days together.
        warnings.warn(
            f"{field.name}: some times repeat or are missing, so the rows keep their order", stacklevel=3
        )
        return field
    return field.steps(np.argsort(moments))


def step_times(field: Field) -> np.ndarray:
    """Each snapshot's time, or its number if the field has no times."""
    return np.arange(len(field.x)) if field.time is None else field.time


def as_moments(time: np.ndarray | None) -> np.ndarray | None:
    """Numbers and dates as they are, ISO 8601 text as dates, and `None` for anything else."""
    if time is None or time.dtype.kind in "fiumM":
        return time
    if not all(re.fullmatch(r"\d{4}-\d\d(-\d\d([T ][\d:.]+)?)?", str(label)) for label in time):
        return None
    try:
        return time.astype(str).astype("datetime64[us]")
    except ValueError:  # 30 February, in a model's calendar.
        return None


def distinct_steps(time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's snapshot, and the snapshots' times, where each distinct time is a step."""
    if time.dtype.kind in "Miuf":
        times, step = np.unique(time, return_inverse=True)
        whole_days = time.dtype == "datetime64[s]" and (times.astype("datetime64[D]") == times).all()
        return step, times.astype("datetime64[D]") if whole_days else times  # pandas holds days as seconds.
    warnings.warn(
        f"times such as {str(time[0])!r} are not dates or numbers, so they keep their order", stacklevel=2
    )
    step, labels = pd.factorize(time)
    return step, np.array(labels, dtype=str)
