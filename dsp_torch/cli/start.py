"""`dsp-torch start`: learn from what there is, save the state and place the sensors."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dsp_torch._checks import check_writable
from dsp_torch.cli import routes
from dsp_torch.cli.fleet import write_roster
from dsp_torch.cli.forms import print_next_command, print_positions, write_form
from dsp_torch.cli.prepare import build_model, note, read, resolve
from dsp_torch.cli.settings import STATE_NAME, Settings
from dsp_torch.cli.times import times_ahead
from dsp_torch.data import Field
from dsp_torch.data.time_order import as_moments
from dsp_torch.data.wording import counted
from dsp_torch.nn import State
from dsp_torch.nn.clock import Clock, as_time
from dsp_torch.storage.journal import locked

_DATE = re.compile(r"(\d{4}-(?:0[1-9]|1[0-2]))-([0-3]\d)([T ](?:[01]\d|2[0-3])(?::[0-5]\d){0,2}(?:\.\d+)?)?")


def start(given: Settings, state: Path | None = None, overwrite: bool = False) -> None:
    path = state or given.out / STATE_NAME
    _check_free(path, overwrite)
    field = read(given)
    settings = resolve(replace(given, history=len(field.x)) if given.history is None else given)
    count = settings.history or 0
    if count > len(field.x):
        raise ValueError(f"--history is {count}, but {field.name} has {len(field.x)} snapshots")
    model, positions = build_model(settings, field)
    for folder in (settings.out, path.parent):
        check_writable(folder)
        folder.mkdir(parents=True, exist_ok=True)

    if given.hops is None and settings.hops == 1 and count and np.isnan(field.x).mean() > 0.5:
        note("sensors are sent one hop a step. If the vehicles go further, give --budget or --hops.")
    first = model.start(field.x[:count] if count else None, positions, **_clock(field, count))
    if first.time is None and count:
        first = _with_last_date(first, field, count)
    with locked(path) as journal:
        _check_free(path, overwrite)  # Another start may have finished meanwhile.
        form = write_form(settings.out, model, first)
        routes.write_tracks(
            settings.out / "routes", model.graph, routes.pending(first)[None], times_ahead(first, 1)
        )
        journal.commit(model, first, {"kind": "first", "vehicles": {}})
        write_roster(path, {})
        learnt = f"Calibrated on {counted(count, 'snapshot')}" if count else "Starting with no history"
        print(f"\n{learnt}. Put the sensors here:")
        print_positions(model.graph, first)
        print_next_command(first, path, form, settings.recipe)


def _check_free(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise ValueError(f"{path} exists; choose another --state or --out, or start afresh with --overwrite")


def _clock(field: Field, count: int) -> dict[str, Any]:
    """The history's times, and the length of a step if they are too few to show it."""
    time = None if field.time is None else as_moments(field.time)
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
