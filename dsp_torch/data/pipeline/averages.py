"""Averaging the readings of one node in one step, without hiding a fault in the average."""

import numpy as np
import pandas as pd
from pandas.api.typing import SeriesGroupBy

_GAP = 10  # Times the range of the rest. A real peak has flanks, and so leaves no such gap.


def averages(groups: SeriesGroupBy) -> pd.Series:
    """Each group's mean. Equal values keep their last digit, by which a stuck sensor is known."""
    return groups.mean().clip(groups.min(), groups.max())


def cut_off(values: np.ndarray, fewest: int) -> np.ndarray:
    """Which values a wide gap parts from all the rest; none, with under `fewest` distinct values."""
    distinct = np.unique(values[~np.isnan(values)])
    if len(distinct) < fewest:
        return np.zeros(len(values), bool)
    return (values > _before_gap(distinct)) | (values < -_before_gap(-distinct[::-1]))


def _before_gap(ordered: np.ndarray) -> float:
    outer = max(1, len(ordered) // 10)
    tail = ordered[-1 - outer :]
    wide = np.diff(tail) > _GAP * (tail[:-1] - ordered[outer])
    return float(tail[wide.argmax()] if wide.any() else tail[-1])
