"""`dsp-torch demo`: every method on a bundled field, and a fleet that starts with no history."""

from dataclasses import replace
from pathlib import Path

from tqdm.auto import tqdm

from dsp_torch import presets
from dsp_torch._checks import check_writable
from dsp_torch.cli.output import print_summary, save_files, save_page, save_pictures
from dsp_torch.cli.prepare import resolve
from dsp_torch.cli.settings import DEMO_FOLDER, UNTRAINED_METHODS, Settings
from dsp_torch.cli.simulate import simulate
from dsp_torch.data import read_field
from dsp_torch.report import Canvas, mse_figure
from dsp_torch.report.files import write_metrics
from dsp_torch.report.tensorboard import clear_events

_DATA = "pacific-sst"
_SENSOR_NOISE = 0.1  # °C
_NO_HISTORY = "no-history"
_WINDOW = 5  # As in the paper's experiment on sea temperature.


def demo(out: Path = DEMO_FOLDER) -> None:
    check_writable(out)
    field = read_field(_DATA)
    print(field.full_summary, flush=True)
    canvas, logdir = Canvas(field.graph), out / "tensorboard"
    clear_events(logdir)
    metrics = {}
    for method in tqdm(UNTRAINED_METHODS, "Methods", leave=False, disable=None):
        window = _WINDOW if "window" in presets.defaults(method) else None
        settings = Settings(_DATA, method=method, window=window, add_noise=_SENSOR_NOISE, out=out / method)
        simulation = simulate(resolve(settings), field)
        (metrics[method],) = save_files(simulation)
        save_page(simulation)
        save_pictures(simulation, [metrics[method]], canvas, logdir, "demo")

    # The same steps as the others, without the snapshots before them.
    assert simulation.truth.time is not None
    period = {"period": [str(day) for day in simulation.truth.time[[0, -1]].astype("datetime64[D]")]}
    settings = Settings(_DATA, history=0, add_noise=_SENSOR_NOISE, out=out / _NO_HISTORY, reading=period)
    cold = simulate(resolve(settings), simulation.truth)
    metrics[_NO_HISTORY] = save_files(cold)[0] | {"method": _NO_HISTORY}
    save_page(replace(cold, label=_NO_HISTORY))
    save_pictures(cold, [metrics[_NO_HISTORY]], canvas, logdir, "demo")

    write_metrics(out / "metrics.json", metrics)
    curves = {method: row["mse_by_step"] for method, row in metrics.items()}
    mse_figure(curves, field.units, field.name).savefig(out / "mse.png")
    print(f"{_NO_HISTORY} is the tracker on the same steps, started from the graph alone.")
    print_summary(simulation, [[row] for row in metrics.values()], out)
    print(f"Or compare the estimate with the truth in a browser: {out / 'tracker' / 'map.html'}")
