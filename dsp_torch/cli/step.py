"""`dsp-torch step`: take new readings into a state file, and say where to go next."""

from collections import deque
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dsp_torch.cli import fleet, replay, routes
from dsp_torch.cli.forms import (
    check_form_is_due,
    check_state,
    live_command,
    print_next_command,
    print_positions,
    print_table,
    stops,
    write_form,
)
from dsp_torch.cli.prepare import load_state, note
from dsp_torch.cli.settings import Live
from dsp_torch.cli.times import step_name, times_ahead, untimed_steps
from dsp_torch.data.stage.batches import Batch, in_steps
from dsp_torch.data.stage.observations import Observations
from dsp_torch.data.stage.steps import as_calendar, from_unix
from dsp_torch.data.tables.readings import read_readings
from dsp_torch.data.wording import counted
from dsp_torch.graph import Graph
from dsp_torch.nn import Rollout, RoutePlacement, State
from dsp_torch.nn.clock import as_time, time_between
from dsp_torch.report import files, travel_metrics
from dsp_torch.report.page import write_page
from dsp_torch.storage.journal import Entry, Journal, locked

_MOST_SHOWN = 10
_MOST_STEPS_ON_PAGE = 168


class _Taken(NamedTuple):
    """One step: where the sensors stood, their routes from there, and the rows that they read."""

    estimate: np.ndarray
    std: np.ndarray | None
    time: float | str | None
    positions: list[int]
    routes: np.ndarray
    rows: pd.DataFrame
    record: Entry


def step(live: Live, readings: Path, **reading: Any) -> None:
    check_state(live.state)
    with locked(live.state) as journal:
        _step(journal, live, readings, reading)


def _step(journal: Journal, live: Live, readings: Path, reading: dict[str, Any]) -> None:
    path, out = live.state, live.out
    model, now = load_state(live)
    head = journal.head()
    roster = fleet.read_roster(path) if head is None else head["vehicles"]
    adopt = {"vehicles": roster} if head is None else None
    graph, suspects, records = model.graph, [], []
    latest: deque[_Taken] = deque(maxlen=_MOST_STEPS_ON_PAGE)
    table = read_readings(readings, graph, **reading)
    if table.dropped:
        note(f"dropped {', '.join(table.dropped)}.")
    try:
        check_form_is_due(readings, now)
        batches = _batches(table, now)
        missed = _missed(batches, now)
        for batch in batches:
            planned = now.positions.tolist()
            roster = fleet.enrolled(roster, batch.rows, planned, model.placement.fixed.tolist(), graph)
            taken, now = _take_in(model, now, batch, roster)
            latest.append(taken)
            records.append(taken.record)
            suspects.append(taken.rows[taken.rows["suspect"]])
    except ValueError as error:
        raise ValueError(f"{readings}: {error}. The state is unchanged") from None

    # The state goes last: until it is replaced, the same step can simply be run again.
    out.mkdir(parents=True, exist_ok=True)
    target = out / f"estimate-{now.steps:05}.csv"
    files.write_estimate(target, graph, taken.estimate, taken.std)
    distrusted, listing = _described(pd.concat(suspects), graph), out / f"distrusted-{now.steps:05}.csv"
    if len(distrusted):
        files.write_table(listing, distrusted)
    else:
        listing.unlink(missing_ok=True)  # From a step that was undone.
    form = write_form(out, model, now)
    routes.write_tracks(out / "routes", graph, taken.routes[None], times_ahead(now, 1), roster)
    _save_page(out / "map.html", graph, list(latest), now.steps)
    trip = travel_metrics(graph, [taken.positions, now.positions.tolist()], routes=taken.routes[None, :, 1:])
    journal.commit(
        model, now, {"kind": "step", "file": readings.name, "steps": records, "vehicles": roster}, adopt
    )
    fleet.write_roster(path, roster)

    if len(batches) == 1:
        for sensor, (sent, node) in enumerate(zip(planned, taken.positions, strict=True)):
            if node != sent:
                note(f"sensor {sensor} is at {graph.node_id[node]}, not at {graph.node_id[sent]}.")
    if missed:
        undo = live_command(["undo"], path, live.recipe)
        note(f"{counted(missed, 'step')} had no readings. If a time was wrong, run: {undo}")
    heard = counted(sum(int(batch.rows["value"].count()) for batch in batches), "reading")
    span = f" over {len(batches):,} steps" if batches[1:] else ""
    print(f"Step {step_name(now)}: took in {heard}{span}. The estimate is in {target}.")
    if len(distrusted):
        count = counted(len(distrusted), "reading")
        print(f"\nDistrusted {count} (fill values, spikes or one value repeated), listed in {listing}:")
        print_table(distrusted[:_MOST_SHOWN].to_dict("list"))
    print(f"\nNext positions (hops to travel, in all: {trip['hops_travelled']}):")
    print_positions(graph, now, roster, taken.routes)
    print_next_command(now, path, form, live.recipe)


