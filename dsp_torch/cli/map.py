"""`dsp-torch map`: a whole log as maps with error bars, and a check on readings held out."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from dsp_torch import presets
from dsp_torch._checks import check_writable, real_number
from dsp_torch.cli.prepare import check_device, dtype_of, read
from dsp_torch.cli.settings import Settings
from dsp_torch.data import Field
from dsp_torch.data.time_order import as_moments
from dsp_torch.data.wording import counted
from dsp_torch.nn import KalmanEstimator
from dsp_torch.nn.estimators.kalman_reconstruction import Mapper
from dsp_torch.report import Canvas, files, log_maps
from dsp_torch.report.exports import write_netcdf
from dsp_torch.report.held_out import HeldOut, checked_steps, hold_out, plain_estimate
from dsp_torch.report.layout import layout
from dsp_torch.report.page import write_page


def map(given: Settings) -> None:
    field, out = read(given), given.out
    real_number("--noise-std", given.noise_std or 0)
    check_device(given.device)
    check_writable(out)
    model = presets.tracker(field.graph, 1, noise_std=given.noise_std, bounds=given.bounds)
    model.to(given.device, dtype_of(field))

    print(f"Mapping {counted(int(np.isfinite(field.x).sum()), 'reading')}...", flush=True)
    assert isinstance(model.estimator, KalmanEstimator)
    mapper = model.estimator.mapper(
        torch.tensor(field.x, dtype=dtype_of(field), device=given.device), field.graph
    )
    result = mapper.whole()
    estimate, std, suspect = (part.cpu().numpy() for part in (result.estimate, result.std, result.suspect))
    check, scores = _check(mapper, field, suspect, given)

    out.mkdir(parents=True, exist_ok=True)
    time = np.arange(len(field.x)) if field.time is None else field.time
    arrays = {"estimate": estimate, "std": std, "suspect": suspect, "time": time, "pos": field.graph.pos}
    files.write_result(out / "result.npz", field, **arrays)
    step, node = suspect.nonzero()
    distrusted = {"time": time[step], "node_id": field.graph.node_id[node], "reading": field.x[step, node]}
    files.write_table(out / "distrusted.csv", pd.DataFrame(distrusted | {"estimate": estimate[step, node]}))
    metrics = {
        "readings": int(np.isfinite(field.x).sum()),
        "distrusted": len(step),
        "noise_std": float(result.noise_std),
        "units": field.units,
        "held_out": scores,
        "unread_hours": _unread_hours(field),
    }
    files.write_metrics(out / "metrics.json", metrics)
    write_netcdf(out / "estimate.nc", field, estimate, std)
    mapped = log_maps.Mapped(field, estimate, std, suspect)
    _save_page(out / "map.html", mapped)
    _save_pictures(out, mapped, check)
    _print_summary(metrics, out)


def _check(
    mapper: Mapper, field: Field, suspect: np.ndarray, given: Settings
) -> tuple[HeldOut | None, dict[str, Any] | None]:
    """Map again without some readings. Faults are not scored, since one fill value would swamp the error."""
    trusted = np.where(suspect, np.nan, field.x)
    steps, everywhere = checked_steps(trusted), np.zeros_like(suspect)
    period = slice(steps.start, steps.stop)
    x = trusted[period]
    everywhere[period] = hidden = hold_out(x, given.seed, layout(field.graph))
    if not hidden.any():
        return None, None
    print("Mapping again without some trips and places, as a check...", flush=True)
    trial, rest = (
        mapper.without(torch.from_numpy(everywhere).to(given.device), steps),
        np.where(hidden, np.nan, x),
    )
    spread = np.hypot(trial.std.cpu().numpy()[hidden], float(trial.noise_std))
    check = HeldOut(x[hidden], trial.estimate.cpu().numpy()[hidden], spread, plain_estimate(rest, hidden))
    unseen = ~np.isin(hidden.nonzero()[1], np.isfinite(rest).nonzero()[1])
    kinds = {"trips": ~unseen, "places": unseen}
    parts = {name: check.among(kind).metrics() if kind.any() else None for name, kind in kinds.items()}
    return check, check.metrics() | parts | {"steps": len(steps)}


def _unread_hours(field: Field) -> list[int]:
    """The hours of the day that some steps begin in, but none that has a reading."""
    time = None if field.time is None else as_moments(field.time)
    if time is None or time.dtype.kind != "M":
        return []
    hour, dated = time.astype("M8[h]").astype(int) % 24, ~np.isnat(time)
    return np.setdiff1d(hour[dated], hour[dated & np.isfinite(field.x).any(1)]).tolist()


def _spans(hours: list[int]) -> str:
    """Such as `18:00 to 08:00`."""
    starts = [hour for hour in hours if (hour - 1) % 24 not in hours]
    ends = [next(end % 24 for end in range(start, start + 25) if end % 24 not in hours) for start in starts]
    return " and from ".join(f"{start:02}:00 to {end:02}:00" for start, end in zip(starts, ends, strict=True))


def _save_page(path: Path, mapped: log_maps.Mapped) -> None:
    field = mapped.field
    step, node = read_at = np.isfinite(field.x).nonzero()
    readings = {"step": step, "node": node, "value": field.x[read_at], "suspect": mapped.suspect[read_at]}
    write_page(
        path,
        field.graph,
        mapped.estimate,
        mapped.std,
        time=field.time,
        readings=pd.DataFrame(readings),
        title=field.title,
        units=field.units,
    )


def _save_pictures(out: Path, mapped: log_maps.Mapped, check: HeldOut | None) -> None:
    canvas = Canvas(mapped.field.graph, cells_only=True)
    log_maps.overview_figure(canvas, mapped).savefig(out / "maps.png", dpi=110)
    log_maps.series_figure(mapped).savefig(out / "series.png", dpi=110)
    (out / "animation.gif").write_bytes(log_maps.log_animation(canvas, mapped))
    if check is None:
        (out / "held-out.png").unlink(missing_ok=True)
    else:
        log_maps.held_out_figure(check, mapped.field.units).savefig(out / "held-out.png", dpi=110)


def _print_summary(metrics: dict[str, Any], out: Path) -> None:
    if (check := metrics["held_out"]) is None:
        print("\nThere are too few readings to hold some out, so the map is unchecked.")
    else:
        print(f"\nOn {counted(check['readings'], 'reading')} held out of {counted(check['steps'], 'step')}:")
        print(f"{'':<22}{'RMSE':>10}{'MAE':>10}{'inside 90% interval':>22}")
        for name, row in (
            ("map", check),
            ("  on whole trips", check["trips"]),
            ("  at unread places", check["places"]),
        ):
            if row is not None:
                print("{:<22}{rmse:>10.4g}{mae:>10.4g}{coverage_90:>22.0%}".format(name, **row))
        print("{:<22}{baseline_rmse:>10.4g}{baseline_mae:>10.4g}".format("place and time means", **check))
    if hours := metrics["unread_hours"]:
        warnings.warn(
            f"nothing was ever read from {_spans(hours)}. The map at those times of day is a guess, "
            "and the check says nothing about it.",
            stacklevel=1,
        )
    print(
        f"\nThe map is made from all {metrics['readings']:,} readings; {metrics['distrusted']:,} distrusted."
    )
    print(f"Results and pictures are in {out}; open {out / 'map.html'} in a browser.")
