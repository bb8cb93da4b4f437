"""Putting readings and snapshots on steps."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dsp_torch._wording import counted
from dsp_torch.data.checks.fills import with_gaps, without_fills
from dsp_torch.data.checks.fixes import drop_bad_fixes
from dsp_torch.data.checks.limits import check_values
from dsp_torch.data.checks.result import check_levels, check_repeated_times
from dsp_torch.data.field import NO_EDGES, Field
from dsp_torch.data.nodes.ids import one_spelling
from dsp_torch.data.nodes.snapping import snap_to_graph, snap_to_grid
from dsp_torch.data.pipeline.averages import averages, cut_off
from dsp_torch.data.pipeline.log import merged_log, on_steps
from dsp_torch.data.pipeline.observations import POSITION, Observations, for_each_variable
from dsp_torch.data.pipeline.repeats import agreed, one_for_each_time, repeats
from dsp_torch.data.times.order import as_moments, distinct_steps
from dsp_torch.data.times.spacing import evenly_spaced
from dsp_torch.data.times.steps import Every, default_every, from_unix, spelled, step_numbers, step_starts
from dsp_torch.graph import Graph

_FEWEST_TO_JUDGE = 30
_EPOCH = np.datetime64(0, "s")


def to_field(
    readings: Observations,
    name: str,
    every: Every | None = None,
    cell: float | None = None,
    graph: Graph | None = None,
    area: Any = None,
) -> Field:
    """The readings as snapshots. Unless a log is snapped to a `graph`, the field has no edges yet.

    With `every`, which a log always has, readings of one node in one step are averaged. Without it,
    each distinct time is a step, and a reading may be repeated but not contradicted.
    """
    hint, is_log, variable = "", readings.is_log, str(readings.rows.attrs.get("name", ""))
    fleet = (counted(readings.rows["vehicle"].nunique(), "vehicle"),) if _one_named_fleet(readings) else ()
    cell_size = None
    if is_log:
        readings = drop_bad_fixes(readings)
    # Fill values go before any average can hide them.
    given = readings.rows["value"].to_numpy()
    value = for_each_variable(readings.rows, lambda values: without_fills(values, name=name))
    readings = replace(readings, rows=readings.rows.assign(value=value))
    if is_log:
        if (fill := np.isnan(value) & ~np.isnan(given)).any():
            readings = readings.without(fill, f"with a fill value such as {given[fill.argmax()]:g}")
        readings = readings.without(readings.rows["value"].isna(), "with no value")
        if graph is None:
            readings, graph, cell_size = snap_to_grid(readings, cell, area)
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
    check_levels(rows, slot, name)
    if is_log and (wild := for_each_variable(rows, lambda values: cut_off(values, _FEWEST_TO_JUDGE))).any():
        # One that stands alone is left for the model to judge.
        wild &= np.isin(slot, slot[~wild])
        readings = readings.without(wild, f"with a wild value such as {value[wild.argmax()]:g}")
        seen &= ~wild
    notes, dropped, count = readings.notes, readings.dropped, int(seen.sum())
    if every is None:
        read = np.flatnonzero(seen)
        values = agreed(
            slot[read],
            value[read, None],
            lambda row, _: (graph.node_id[node[read[row]]], times[step[read[row]]]),
        )[0]
        dropped += repeats(count - len(values))
    else:
        known = slice(None) if count == len(seen) else seen  # A slice copies nothing.
        values = averages(pd.Series(value[known], copy=False).groupby(slot[known], sort=False))
        averaged = f", {counted(count, 'reading')} averaged into {len(values):,}"
        steps = (
            "one step"
            if hint and len(times) == 1 and times.dtype.kind != "M"
            else f"steps of {spelled(every)}{hint}"
        )
        notes += (f"{steps}{averaged if count > len(values) else ''}",)
    x.flat[values.index.to_numpy()] = values.to_numpy()
    log = None
    if is_log or "vehicle" in rows or "noise_std" in rows:
        listing = rows.filter(["value", "vehicle", "variable", "noise_std"]).assign(step=step, node=node)
        listing = listing.rename(columns={"vehicle": "sensor"})
        log = merged_log(listing if seen.all() else listing[seen], len(times))
    names, units = zip(*readings.variables, strict=True) if width else ((), ())
    field = Field(
        x, graph, times, name, every=every, variable=variable, variables=names, variable_units=units, log=log
    )
    return replace(
        field, units=readings.units, dropped=dropped, notes=notes, evident=fleet, cell_size=cell_size
    )


def on_steps_of(field: Field, every: Every | None = None, numbers_may_repeat: bool = True) -> Field:
    """Snapshots without their fill values, averaged over steps of `every` or else on their own steps."""
    field = with_gaps(field, (), field.name)
    if field.every is not None:
        return field
    moments = as_moments(field.time)
    dated = moments is not None and moments.dtype.kind == "M" and not np.isnat(moments).any()
    if dated or not numbers_may_repeat:
        field = one_for_each_time(field, strict=every is None)
    if dated and field.time is not None and (twice := pd.Index(field.time).duplicated()).any():
        check_repeated_times(field.time[twice], field.name)
    return evenly_spaced(field) if every is None else _resampled(field, every)


def _resampled(field: Field, every: Every) -> Field:
    """A field that came as snapshots, averaged over steps of equal length."""
    time = as_moments(field.time)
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
    node, node_id = one_spelling(*pd.factorize(readings.rows["node"].to_numpy(object)))
    pos = None
    if POSITION[0] in readings.rows:
        pos = readings.rows[POSITION].groupby(node).median().to_numpy(copy=True)
    return node, Graph(NO_EDGES, pos=pos, node_id=node_id, geographic=readings.geographic)
