"""A fleet's clock: what time it is, and which step a time belongs to."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from dsp_torch.data.times.steps import Every, as_calendar, from_unix, step_numbers, step_starts
from dsp_torch.nn import State
from dsp_torch.nn.clock import Clock, as_time

_LAST_COMMON_DAY = np.timedelta64(27, "D")  # Every month has it.


def untimed_steps(state: State) -> int:
    """How many steps, such as forms, have been taken since `state.time`."""
    return 0 if state.time is None or state.clock is None else state.steps - state.clock.timed_step


def times_ahead(state: State, steps: int, first: int = 1) -> np.ndarray | None:
    """When that many steps begin, from the one that is `first` after the state's last."""
    if state.time is None or state.interval is None:
        return None
    ticks = untimed_steps(state) + np.arange(first, first + steps)
    spans = ticks * state.interval
    if not isinstance(state.time, str):
        return state.time + spans
    line = Timeline.of(state, untimed_steps(state), np.array([]))
    if line.is_monthly:
        return np.array([line.start(tick) for tick in ticks.tolist()])
    return np.array(
        [(datetime.fromisoformat(state.time) + timedelta(seconds=span)).isoformat() for span in spans]
    )


def latest_time(state: State) -> str | float | None:
    """When the last step began, going by the clock if it had no time of its own."""
    if not untimed_steps(state):
        return state.time
    return None if (times := times_ahead(state, 1, first=0)) is None else times.tolist()[0]


def step_name(state: State) -> str:
    """The last step's number, with its time if it had one."""
    return f"{state.steps}" + ("" if state.time is None or untimed_steps(state) else f" ({state.time})")


def dated(state: State, time: str | float) -> State:
    """The state whose last step began at `time`."""
    return replace(state, time=time, clock=Clock(state.interval, timed_step=state.steps))


@dataclass(frozen=True)
class Timeline:
    """Numbers the steps of a fleet's clock, read or not. Such a number is a tick.

    Attributes:
        origin: When one step begins.
        tick: That step's number.
        every: The length of a step.
    """

    origin: Any
    tick: int
    every: Every

    @classmethod
    def of(cls, state: State, tick: int, time: np.ndarray) -> "Timeline":
        """That of a state whose last step is `tick`.

        If it has no time yet, the earliest of `time` is next.
        """
        assert state.interval is not None
        origin: Any = np.datetime64(state.time, "us") if isinstance(state.time, str) else state.time
        is_dated = (from_unix(time) if origin is None else np.array(origin)).dtype.kind == "M"
        every = as_calendar(np.timedelta64(round(state.interval * 1e6), "us")) if is_dated else state.interval
        if origin is not None:
            return cls(origin, tick - untimed_steps(state), every)
        first = step_starts(
            step_numbers(from_unix(time) if is_dated else time, every).min(keepdims=True), every
        )
        return cls(first.astype("M8[us]" if is_dated else float)[0], tick + 1, every)

    def moments(self, time: np.ndarray) -> np.ndarray:
        """A file's times as this clock's kind of time."""
        is_dated = isinstance(self.every, np.timedelta64)
        time = from_unix(time) if is_dated else time
        if is_dated != (time.dtype.kind == "M") or time.dtype.kind not in "Miuf":
            kind = "dates" if is_dated else "numbers"
            raise ValueError(f"the rows have times such as {time[0]}, but the state's times are {kind}")
        return time.astype("M8[us]" if is_dated else float)

    def ticks(self, moments: np.ndarray, nearest: bool = False) -> np.ndarray:
        """The step that each falls in; or, as for a snapshot's label, the one that begins `nearest` to it."""
        shifted = moments + self.every / 2 if nearest and not self.is_monthly else moments
        return self.tick + step_numbers(shifted, self.every, self.origin)

    def start(self, tick: int) -> str | float:
        if not self.is_monthly:
            return as_time(self.origin + (tick - self.tick) * self.every)
        month = self.origin.astype("M8[M]")
        return as_time(month + (tick - self.tick) * self.every + min(self.origin - month, _LAST_COMMON_DAY))

    @property
    def is_monthly(self) -> bool:
        return isinstance(self.every, np.timedelta64) and np.datetime_data(self.every.dtype)[0] == "M"
