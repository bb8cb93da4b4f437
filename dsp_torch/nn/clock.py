"""Turns the times of readings into numbers of steps."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np

from dsp_torch._checks import on_host

Time = float | str
_MOST_STEPS = 2**40


@dataclass(frozen=True)
class Clock:
    """How long a step is, in the times' own unit or in seconds.

    Attributes:
        interval: The length of a step; `None` until two times have shown it.
        lag: The time that rounding to whole steps has left over, so that it does not add up.
        timed_step: `State.steps` at the last time that was given.
    """

    interval: float | None
    lag: float = 0.0
    timed_step: int = 0

    def after(self, gap: float, untimed: int = 0) -> tuple[int, "Clock"]:
        """The number of steps in `gap`, less the `untimed` ones already taken, and the updated clock."""
        interval = self.interval or gap / (untimed + 1)
        steps = max(0, round((gap + self.lag) / interval))
        lag = gap + self.lag - steps * interval if steps < _MOST_STEPS else 0.0
        return min(max(0, steps - untimed), _MOST_STEPS), Clock(interval, lag)


def as_time(time: Any) -> Time:
    """A number, or an ISO 8601 date in UTC."""
    moment = _moment(time)
    return moment if isinstance(moment, float) else moment.isoformat()


def time_between(last: Time, time: Any) -> float:
    """In the times' own unit or in seconds, provided that `time` is the later."""
    before, moment = _moment(last), _moment(time)
    if type(moment) is not type(before):
        raise ValueError(f"the readings' time {time} cannot be compared with the last one, {last}")
    if not moment > before:
        raise ValueError(f"the readings are for {time}, but the state is already at {last}")
    return moment - before if isinstance(moment, float) else (moment - before).total_seconds()


def as_interval(every: Any) -> float:
    if isinstance(every, np.timedelta64):
        every = every.astype("m8[us]").item()
    length = every.total_seconds() if isinstance(every, timedelta) else every
    if not isinstance(length, Real) or not 0 < float(length) < np.inf:
        raise ValueError(f"every must be a number or a timedelta above 0, got {every!r}")
    return float(length)


def step_numbers(times: Any, count: int, every: Any) -> tuple[list[int], Time, Clock]:
    """The step of each of a history's `count` times, the last time, and the clock at that time."""
    each = [as_time(time) for time in np.atleast_1d(on_host(times))]
    if len(each) != count:
        raise ValueError(f"time has {len(each)} entries for {count} snapshots")
    try:
        gaps = np.array([time_between(*pair) for pair in pairwise(each)])
    except ValueError:
        raise ValueError("time must be all numbers or all dates, each later than the one before") from None
    interval = None if every is None else as_interval(every)
    if interval is None and len(gaps):
        # The mean of the ordinary gaps, so that calendar months do not drift.
        usual = np.quantile(gaps, 0.5, method="lower")
        interval = float(gaps[np.abs(gaps / usual - 1) < 0.25].mean())
    clock, steps = Clock(interval), [0]
    for gap in gaps.tolist():
        passed, clock = clock.after(gap)
        steps.append(steps[-1] + passed)
    return steps, each[-1], clock


def _moment(time: Any) -> Any:
    if isinstance(time, Real) and np.isfinite(float(time)):
        return float(time)
    if getattr(time, "ndim", None) == 0 and hasattr(time, "numpy"):
        return _moment(time.item())
    try:
        moment = datetime.fromisoformat(
            str(time.astype("M8[us]") if isinstance(time, np.datetime64) else time)
        )
    except ValueError:
        raise ValueError(f"time must be a number, a date or ISO 8601 text, got {time!r}") from None
    return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
