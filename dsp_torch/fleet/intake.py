"""From files to a journal entry: which readings are new, and which steps they belong to."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dsp_torch._wording import counted, listed
from dsp_torch.data.files.covariate_file import read_covariates
from dsp_torch.data.tables.readings import read_readings
from dsp_torch.data.text import headings
from dsp_torch.fleet import vehicles
from dsp_torch.fleet.events import IDENTITY, as_arguments, plain, rows_of, stored
from dsp_torch.fleet.forms import check_form_is_due, stops
from dsp_torch.fleet.journal import Entry
from dsp_torch.fleet.progress import Progress
from dsp_torch.fleet.setup import UNKNOWN, Setup
from dsp_torch.fleet.steering import due_time
from dsp_torch.fleet.timeline import Timeline
from dsp_torch.graph import Graph
from dsp_torch.nn.clock import as_time

TEXT_OPTIONS = ("encoding", "decimal", "date_order", "time_format", "missing")

_DEFAULTS = {"vehicle": "", "sensor": UNKNOWN, "variable": 0, "noise_std": np.nan}
_STRAY_SHARE, _STRAY_SPANS, _STRAY_STEPS, _STRAY_DAYS = 0.05, 5, 14, np.timedelta64(7, "D")


@dataclass
class Intake:
    """New readings: their part of the journal's entry, the same as rows with a `tick`, and remarks."""

    entry: Entry
    rows: pd.DataFrame
    notes: list[str] = field(default_factory=list)

    @property
    def is_record(self) -> bool:
        return bool(self.entry["steps"])


def read_files(
    files: Sequence[Path], now: Progress, options: dict[str, Any]
) -> tuple[pd.DataFrame, list[str]]:
    """The rows of all the files, with every column, and notes on what was dropped."""
    tables, notes = [], []
    for number, file in enumerate(files):
        table = _read(file, now.model.graph, now.setup, options)
        notes += [f"{file.name}: dropped {', '.join(table.dropped)}."] * bool(table.dropped)
        rows = table.rows.reset_index(names="row")
        check_form_is_due(file, now.state)
        if "sensor" in rows and (highest := rows["sensor"].max()) >= now.model.sensors:
            raise ValueError(f"there is no sensor {highest}; they are numbered 0 to {now.model.sensors - 1}")
        absent = {name: value for name, value in _DEFAULTS.items() if name not in rows}
        tables.append(rows.assign(**absent, file=number, by_position="east" in rows))
    if len({rows["time"].dtype.kind == "M" if "time" in rows else None for rows in tables}) > 1:
        raise ValueError("some of the files have times, or dates, and others do not; send them one by one")
    return pd.concat(tables, ignore_index=True).astype({"vehicle": object}), notes


def taken_in(
    rows: pd.DataFrame,
    now: Progress,
    earlier: Callable[[int], list[Entry]],
    covariates: Path | None,
    options: dict[str, Any],
) -> Intake:
    """Place the rows on the clock, and enrol their vehicles. `earlier` gives the entries after a tick."""
    times = np.unique(rows["time"].to_numpy()) if "time" in rows else [None]
    if times[0] is not None and now.state.interval is not None:
        return _on_the_clock(rows, now, earlier, covariates, options)
    _check_dates(np.asarray(times))
    if len(times) > 1:
        raise ValueError(
            f"the rows have the times {listed(times)}, but the state does not know how long a step is; "
            "give them one time, or start again with --every"
        )
    rows = _with_sensors(rows.assign(tick=now.tick + 1), now, as_sent=True)
    # The filter adapts as it reads, so the result would depend on how the file interleaves its sensors.
    rows = rows.sort_values("place", kind="stable")
    rows["slot"] = rows.groupby(["file", "row"], sort=False).ngroup()
    time = as_time(times[0]) if times[0] is not None else due_time(now) if now.setup.hours else None
    record = as_arguments(rows, len(now.setup.variables))
    if (known := known_covariates(covariates, now, None, options)) is not None:
        record["covariates"] = known[0]
    return Intake(
        {"steps": [{"tick": now.tick + 1, "time": time} | {k: plain(v) for k, v in record.items()}]}, rows
    )


