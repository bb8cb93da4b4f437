"""`dsp-torch start`: learn from what there is, save the state and place the sensors."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from dsp_torch.commands import routes
from dsp_torch.commands.fleet import roster_path
from dsp_torch.commands.forecast import times_ahead
from dsp_torch.commands.forms import STATE_NAME, print_next_command, print_positions, write_form
from dsp_torch.commands.output import check_writable
from dsp_torch.commands.prepare import build_model, read, resolve
from dsp_torch.commands.settings import Settings
from dsp_torch.data import Field
from dsp_torch.data.time_order import as_moments
from dsp_torch.data.wording import counted
from dsp_torch.storage import save


@torch.no_grad()
def start(given: Settings, state: Path | None = None, overwrite: bool = False) -> None:
    path = state or given.out / STATE_NAME
    if path.exists() and not overwrite:
        raise ValueError(f"{path} exists; choose another --state or --out, or start afresh with --overwrite")
    field = read(given)
    settings = resolve(replace(given, history=len(field.x)) if given.history is None else given)
    count = settings.history or 0
    if count > len(field.x):
        raise ValueError(f"--history is {count}, but {field.name} has {len(field.x)} snapshots")
    for folder in (settings.out, path.parent):
        check_writable(folder)
        folder.mkdir(parents=True, exist_ok=True)

    model, positions = build_model(settings, field)
    first = model.start(field.x[:count] if count else None, positions, **_clock(field, count))
    form = write_form(settings.out, model, first)
    routes.write_tracks(
        settings.out / "routes", model.graph, routes.pending(first)[None], times_ahead(first, 1)
    )
    roster_path(path).unlink(missing_ok=True)
    save(path, model, first)
    learnt = f"Calibrated on {counted(count, 'snapshot')}" if count else "Starting with no history"
    print(f"\n{learnt}. Put the sensors here:")
    print_positions(model.graph, first)
    print_next_command(path, form, settings.recipe)


def _clock(field: Field, count: int) -> dict[str, Any]:
    """The history's times, and the length of a step if they are too few to show it."""
    time = None if field.time is None else as_moments(field.time)
    if time is None or time.dtype.kind == "m" or not (time[1:] > time[:-1]).all():
        return {"every": _duration(field.every)}
    if count > 1:
        return {"time": time[:count]}
    every = np.median(np.diff(time)) if field.every is None and len(time) > 1 else field.every
    return {"time": time[:1] if count else None, "every": _duration(every)}


def _duration(every: Any) -> Any:
    return every.astype("timedelta64[us]").item() if isinstance(every, np.timedelta64) else every