def _save_page(path: Path, graph: Graph, latest: list[_Taken], steps: int) -> None:
    estimates, stds, times, _, moves, rows, _ = zip(*latest, strict=True)
    readings = pd.concat([each.assign(step=t) for t, each in enumerate(rows)], ignore_index=True)
    time = np.array(times, "datetime64[s]" if isinstance(times[-1], str) else float)
    write_page(
        path,
        graph,
        np.stack(estimates),
        None if stds[0] is None else np.stack(stds),
        time=np.arange(steps - len(times), steps) + 1 if None in times else time,
        readings=readings[["step", "node", "value", "suspect"]].dropna(),
        routes=routes.stacked(list(moves)),
        title=f"After step {steps}",
    )


def _batches(table: Observations, state: State) -> list[Batch]:
    last: Any = np.datetime64(state.time) if isinstance(state.time, str) else state.time
    every: Any = state.interval
    if every is not None and "time" in table.rows:
        sample = from_unix(table.rows["time"].to_numpy()) if last is None else np.array(last)
        if sample.dtype.kind == "M":
            every = as_calendar(np.timedelta64(round(every * 1e6), "us"))
    return in_steps(table, last, every, untimed_steps(state))


def _missed(batches: list[Batch], state: State) -> int:
    """How many steps pass without a batch of their own."""
    first, last = batches[0].time if state.time is None else state.time, batches[-1].time
    if last is None or state.interval is None:
        return 0
    span = time_between(as_time(first), last) if state.time is not None or batches[1:] else 0
    return max(0, round(span / state.interval) + (state.time is None) - untimed_steps(state) - len(batches))


def _take_in(model: Rollout, state: State, batch: Batch, roster: fleet.Roster) -> tuple[_Taken, State]:
    planned, due = state.positions.tolist(), stops(model, state)
    sensors = fleet.sensors_of(batch.rows, planned, roster, due)
    # The filter adapts as it reads, so the result would depend on how the file interleaves its sensors.
    order = sensors.argsort(kind="stable")
    rows, sensors = batch.rows.iloc[order], sensors[order]
    nodes = rows["node"].to_numpy()
    in_order = "step" in rows  # A log's times say where each vehicle ended; a form may have been sorted.
    may_share = isinstance(model.placement, RoutePlacement)
    positions = fleet.whereabouts(nodes, sensors, planned, model.graph, None if in_order else due, may_share)
    record = replay.recorded(
        batch.time,
        readings=rows["value"].to_numpy(),
        positions=positions,
        nodes=nodes,
        noise_std=rows["noise_std"].to_numpy() if "noise_std" in rows else None,
        sensor=fleet.instruments(sensors, len(planned), roster),
    )
    estimate, after = replay.take(model, state, record)
    suspect = np.zeros(len(rows), bool) if after.suspect is None else after.suspect.cpu().numpy()
    std = None if after.std is None else after.std.cpu().numpy()
    time = None if batch.time is None else after.time
    rows = rows.assign(time=batch.time, suspect=suspect)
    return _Taken(estimate.cpu().numpy(), std, time, positions, routes.pending(after), rows, record), after


def _described(rows: pd.DataFrame, graph: Graph) -> pd.DataFrame:
    """Rows in the user's terms."""
    shown = rows[[name for name in ("time", "sensor", "vehicle") if name in rows]].dropna(axis=1, how="all")
    shown = shown.assign(node_id=graph.node_id[rows["node"].to_numpy()], reading=rows["value"].to_numpy())
    return shown.reset_index(names="row")