def known_covariates(
    file: Path | None, now: Progress, starts: Any, options: dict[str, Any]
) -> np.ndarray | None:
    """The changing covariates at the steps that begin at `starts`, or at one step, `[T, N, C]`."""
    names = now.setup.covariates
    if file is None and names:
        raise ValueError(f"the fleet was started with the covariates {listed(names)}; give --covariate-file")
    if file is None:
        return None
    if not names:
        raise ValueError(
            "the fleet was started without covariates that change, so it cannot use --covariate-file"
        )
    times = None if starts is None else np.array(starts, "M8[us]" if isinstance(starts[0], str) else float)
    every = None if times is None else Timeline.of(now.state, now.tick, times).every
    text = {name: options[name] for name in TEXT_OPTIONS if name in options}
    known = read_covariates(file, now.model.graph, names, times, every, **text)
    if gaps := int(np.isnan(known).all((1, 2)).sum()):
        warnings.warn(
            f"{file.name} has nothing for {counted(gaps, 'step')}; the last values are held", stacklevel=2
        )
    return known


def _read(file: Path, graph: Graph, setup: Setup, options: dict[str, Any]) -> Any:
    """One file's readings, provided that they are of the fleet's own variables."""
    if setup.variables:
        options = options | {"variable": setup.variables}
        return read_readings(file, graph, **options)
    is_chosen = options.get("variable") is not None or "value" in (options.get("columns") or {})
    try:
        table = read_readings(file, graph, **options)
    except ValueError as error:
        if is_chosen or not setup.variable or "--variable" not in str(error):
            raise
        try:  # It has several columns of values.
            options = options | {"variable": setup.variable}
            return read_readings(file, graph, **options)
        except ValueError:
            raise error from None
    found = str(table.rows.attrs.get("name", ""))
    names = {headings.key(found), headings.key(setup.variable)}
    if len(names) > 1 and not names & {"", *headings.VALUE, *headings.SUMMARY}:
        problem = f"{file.name} holds {found!r}, but the fleet was started on {setup.variable!r}"
        if not is_chosen:
            raise ValueError(f'{problem}; if they are the same, say so with --variable "{found}"')
        warnings.warn(problem, stacklevel=2)
    return table


def _on_the_clock(
    rows: pd.DataFrame,
    now: Progress,
    earlier: Callable[[int], list[Entry]],
    covariates: Path | None,
    options: dict[str, Any],
) -> Intake:
    line, notes = Timeline.of(now.state, now.tick, rows["time"].to_numpy()), []
    moments = line.moments(rows["time"].to_numpy())
    is_form = (rows.groupby("file")["time"].transform("nunique") == 1) & ~rows["by_position"]
    ticks = np.where(is_form, line.ticks(moments, nearest=True), line.ticks(moments))
    rows = rows.assign(tick=ticks, time=moments.astype(float), is_form=is_form)
    if (stray := _stray(ticks, now.tick if now.state.time is not None else None, line)).any():
        notes.append(
            f"dropped {counted(int(stray.sum()), 'row')} dated far from the rest, "
            f"at {line.start(ticks[stray][0])}."
        )
        rows = rows[~stray]
    _check_dates(moments[~stray])
    if (old := rows["tick"] <= now.closed).all():
        raise ValueError(
            f"the readings end at {as_time(moments.max())}, "
            f"but the state is already at {line.start(now.closed)} "
            f"by its history or a form; the next step begins at {line.start(now.tick + 1)}. "
            "If that form was a mistake, take it back with dsp-torch undo"
        )
    if old.any():
        due = line.start(now.closed + 1)
        notes.append(
            f"left out {counted(int(old.sum()), 'row')} from before {due}, where the history or a form ends."
        )
    rows = rows[~old]

    entries = earlier(int(rows["tick"].min()) - 1)
    known = rows_of(entries)
    again = pd.concat([known[IDENTITY], rows[IDENTITY]]).duplicated().to_numpy()[len(known) :]
    if again.all():
        raise ValueError(
            f"all these readings have been taken in; the next step begins at {line.start(now.tick + 1)}"
        )
    if again.any():
        notes.append(f"passed over {counted(int(again.sum()), 'row')} that had come before.")
    rows = rows[~again].sort_values(IDENTITY, kind="stable")
    if late := int((rows["tick"] < now.tick).sum()):
        notes.append(f"took in {counted(late, 'late row')}; the state was already at {line.start(now.tick)}.")
    rows = _with_sensors(rows, now, as_sent=rows["is_form"] & (rows["tick"] > now.tick))

    starts = {str(tick): line.start(tick) for tick in rows["tick"].unique().tolist()}
    entry = {"steps": [], "rows": stored(rows), "starts": starts}
    if covariates is not None or not starts.keys() <= {
        t for each in entries for t in each.get("covariates", ())
    }:
        values = known_covariates(covariates, now, list(starts.values()), options)
        entry |= {} if values is None else {"covariates": dict(zip(starts, plain(values), strict=True))}
    return Intake(entry, rows, notes)


