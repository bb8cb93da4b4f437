"""Spreading a list of readings into snapshots."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from dsp_torch.data.field import NO_EDGES, Field
from dsp_torch.data.limits import check_values
from dsp_torch.data.stage.fills import Missing, without_fills
from dsp_torch.data.stage.fixes import drop_bad_fixes
from dsp_torch.data.stage.log import merged_log, on_steps
from dsp_torch.data.stage.merge import averages, cut_off
from dsp_torch.data.stage.observations import POSITION, Observations, for_each_variable
from dsp_torch.data.stage.places import snap_to_graph, snap_to_grid
from dsp_torch.data.stage.steps import Every, default_every, from_unix, spelled, step_numbers, step_starts
from dsp_torch.data.time_order import as_moments
from dsp_torch.data.wording import counted
from dsp_torch.graph import Graph

_FEWEST_TO_JUDGE = 30
_EPOCH = np.datetime64(0, "s")


def to_field(
    readings: Observations,
    name: str,
    every: Every | None = None,
    cell: float | None = None,
    graph: Graph | None = None,
    missing: Missing = (),
) -> Field:
    """The readings as snapshots. Unless a log is snapped to a `graph`, the field has no edges yet.

    With `every`, which a log always has, readings of one node in one step are averaged. Without it,
    each distinct time is a step, and a reading may be repeated but not contradicted.
    """
    hint, is_log, variable = "", readings.is_log, str(readings.rows.attrs.get("name", ""))
    fleet = (counted(readings.rows["vehicle"].nunique(), "vehicle"),) if _one_named_fleet(readings) else ()
    if is_log:
        readings = drop_bad_fixes(readings)
    # Fill values go before any average can hide them.
    given = readings.rows["value"].to_numpy()
    value = for_each_variable(readings.rows, lambda values: without_fills(values, missing, name))
    readings = replace(readings, rows=readings.rows.assign(value=value))
    if is_log:
        if (fill := np.isnan(value) & ~np.isnan(given)).any():
            readings = readings.without(fill, f"with a fill value such as {given[fill.argmax()]:g}")
        readings = readings.without(readings.rows["value"].isna(), "with no value")
        if graph is None:
            readings, graph = snap_to_grid(readings, cell)
        else:
            readings = snap_to_graph(readings, graph)
        node = readings.rows["node"].to_numpy()
        if every is None:
            some, hint = readings.typical, " (set with --every)"
            every = default_every(readings.rows["time"].to_numpy()[some], node[some])
    else:
        node, graph = _named_nodes(readings)

    time, value = readings.rows["time"].to_numpy(), readings.rows["value"].to_numpy()
    step, times = distinct_steps(time) if every is None else _even_steps(time, every, graph.num_nodes)
    rows, width = readings.rows, len(readings.variables)
    check_values(len(times), graph.num_nodes * (width or 1))
    x = np.full((len(times), graph.num_nodes, width)[: 3 if width else 2], np.nan)
    seen = ~np.isnan(value)
    slot = step * graph.num_nodes + node
    if width:
        slot = slot * width + rows["variable"].to_numpy()
    if is_log and (wild := for_each_variable(rows, lambda values: cut_off(values, _FEWEST_TO_JUDGE))).any():
        # One that stands alone is left for the model to judge.
        wild &= np.isin(slot, slot[~wild])
        readings = readings.without(wild, f"with a wild value such as {value[wild.argmax()]:g}")
        seen &= ~wild
    merged = pd.Series(value[seen]).groupby(slot[seen], sort=False)
    values = merged.first() if every is None else averages(merged)
    x.flat[values.index.to_numpy()] = values.to_numpy()

    notes, dropped = readings.notes, readings.dropped
    if every is not None:
        averaged = f", {counted(int(seen.sum()), 'reading')} averaged into {len(values):,}"
        notes += (f"steps of {spelled(every)}{hint}{averaged if seen.sum() > len(values) else ''}",)
    elif (clash := seen & (x.flat[slot] != value)).any():
        row = clash.argmax()
        raise ValueError(
            f"node {str(graph.node_id[node[row]])!r} has two values at time {times[step[row]]}, "
            f"{value[row]:g} and {x.flat[slot[row]]:g}; keep one, average them with --every, "
            "or if the time is in other columns name them with --columns time=NAME"
        )
    else:
        dropped += repeats(int(seen.sum()) - len(values))
    log = None
    if is_log or "vehicle" in rows or "noise_std" in rows:
        listing = rows.filter(["value", "vehicle", "variable", "noise_std"]).assign(step=step, node=node)
        listing = listing.rename(columns={"vehicle": "sensor"})
        log = merged_log(listing if seen.all() else listing[seen], len(times))
    names, units = zip(*readings.variables, strict=True) if width else ((), ())
    field = Field(
        x, graph, times, name, every=every, variable=variable, variables=names, variable_units=units, log=log
    )
    return replace(field, dropped=dropped, notes=notes, evident=fleet)


def resample(field: Field, every: Every) -> Field:
    """A field that came as snapshots, averaged over steps of equal length."""
    time = None if field.time is None else as_moments(field.time)
    # Every calendar has the same months, but not the same days.
    fixed = isinstance(every, np.timedelta64) and np.datetime_data(every.dtype)[0] not in ("M", "Y")
    if (elapsed := field.elapsed if fixed else None) is not None:
        time = _EPOCH + elapsed
    if time is None:
        raise ValueError(f"--every needs dates or numbered times, but {field.name} has none")
    step, times = _even_steps(time, every, field.graph.num_nodes)
    times = times if elapsed is None else field.dates_after(times - _EPOCH)

    def averaged(x: np.ndarray) -> np.ndarray:
        means = pd.DataFrame(x.reshape(len(x), -1)).groupby(step).mean().reindex(range(len(times)))
        return means.to_numpy(copy=True).reshape(-1, *x.shape[1:])

    notes, log = (*field.notes, f"steps of {spelled(every)}"), on_steps(field.log, step, len(times))
    return field.rearranged(averaged, time=times, notes=notes, every=every, log=log)


def merge_repeats(field: Field) -> Field:
    """The snapshots in time order, one for each time. A value may be repeated, but not contradicted."""
    assert field.time is not None
    moments = as_moments(field.time)
    step, times = distinct_steps(field.time if moments is None else moments)
    first = np.unique(step, return_index=True)[1]

    def merged(values: np.ndarray) -> np.ndarray:
        x = values[first]
        for row in np.setdiff1d(np.arange(len(step)), first):
            kept, again = x[step[row]], values[row]
            if (np.abs(kept - again) > 0).any():
                when = re.sub(r"\.0+$", "", str(times[step[row]]))
                raise ValueError(
                    f"the time {when} comes twice with different values; keep one, "
                    "average them with --every, or add the UTC offset if clocks went back"
                )
            np.copyto(kept, again, where=np.isnan(kept))
        return x

    dropped, log = field.dropped + repeats(len(step) - len(first)), on_steps(field.log, step, len(first))
    return field.rearranged(merged, time=field.time[first], dropped=dropped, log=log)


def distinct_steps(time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's snapshot, and the snapshots' times, where each distinct time is a step."""
    if time.dtype.kind in "Miuf":
        times, step = np.unique(time, return_inverse=True)
        whole_days = time.dtype == "datetime64[s]" and (times.astype("datetime64[D]") == times).all()
        return step, times.astype("datetime64[D]") if whole_days else times  # pandas holds days as seconds.
    warnings.warn(
        f"times such as {str(time[0])!r} are not dates or numbers, so they keep their order", stacklevel=2
    )
    step, labels = pd.factorize(time)
    return step, np.array(labels, dtype=str)


def repeats(count: int) -> tuple[str, ...]:
    return (counted(count, "repeated row"),) if count else ()


def _one_named_fleet(readings: Observations) -> bool:
    """Several files may number their vehicles alike, so theirs cannot be counted."""
    rows = readings.rows
    return readings.is_log and "vehicle" in rows and ("file" not in rows or not rows["file"].any())


def _even_steps(time: np.ndarray, every: Every, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    step = step_numbers(from_unix(time) if isinstance(every, np.timedelta64) else time, every)
    check_values(np.ptp(step) + 1, nodes, "give a longer --every, or for a log a larger --cell")
    return step - step.min(), step_starts(np.arange(step.min(), step.max() + 1), every)


def _named_nodes(readings: Observations) -> tuple[np.ndarray, Graph]:
    """Each row's node, and the nodes in the order in which they first appear."""
    node, node_id = pd.factorize(readings.rows["node"].to_numpy(object))
    pos = None
    if POSITION[0] in readings.rows:
        pos = readings.rows[POSITION].groupby(node).median().to_numpy(copy=True)
    return node, Graph(NO_EDGES, pos=pos, node_id=node_id, geographic=readings.geographic)
