"""Putting the snapshots of an array in time order."""

import re
import warnings

import numpy as np

from dsp_torch.data.field import Field


def in_time_order(field: Field) -> Field:
    """The field sorted by its times, if those are numbers or dates. Other labels have no order."""
    moments = None if field.time is None else as_moments(field.time)
    if field.time is None or moments is None or (moments[1:] >= moments[:-1]).all():
        return field
    if np.isnan(moments).any() or len(np.unique(moments)) < len(moments):
        # Hours of the day, say: sorting would shuffle the days together.
        warnings.warn(
            f"{field.name}: some times repeat or are missing, so the rows keep their order", stacklevel=3
        )
        return field
    return field.steps(np.argsort(moments))


def as_moments(time: np.ndarray) -> np.ndarray | None:
    """Numbers and dates as they are, ISO 8601 text as dates, and `None` for anything else."""
    if time.dtype.kind in "fiumM":
        return time
    if not all(re.fullmatch(r"\d{4}-\d\d(-\d\d([T ][\d:.]+)?)?", str(label)) for label in time):
        return None
    try:
        return time.astype(str).astype("datetime64[us]")
    except ValueError:  # 30 February, in a model's calendar.
        return None