def _check_dates(times: np.ndarray) -> None:
    """Databases write the year 9999 for no date, and no calendar has the steps after it."""
    if times.dtype.kind == "M" and (last := times.max().astype("M8[D]")) >= np.datetime64("9999"):
        raise ValueError(f"the date {last} is too late for a step; correct it")


def _stray(ticks: np.ndarray, latest: int | None, line: Timeline) -> np.ndarray:
    """A few rows that a long gap parts from all the others, and from the state's `latest` step."""
    ordered, few = np.sort(ticks), min(max(1, int(_STRAY_SHARE * len(ticks))), (len(ticks) - 1) // 2)
    low, high = ordered[few], ordered[-1 - few]
    gap = max(_STRAY_SPANS * (high - low), _STRAY_STEPS)
    if isinstance(line.every, np.timedelta64):
        gap = max(gap, _STRAY_DAYS // line.every.astype("m8[us]"))
    far = (ticks < low - gap) | (ticks > high + gap)
    return far if latest is None else far & (np.abs(ticks - latest) > gap)


def _with_sensors(rows: pd.DataFrame, now: Progress, as_sent: Any) -> pd.DataFrame:
    """Rows with their `place` in the fleet, and their instrument as `sensor`.

    A row that names neither is matched to the routes that were issued. That tells where the sensors are, but
    which instrument it was only if it came `as_sent`: a log's estimate must not depend on those routes.
    """
    setup, planned = now.setup, now.state.positions.tolist()
    named, fixed = rows[rows["vehicle"] != ""], now.model.placement.fixed.tolist()
    setup.vehicles = vehicles.enrolled(setup.vehicles, named, planned, fixed, now.model.graph)
    for name in named["vehicle"].unique():
        setup.name_instrument(name)
    place = rows["vehicle"].map(setup.vehicles).fillna(rows["sensor"]).astype(int)
    is_certain = (place != UNKNOWN) | as_sent | (len(planned) == 1)
    if (anonymous := (place == UNKNOWN) & ((rows["tick"] == rows["tick"].max()) | is_certain)).any():
        together = rows[anonymous].groupby(["file", "row"], sort=False)
        found = vehicles.sent_to(together["node"].first().tolist(), stops(now.model, now.state))
        place[anonymous] = found[together.ngroup()]
    own = place.where(is_certain & (rows["vehicle"] == ""), UNKNOWN).map(setup.instrument_of)
    return rows.assign(place=place, sensor=rows["vehicle"].map(setup.instruments).fillna(own).astype(int))
