"""What time it is for a live state, whose latest steps may have come without one."""

from datetime import datetime, timedelta

import numpy as np

from dsp_torch.nn import State


def untimed_steps(state: State) -> int:
    """How many steps, such as forms, have been taken since `state.time`."""
    return 0 if state.time is None or state.clock is None else state.steps - state.clock.timed_step


def times_ahead(state: State, steps: int) -> np.ndarray | None:
    if state.time is None or state.interval is None:
        return None
    spans = (untimed_steps(state) + np.arange(1, steps + 1)) * state.interval
    if not isinstance(state.time, str):
        return state.time + spans
    return np.array(
        [(datetime.fromisoformat(state.time) + timedelta(seconds=span)).isoformat() for span in spans]
    )


def step_name(state: State) -> str:
    """The last step's number, with its time if it had one."""
    return f"{state.steps}" + ("" if state.time is None or untimed_steps(state) else f" ({state.time})")
