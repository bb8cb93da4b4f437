"""From a model and a history to a fleet's first state."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from dsp_torch.data import Field
from dsp_torch.data.grids.gridded_field import GriddedField
from dsp_torch.data.times.order import as_moments
from dsp_torch.fleet.setup import Setup
from dsp_torch.fleet.shift import Shift
from dsp_torch.nn import KalmanEstimator, Rollout, State
from dsp_torch.nn.clock import Clock, as_time

_DATE = re.compile(r"(\d{4}-(?:0[1-9]|1[0-2]))-([0-3]\d)([T ](?:[01]\d|2[0-3])(?::[0-5]\d){0,2}(?:\.\d+)?)?")


def first_state(
    model: Rollout, field: Field, count: int, positions: Any, hours: str | None
) -> tuple[State, Setup]:
    """Learn from the field's first `count` snapshots."""
    if count > len(field.x):
        raise ValueError(f"--history is {count}, but {field.name} has {len(field.x)} snapshots")
    if hours is not None:
        steps, rule = shift_steps(hours, field), getattr(model.placement, "return_every", None)
        if rule not in (None, steps):
            raise ValueError(
                f"the shift has {steps} steps, so the model needs return_every={steps}, not {rule}"
            )
    history, past = None, field.steps(slice(count)) if count else None
    setup = Setup.assumed(model, {})
    known: dict[str, Any] = {}
    if past is not None:
        history = past.x if past.log is None or not len(past.log) else past.log
        known = {} if past.covariates is None else {"covariates": past.covariates}
        if past.log is not None and past.log.sensor is not None and len(ids := past.log.sensor_ids):
            setup.instruments = dict(zip(map(str, ids), past.log.sensor_numbers(ids).tolist(), strict=True))
            setup.founders = list(setup.instruments)
    state = model.start(history, positions, **_clock(field, count), **known)
    if state.time is None and count:
        state = _with_last_date(state, field, count)
    for kalman in (part for part in model.modules() if isinstance(part, KalmanEstimator)):
        for name in (each for each in kalman.reference if isinstance(each, str)):
            setup.name_instrument(name)
        kalman.reference = [
            setup.instruments[each] if isinstance(each, str) else each for each in kalman.reference
        ]
    changing = 0 if field.covariates is None else field.covariates.shape[-1]
    return (
        state,
        replace(
            setup,
            variables=list(field.variables),
            variable=""
            if isinstance(field, GriddedField)
            else field.variable,  # Files of readings have other names.
            units=list(field.variable_units) or [field.units],
            covariates=list(field.covariate_names[len(field.covariate_names) - changing :]),
            hours=hours,
            zone=field.zone,
        ),
    )


def shift_steps(hours: str, field: Field) -> int:
    """How many of the field's steps a shift has."""
    time = as_moments(field.time)
    every = (
        field.every if field.every is not None or time is None or len(time) < 2 else np.median(np.diff(time))
    )
    is_dated = isinstance(every, np.timedelta64)
    return Shift.parse(hours).steps(_duration(every).total_seconds() if is_dated else None)


def _clock(field: Field, count: int) -> dict[str, Any]:
    """The history's times, and the length of a step if they are too few to show it."""
    time = as_moments(field.time)
    if time is None or time.dtype.kind == "m" or not (time[1:] > time[:-1]).all():
        return {"every": _duration(field.every)}
    if count > 1:
        return {"time": time[:count]}
    every = np.median(np.diff(time)) if field.every is None and len(time) > 1 else field.every
    return {"time": time[:1] if count else None, "every": _duration(every)}


def _with_last_date(state: State, field: Field, count: int) -> State:
    """The state at its history's end, if the dates repeat or are from a climate model's calendar."""
    labels = [] if field.time is None else [_DATE.fullmatch(str(label)) for label in field.time]
    if not labels or not all(labels):
        return state
    dates = [_ordinary(*label.groups()) for label in labels if label]
    gaps = np.diff(np.unique(dates)) / np.timedelta64(1, "s")
    clock = state.clock
    if (clock is None or clock.interval is None) and len(gaps):
        clock = Clock(float(np.median(gaps)))
    return replace(state, time=as_time(max(dates[:count])), clock=clock)


def _ordinary(month: str, day: str, hour: str | None) -> np.datetime64:
    """The date, with 30 February and its like as the month's last day."""
    first, following = (np.datetime64(month) + np.arange(2)).astype("datetime64[D]")
    return np.datetime64(f"{min(first + int(day) - 1, following - 1)}{hour or ''}", "us")


def _duration(every: Any) -> Any:
    return every.astype("timedelta64[us]").item() if isinstance(every, np.timedelta64) else every
