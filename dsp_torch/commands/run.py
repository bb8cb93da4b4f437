"""`dsp-torch run`: one method on one field."""

from dsp_torch.commands.output import check_writable, print_summary, save_files, save_pictures
from dsp_torch.commands.prepare import read, resolve
from dsp_torch.commands.settings import Settings
from dsp_torch.commands.simulate import simulate
from dsp_torch.report import Canvas
from dsp_torch.report.tensorboard import clear_events


def run(given: Settings) -> None:
    field, settings = read(given), resolve(given)
    check_writable(settings.out)
    simulation = simulate(settings, field)
    metrics = save_files(simulation)
    logdir = settings.out / "tensorboard"
    clear_events(logdir)
    save_pictures(simulation, metrics, Canvas(field.graph), logdir)
    print_summary(simulation, [metrics], settings.out)
