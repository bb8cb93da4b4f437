"""`dsp-torch run`: one method on one field."""

from dataclasses import replace

import numpy as np

from dsp_torch._checks import check_writable
from dsp_torch.cli.output import print_summary, save_exports, save_files, save_pictures
from dsp_torch.cli.prepare import note, resolve
from dsp_torch.cli.reading import read
from dsp_torch.cli.settings import Settings
from dsp_torch.cli.simulate import simulate
from dsp_torch.report import Canvas
from dsp_torch.report.tensorboard import clear_events
from dsp_torch.report.variables import page_names

_SPARSE = 0.5


def run(given: Settings) -> None:
    field, settings = read(given), resolve(given)
    check_writable(settings.out)
    if settings.reference is not None:
        note("--reference has no effect on run, whose sensors all read the recorded values.")
        settings = replace(settings, reference=None)
    if (known := np.isfinite(field.x[settings.history :])).size and known.mean() < _SPARSE:
        note(
            f"only {known.mean():.0%} of the replayed values exist, so the sensors will often read nothing. "
            "To map a log, use dsp-torch map."
        )
    simulation = simulate(settings, field)
    metrics = save_files(simulation)
    save_exports(simulation)
    logdir = settings.out / "tensorboard"
    clear_events(logdir)
    save_pictures(simulation, metrics, Canvas(field.graph), logdir)
    print_summary(simulation, [metrics], settings.out)
    print(f"Or open {page_names(field, settings.out)} in a browser.")
