"""What the commands leave in the output folder and say on the terminal."""

import math
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

from torch.utils.tensorboard import SummaryWriter

from dsp_torch import report
from dsp_torch.cli.shell import as_path, command_line
from dsp_torch.cli.simulate import Simulation
from dsp_torch.report import files, hparams
from dsp_torch.report.metrics import error_metrics, travel_metrics
from dsp_torch.report.netcdf import write_netcdf, write_raster
from dsp_torch.report.page import write_page
from dsp_torch.report.routes import with_origins, write_tracks
from dsp_torch.report.tensorboard import log_hidden, log_summaries, open_writer
from dsp_torch.report.variables import joined_metrics, variables_of

_NOT_LOGGED = "out", "device", "reading"  # The data's label stands for the flags that read it.
_METRIC_KEYS = {"coverage": "coverage_90", "distance": "distance_travelled"}


def save_files(run: Simulation) -> list[dict[str, Any]]:
    """Write the result files and return the metrics of each variable."""
    out, truth = run.settings.out, run.truth
    out.mkdir(parents=True, exist_ok=True)
    files.write_result(
        out / "result.npz",
        truth,
        estimate=run.estimate,
        std=run.std,
        positions=run.positions,
        routes=run.routes,
    )
    files.write_positions(out / "positions.csv", truth, run.positions)
    files.write_routes(
        out / "routes.csv", truth.graph, with_origins(run.positions[:-1], run.routes), truth.time
    )
    run.settings.write(out / "resolved-config.yaml")
    travel = travel_metrics(truth.graph, run.positions, run.forbidden, run.routes, run.closed)
    variables = variables_of(truth)
    metrics = [
        {"method": run.label, "units": own.truth.units, "seconds": run.seconds}
        | travel
        | error_metrics(own.truth.x, own.estimate, own.std)
        for own in map(run.of, variables)
    ]
    files.write_metrics(out / "metrics.json", joined_metrics(variables, metrics))
    return metrics


def save_exports(run: Simulation) -> None:
    """Write the map pages, and the files that other programs open."""
    routes = with_origins(run.positions[:-1], run.routes)
    write_tracks(run.settings.out / "routes", run.truth.graph, routes, run.truth.time)
    for own in map(run.of, variables_of(run.truth)):
        own.settings.out.mkdir(exist_ok=True)
        write_netcdf(own.settings.out / "estimate.nc", own.truth, own.estimate, own.std)
        write_raster(own.settings.out / "raster.nc", own.truth, own.estimate, own.std)
        save_page(own)


def save_page(run: Simulation) -> None:
    """Write the map page of one variable."""
    truth = run.truth
    write_page(
        run.settings.out / "map.html",
        truth.graph,
        run.estimate,
        run.std,
        time=truth.time,
        readings=run.readings,
        routes=with_origins(run.positions[:-1], run.routes),
        truth=truth.x,
        title=f"{run.label} on {truth.title}",
        units=truth.units,
        limit=None if run.limit is None else run.limit.value,
        below=bool(run.settings.below),
        zone=truth.zone,
    )


def save_pictures(
    run: Simulation, metrics: list[dict[str, Any]], canvas: report.Canvas, logdir: Path, command: str = "run"
) -> None:
    """Write the pictures as files, and log them with the settings and errors under the name in `metrics`."""
    for variable, own in zip(variables_of(run.truth), metrics, strict=True):
        with open_writer(logdir, str(own["method"] / variable.folder)) as writer:
            _log_numbers(writer, run.of(variable), own, command)
            _log_pictures(writer, run.of(variable), own, canvas)


def _log_pictures(
    writer: SummaryWriter, run: Simulation, metrics: dict[str, Any], canvas: report.Canvas
) -> None:
    run.settings.out.mkdir(exist_ok=True)
    out, method, truth = run.settings.out, metrics["method"], run.truth
    title, last = f"{method} on {truth.title}", len(truth.x) - 1
    moment = f"{title}, step {last}" + ("" if truth.time is None else f" ({truth.time[last]})")
    std = None if run.std is None else run.std[last]
    maps = report.maps_figure(
        canvas, truth.x[last], run.estimate[last], run.positions[last], std, truth.units, moment
    )
    paths = report.trajectories_figure(canvas, run.positions, title)
    gif = report.animation(canvas, truth.x, run.estimate, run.positions, run.std, truth.units, title)
    report.mse_figure({method: metrics["mse_by_step"]}, truth.units, truth.title).savefig(out / "mse.png")
    report.log_figure(writer, "trajectories", paths, out / "trajectories.png")
    # TensorBoard unfolds the first two groups in alphabetical order, which should be the two above.
    report.log_figure(writer, "views/maps", maps, out / "maps.png")
    report.log_image(writer, "views/animation", gif, out / "animation.gif")


def _log_numbers(writer: SummaryWriter, run: Simulation, metrics: dict[str, Any], command: str) -> None:
    truth, curve = run.truth, metrics["mse_by_step"]
    data = report.data_label(truth.name, truth.x)
    report.log_curve(writer, f"mse/{data}", curve)
    for step, value in enumerate(curve):
        if math.isfinite(value):
            log_hidden(writer, "mse", value, step)
    settings = {name: value for name, value in asdict(run.settings).items() if name not in _NOT_LOGGED}
    settings |= {"command": command, "method": metrics["method"], "data": data}
    settings |= {"nodes": truth.graph.num_nodes, "steps": len(truth.x)}
    final = {name: metrics.get(_METRIC_KEYS.get(name, name)) for name in hparams.METRICS}
    log_summaries(writer, hparams.columns(), hparams.settings_row(settings), hparams.metrics_row(final))


def print_summary(run: Simulation, methods: list[list[dict[str, Any]]], out: Path) -> None:
    """Print a table of the methods' metrics for each variable, and how to see the rest."""
    settings, truth = run.settings, run.truth
    noise = f", added noise {settings.add_noise:g}" if settings.add_noise else ""
    print(f"{settings.sensors} sensors, {settings.history} snapshots of history, {len(truth.x)} steps{noise}")
    for variable, *rows in zip(variables_of(truth), *methods, strict=True):
        print(f"\n{variable.name}, in {out / variable.folder}:" if truth.variables else "")
        rmse = f"RMSE ({variable.field.units})" if variable.field.units else "RMSE"
        print(f"{'method':<12}{'MSE':>10} {rmse:>12} {'hops travelled':>16} {'seconds':>9}")
        for row in rows:
            print("{method:<12}{mse:>10.4g} {rmse:>12.4g} {hops_travelled:>16} {seconds:>9.1f}".format(**row))
    # The environment need not be active, so its `tensorboard` may not be on the PATH.
    beside_python = Path(sys.executable).with_name(
        "tensorboard.exe" if sys.platform == "win32" else "tensorboard"
    )
    program = str(beside_python) if beside_python.exists() else "tensorboard"
    command = command_line([program, "--logdir", as_path(out), "--host", "127.0.0.1"])
    print(f"\nResults and pictures are in {out}. To see them in TensorBoard:\n  {command}")
