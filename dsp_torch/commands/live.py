"""`dsp-torch start` and `dsp-torch step`: a fleet in the field, one state file at a time."""

import math
import re
import shlex
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from dsp_torch.commands.output import check_writable
from dsp_torch.commands.prepare import build_model, check_device, note, read, resolve
from dsp_torch.commands.settings import LIVE_FOLDER, Settings
from dsp_torch.data.tables.readings import Readings, read_readings
from dsp_torch.graph import Graph
from dsp_torch.nn import State
from dsp_torch.nn._labels import later_time
from dsp_torch.report import files, travel_metrics
from dsp_torch.storage import load, save

_STATE_NAME = "state.pt"
_FORM_NAME = re.compile(r"positions-(\d{5,})\.csv")


@torch.no_grad()
def start(given: Settings, state: Path | None = None, overwrite: bool = False) -> None:
    path = state or given.out / _STATE_NAME
    if path.exists() and not overwrite:
        raise ValueError(f"{path} exists; choose another --state or --out, or start afresh with --overwrite")
    field = read(given)
    settings = resolve(replace(given, history=len(field.x)) if given.history is None else given)
    count = settings.history or 0
    if count > len(field.x):
        raise ValueError(f"--history is {count}, but {field.name} has {len(field.x)} snapshots")
    for folder in (settings.out, path.parent):
        check_writable(folder)
        folder.mkdir(parents=True, exist_ok=True)

    model, positions = build_model(settings, field)
    first = model.start(field.x[:count], positions)
    if field.time is not None and field.time.dtype.kind == "M":
        first = replace(first, time=later_time(field.time[count - 1], None))
    form = _write_form(settings.out, model.graph, first)
    save(path, model, first)
    print(f"\nCalibrated on {count} snapshots. Put the sensors here:")
    _print_positions(model.graph, first, path, form)


@torch.no_grad()
def step(
    readings: Path,
    state: Path | None = None,
    out: Path | None = None,
    device: str = "cpu",
    **text_options: Any,
) -> None:
    out = out or (LIVE_FOLDER if state is None else state.parent)
    path = state or out / _STATE_NAME
    if not path.is_file():
        raise ValueError(
            f"there is no state file {path}; name it with --state, or make one with dsp-torch start"
        )
    check_device(device)
    model, before = load(path, device=device)
    graph, table = model.graph, read_readings(readings, model.graph, **text_options)
    try:
        _check_form_is_due(readings, before)
        time = None if table.time is None else later_time(table.time, before.time)
        positions, values = _by_sensor(table, before.positions.tolist(), graph)
        estimate, after = model.step(before, values, positions, time)
    except ValueError as error:
        raise ValueError(f"{readings}: {error}. The state is unchanged") from None

    # The state goes last: until it is replaced, the same step can simply be run again.
    out.mkdir(parents=True, exist_ok=True)
    target, std = out / f"estimate-{after.steps:05}.csv", after.std
    files.write_estimate(target, graph, estimate.cpu().numpy(), None if std is None else std.cpu().numpy())
    form = _write_form(out, graph, after)
    save(path, model, after)

    forbidden = (~model.placement.allowed).nonzero()[:, 0].tolist()
    trip = travel_metrics(graph, [positions, after.positions.tolist()], forbidden)
    heard = sum(not math.isnan(value) for value in values)
    print(
        f"Step {after.steps}: {heard} of {len(values)} sensors gave a reading. The estimate is in {target}."
    )
    print(f"\nNext positions (hops to travel, in all: {trip['hops_travelled']}):")
    _print_positions(graph, after, path, form)


def _check_form_is_due(readings: Path, state: State) -> None:
    """A form has no time, so its name is what keeps it from counting twice."""
    form, due = _FORM_NAME.fullmatch(readings.name), state.steps + 1
    if form and int(form[1]) != due:
        raise ValueError(
            f"this is the form of step {int(form[1])}, but step {due} is next; "
            "use that step's form, or rename this file if its readings are new"
        )


def _by_sensor(table: Readings, planned: list[int], graph: Graph) -> tuple[list[int], list[float]]:
    """Where each sensor was and what it read. One that is not heard from is taken to be where it was sent."""
    sensors = table.sensors
    if sensors is None:
        strays = [node for node in table.nodes if node not in planned]
        absent = [sensor for sensor, node in enumerate(planned) if node not in table.nodes]
        if strays and not len(strays) == len(absent) == 1:
            raise ValueError(
                f"no sensor was sent to node {graph.node_id[strays[0]]}; "
                "if one is really there, add a column `sensor` with its number"
            )
        sensors = [planned.index(node) if node in planned else absent[0] for node in table.nodes]

    positions, values = list(planned), [math.nan] * len(planned)
    for row, (sensor, node, value) in enumerate(zip(sensors, table.nodes, table.values, strict=True)):
        if not 0 <= sensor < len(planned):
            raise ValueError(f"there is no sensor {sensor}; they are numbered 0 to {len(planned) - 1}")
        if sensor in sensors[:row]:
            raise ValueError(f"sensor {sensor}, at node {graph.node_id[node]}, has more than one row")
        if node != planned[sensor]:
            note(f"sensor {sensor} is at {graph.node_id[node]}, not at {graph.node_id[planned[sensor]]}.")
        positions[sensor], values[sensor] = node, float(value)
    return positions, values


def _write_form(out: Path, graph: Graph, state: State) -> Path:
    form = out / f"positions-{state.steps + 1:05}.csv"
    files.write_readings_form(form, graph, state.positions.cpu().numpy())
    return form


def _print_positions(graph: Graph, state: State, path: Path, form: Path) -> None:
    nodes = state.positions.cpu().numpy()
    columns: dict[str, Any] = {"sensor": range(len(nodes)), "node": graph.node_id[nodes]}
    columns |= {name: values.round(5) for name, values in files.coordinates(graph, nodes).items()}
    cells = [[name, *map(str, values)] for name, values in columns.items()]
    for row in zip(
        *([cell.ljust(max(map(len, column))) for cell in column] for column in cells), strict=True
    ):
        print("  " + "  ".join(row).rstrip())
    print(f"\nFill in the readings in {form}, then run:")
    print("  " + shlex.join(["dsp-torch", "step", str(form), "--state", str(path)]))
