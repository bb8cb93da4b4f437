"""Times of the day or the week at which a fleet never reads, and what they add to a map's variance.

No likelihood can tell how a field's cycle behaves at phases that were never read, so a fitted model carries
the working hours' level through the night, with the working hours' certainty.
"""

import math

import numpy as np
import scipy

_LONGEST_PERIOD = 2016  # A week of five-minute steps.


def unread_phases(read: np.ndarray) -> np.ndarray:
    """Which steps of the schedule's period are never `read` `[T]`, `[period]`. All false if it has none.

    The period is that which describes `read` in the fewest bits: those that name the ends of its gaps,
    and the entropy of the other steps. It must fit twice between the first reading and the last.
    """
    steps = np.flatnonzero(read)
    span = np.arange(steps[0], steps[-1] + 1) if len(steps) else steps
    best, least = np.zeros(1, bool), math.inf
    for period in range(1, min(len(span) // 2, _LONGEST_PERIOD) + 1):
        unread = np.bincount(steps % period, minlength=period) == 0
        if period == 1 or unread.any():
            counts = np.array([len(steps), (~unread[span % period]).sum() - len(steps)])
            ends = np.count_nonzero(unread != np.roll(unread, 1))
            length = (1 + ends) * math.log(period) - scipy.special.xlogy(counts, counts / counts.sum()).sum()
            if length < least:
                best, least = unread, length
    return best


def unread_variance(level: np.ndarray, read: np.ndarray) -> np.ndarray:
    """The variance `[T]` of the cycle at unread phases, given a map's mean `level` `[T]` at the steps `read`.

    Across a gap the cycle is a Brownian bridge, with the variance 2r·ab / (a + b) at a steps from one end
    and b from the other. Its rate r = max γ(h) / h is the fastest that the read phases show, where γ(h) is
    the cycle's mean squared change over h steps. The 2 allows for how few changes were seen, and the
    variance is at most 2 max γ.
    """
    unread = unread_phases(read)
    if not unread.any():
        return np.zeros(len(read))
    period, seen = len(unread), np.flatnonzero(~unread)
    phase, ends = np.arange(period), np.concatenate([seen - period, seen, seen + period])
    a, b = phase - ends[ends.searchsorted(phase, "right") - 1], ends[ends.searchsorted(phase)] - phase
    lags = np.arange(1, a.max() + 1)
    changes = np.array([_squared_change(np.where(read, level, np.nan), period, lag) for lag in lags])
    variance = 2 * (changes / lags).max() * a * b / np.maximum(a + b, 1)
    return np.minimum(variance, 2 * changes.max())[np.arange(len(read)) % period]


def _squared_change(level: np.ndarray, period: int, lag: int) -> float:
    """γ(lag), as the mean product of changes at one phase in different cycles, in which weather cancels."""
    change = level[lag:] - level[:-lag]
    steps = np.flatnonzero(~np.isnan(change))
    count, total, squares = (np.bincount(steps % period, change[steps] ** power) for power in range(3))
    return max(float((total**2 - squares).sum() / max((count * (count - 1)).sum(), 1)), 0)
