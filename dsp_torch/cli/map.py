"""`dsp-torch map`: a whole log as maps with error bars, and a check on readings held out."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from dsp_torch import presets
from dsp_torch._checks import check_writable
from dsp_torch._wording import counted
from dsp_torch.cli import findings
from dsp_torch.cli.map_files import save_map_files, save_map_pictures
from dsp_torch.cli.model import dtype_of, field_options
from dsp_torch.cli.prepare import check_device, note
from dsp_torch.cli.questions import Questions, limit_metrics, print_districts, print_limit
from dsp_torch.cli.reading import read
from dsp_torch.cli.settings import Settings
from dsp_torch.data import Field
from dsp_torch.data.times.order import as_moments, step_times
from dsp_torch.nn import KalmanEstimator
from dsp_torch.nn._arguments import for_reconstruction
from dsp_torch.nn.estimators.kalman_reconstruction import Mapper
from dsp_torch.nn.state import as_returned
from dsp_torch.report import Canvas, files, log_maps
from dsp_torch.report.held_out import HeldOut, checked_steps, hold_out, plain_estimate
from dsp_torch.report.layout import layout
from dsp_torch.report.variables import joined_metrics, page_names, variables_of


def map(given: Settings) -> None:
    field, out = read(given), given.out
    options, vehicles = field_options(given, field), _vehicles(field)
    if given.reference is not None and not vehicles:
        raise ValueError("--reference needs a log's vehicles; name their column with --columns vehicle=NAME")
    check_device(given.device)
    check_writable(out)
    questions = Questions(given, field)
    model = presets.tracker(field.graph, 1, bounds=given.bounds, **options)
    model.to(given.device, dtype_of(field))

    print(f"Mapping {counted(int(np.isfinite(field.x).sum()), 'reading')}...", flush=True)
    assert isinstance(model.estimator, KalmanEstimator)
    readings = field.x if field.log is None else field.log
    run, known = for_reconstruction(model, readings, field.covariates)
    mapper = model.estimator.mapper(run, field.graph, **known)
    result = questions.mapped(lambda draws: as_returned(mapper.whole(draws), model.variables, readings))
    estimate, std, suspect, noise = (
        part.cpu().numpy() for part in (result.estimate, result.std, result.suspect, result.noise_std)
    )
    checks = _checks(mapper, field, given)

    out.mkdir(parents=True, exist_ok=True)
    arrays = {
        "estimate": estimate,
        "std": std,
        "suspect": suspect,
        "time": step_times(field),
        "pos": field.graph.pos,
    }
    if (exceedance := questions.exceedance()) is not None:
        arrays |= {"chance": exceedance.chance, "limit": np.array(exceedance.limit)}
        arrays |= {"below": np.array(exceedance.below)}
    files.write_result(out / "result.npz", field, **arrays)
    sensors = findings.sensor_table(result.calibration, field)
    effects = findings.effect_table(result.effects, field)
    districts = questions.district_table(estimate)
    for name, table in (("sensors", sensors), ("effects", effects), ("districts", districts)):
        path = out / f"{name}.csv"
        if table is None:
            path.unlink(missing_ok=True)
        else:
            files.write_table(path, table)
    variables, metrics, canvas = variables_of(field), [], Canvas(field.graph, cells_only=True)
    for variable, (check, scores) in zip(variables, checks, strict=True):
        maps = variable.of(estimate), variable.of(std), variable.of(suspect)
        mapped = log_maps.Mapped(variable.field, *maps, questions.exceedance(variable))
        metrics.append(_metrics(mapped, float(variable.of(noise)), scores, questions.draws))
        save_map_files(out / variable.folder, mapped)
        save_map_pictures(out / variable.folder, canvas, mapped, check)
    files.write_metrics(out / "metrics.json", joined_metrics(variables, metrics))

    if sensors is not None:
        findings.print_sensors(sensors, options.get("reference", ()))
    elif vehicles > 1:
        note("no node was read by two vehicles, so their gains and offsets are unknown.")
    if effects is not None:
        findings.print_effects(effects)
    for variable, own in zip(variables, metrics, strict=True):
        _print_summary(own, f" of {variable.name}" if field.variables else "")
        if (exceedance := questions.exceedance(variable)) is not None:
            print_limit(variable, exceedance, own["limit"])
    if districts is not None:
        print_districts(districts)
    print(f"Results and pictures are in {out}; open {page_names(field, out)} in a browser.")


def _checks(
    mapper: Mapper, field: Field, given: Settings
) -> list[tuple[HeldOut | None, dict[str, Any] | None]]:
    """Map again without some readings, and score each variable on them, as true sensors would have read.

    Faults are not scored, since one fill value would swamp the error. Variables are hidden together, as
    one would give another away.
    """
    shape = (-1, field.graph.num_nodes, len(field.variables) or 1)
    trusted = mapper.corrected().cpu().numpy().reshape(shape)
    any_read = np.fmax.reduce(trusted, -1)
    steps, everywhere = checked_steps(any_read), np.zeros(trusted.shape, bool)
    period = slice(steps.start, steps.stop)
    everywhere[period] = hold_out(any_read[period], given.seed, layout(field.graph))[..., None]
    if not everywhere.any():
        return [(None, None)] * shape[-1]
    print("Mapping again without some trips and places, as a check...", flush=True)
    trial = mapper.without(torch.from_numpy(everywhere).flatten(1).to(given.device), steps)
    estimate, std = (part.cpu().numpy().reshape(shape) for part in (trial.estimate, trial.std))
    noise = trial.noise_std.cpu().numpy()
    if (log := field.log) is not None and log.noise_std is not None:
        stated = replace(log, value=log.noise_std).snapshots(*shape[1:])[period]
        noise = np.where(np.isnan(stated), noise, stated)
    columns = trusted[period], everywhere[period], estimate, np.hypot(std, noise)
    return [_scored(*(each[..., variable] for each in columns)) for variable in range(shape[-1])]


def _scored(
    x: np.ndarray, hidden: np.ndarray, estimate: np.ndarray, spread: np.ndarray
) -> tuple[HeldOut | None, dict[str, Any] | None]:
    hidden, rest = hidden & ~np.isnan(x), np.where(hidden, np.nan, x)
    if not hidden.any() or np.isnan(rest).all():
        return None, None
    check = HeldOut(x[hidden], estimate[hidden], spread[hidden], plain_estimate(rest, hidden))
    unseen = ~np.isin(hidden.nonzero()[1], np.isfinite(rest).nonzero()[1])
    kinds = {"trips": ~unseen, "places": unseen}
    parts = {name: check.among(kind).metrics() if kind.any() else None for name, kind in kinds.items()}
    return check, check.metrics() | parts | {"steps": len(x)}


def _vehicles(field: Field) -> int:
    return 0 if field.log is None else len(field.log.sensor_ids)


def _metrics(
    mapped: log_maps.Mapped, noise_std: float, scores: dict[str, Any] | None, draws: int
) -> dict[str, Any]:
    metrics = {
        "readings": int(np.isfinite(mapped.field.x).sum()),
        "distrusted": int(mapped.suspect.sum()),
        "noise_std": noise_std,
        "units": mapped.field.units,
        "held_out": scores,
        "unread_hours": _unread_hours(mapped.field),
    }
    if mapped.exceedance is not None:
        metrics["limit"] = limit_metrics(mapped.field, mapped.estimate, mapped.exceedance)
    return metrics | ({"samples": draws} if draws else {})


def _unread_hours(field: Field) -> list[int]:
    """The hours of the day that some steps begin in, but none that has a reading."""
    time = as_moments(field.time)
    if time is None or time.dtype.kind != "M":
        return []
    hour, dated = time.astype("M8[h]").astype(int) % 24, ~np.isnat(time)
    return np.setdiff1d(hour[dated], hour[dated & np.isfinite(field.x).any(1)]).tolist()


def _spans(hours: list[int]) -> str:
    """Such as `18:00 to 08:00`."""
    starts = [hour for hour in hours if (hour - 1) % 24 not in hours]
    ends = [next(end % 24 for end in range(start, start + 25) if end % 24 not in hours) for start in starts]
    return " and from ".join(f"{start:02}:00 to {end:02}:00" for start, end in zip(starts, ends, strict=True))


def _print_summary(metrics: dict[str, Any], of: str) -> None:
    if (check := metrics["held_out"]) is None:
        print(f"\nThere are too few readings{of} to hold some out, so the map is unchecked.")
    else:
        print(
            f"\nOn {counted(check['readings'], 'reading')}{of} held out of {counted(check['steps'], 'step')}:"
        )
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
            f"nothing{of} was ever read from {_spans(hours)}. The map at those times of day is a guess, "
            "and the check says nothing about it.",
            stacklevel=1,
        )
    print(
        f"\nThe map{of} is made from all {metrics['readings']:,} readings; "
        f"{metrics['distrusted']:,} distrusted."
    )
