"""`dsp-torch run`: one method on one field."""

from dsp_torch.commands.output import check_writable, print_summary, save_files, save_pictures
from dsp_torch.commands.settings import Settings
from dsp_torch.commands.simulate import resolve, simulate
from dsp_torch.data import read_field
from dsp_torch.report import Canvas
from dsp_torch.report.tensorboard import clear_events


def run(settings: Settings) -> None:
    field = read_field(settings.data)
    settings = resolve(settings, field)
    check_writable(settings.out)
    simulation = simulate(settings, field)
    metrics = save_files(simulation)
    logdir = settings.out / "tensorboard"
    clear_events(logdir)
    save_pictures(simulation, metrics, Canvas(field.graph), logdir)
    print_summary(simulation, [metrics], settings.out)
