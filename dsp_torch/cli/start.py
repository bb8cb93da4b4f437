"""`dsp-torch start`: learn from what there is, save the state and place the sensors."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from dsp_torch._wording import counted
from dsp_torch.cli.model import build_model
from dsp_torch.cli.prepare import note, resolve
from dsp_torch.cli.printing import print_next, print_notes
from dsp_torch.cli.reading import read
from dsp_torch.cli.settings import STATE_NAME, Live, Settings
from dsp_torch.fleet import Fleet
from dsp_torch.fleet.first_state import shift_steps
from dsp_torch.fleet.recovery import check_free


def start(
    given: Settings, state: Path | None = None, overwrite: bool = False, shift: str | None = None
) -> None:
    live = Live(state or given.out / STATE_NAME, given.out, recipe=given.recipe)
    check_free(live.state, overwrite)
    if shift is not None and given.return_every is not None:
        raise ValueError("--shift says when the vehicles are home, so leave out --return-every")
    field = read(given)
    if shift is not None and given.bases is not None:
        given = replace(given, return_every=shift_steps(shift, field))
    settings = resolve(replace(given, history=len(field.x)) if given.history is None else given)
    model, positions = build_model(settings, field)
    count = settings.history or 0
    if given.hops is None and settings.hops == 1 and count and np.isnan(field.x).mean() > 0.5:
        note("sensors are sent one hop a step. If the vehicles go further, give --budget or --hops.")
    status = Fleet(live.state, live.out).begin(model, field, count, positions, shift, overwrite)
    print_notes(status)
    learnt = f"Calibrated on {counted(count, 'snapshot')}" if count else "Starting with no history"
    print(f"\n{learnt}. Put the sensors here:")
    print_next(status, live)
