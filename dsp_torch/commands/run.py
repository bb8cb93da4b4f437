"""`dsp-torch run`: one method on one field."""

import sys
from collections.abc import Iterator

from dsp_torch.commands.output import check_writable, print_summary, save_files, save_pictures
from dsp_torch.commands.settings import Settings
from dsp_torch.commands.simulate import METHOD_OPTIONS, resolve, simulate
from dsp_torch.data import read_field
from dsp_torch.report import Canvas
from dsp_torch.report.tensorboard import clear_events


def run(given: Settings) -> None:
    field = read_field(given.data)
    settings = resolve(given, field)
    check_writable(settings.out)
    for note in _notes(given, settings):
        print(f"Note: {note}", file=sys.stderr)
    simulation = simulate(settings, field)
    metrics = save_files(simulation)
    logdir = settings.out / "tensorboard"
    clear_events(logdir)
    save_pictures(simulation, metrics, Canvas(field.graph), logdir)
    print_summary(simulation, [metrics], settings.out)


def _notes(given: Settings, resolved: Settings) -> Iterator[str]:
    for name in METHOD_OPTIONS:
        if getattr(given, name) is not None and getattr(resolved, name) is None:
            yield f"--{name.replace('_', '-')} has no effect on {resolved.method}."
    if resolved.window and resolved.sensors and resolved.window > resolved.sensors:
        yield (
            f"{resolved.sensors} readings cannot fix the weights of {resolved.window} atoms. "
            "If the error is large, try a --window below --sensors."
        )
