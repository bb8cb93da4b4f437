"""`dsp-torch step`: take new readings into a state file, and say where to go next."""

from pathlib import Path
from typing import Any

from dsp_torch._wording import counted
from dsp_torch.cli.findings import print_sensors
from dsp_torch.cli.prepare import note
from dsp_torch.cli.printing import live_command, open_fleet, print_next, print_notes, print_table
from dsp_torch.cli.settings import Live
from dsp_torch.fleet.timeline import step_name

_MOST_SHOWN = 10


def step(live: Live, readings: list[Path], covariate_file: Path | None = None, **reading: Any) -> None:
    status = open_fleet(live).step(readings, covariates=covariate_file, **reading)
    print_notes(status)
    undo = live_command(["undo"], live)
    if status.missed:
        note(f"{counted(status.missed, 'step')} had no readings. If a time was wrong, run: {undo}")
    if not status.readings:
        note(f"every reading is blank, yet the step counts. To take it back, run: {undo}")
    heard = counted(status.readings, "reading") + (
        f" over {status.steps:,} steps" if status.steps > 1 else ""
    )
    print(f"Step {step_name(status.state)}: took in {heard}. The estimate is in {status.files['estimate']}.")
    if len(status.distrusted):
        count, listing = counted(len(status.distrusted), "reading"), status.files["distrusted"]
        print(f"\nDistrusted {count} (fill values, spikes or one value repeated), listed in {listing}:")
        print_table(status.distrusted[:_MOST_SHOWN].to_dict("list"))
    if status.sensors is not None:
        print_sensors(status.sensors, status.sensors.loc[status.sensors["reference"], "vehicle"].tolist())
    print(f"\nNext positions (hops to travel, in all: {(status.routes[:, 1:] >= 0).sum()}):")
    print_next(status, live)
