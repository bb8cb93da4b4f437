"""Telling a live fleet where to go: on the terminal, and in a form to fill in."""

import csv
import re
from collections.abc import Mapping
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from dsp_torch.cli.prepare import note
from dsp_torch.cli.shell import command_line
from dsp_torch.cli.times import times_ahead
from dsp_torch.graph import Graph
from dsp_torch.nn import Rollout, State
from dsp_torch.report import files
from dsp_torch.storage.journal import Journal

_FORM_NAME = re.compile(r"positions-(\d{5,})(-\d+)?\.csv")


def check_state(path: Path, journal_will_do: bool = False) -> None:
    if path.is_file():
        return
    if not Journal(path).file.is_file() or not Journal(path).file.stat().st_size:
        raise ValueError(
            f"there is no state file {path}; name it with --state, or make one with dsp-torch start"
        )
    if not journal_will_do:
        raise ValueError(f"there is no state file {path}, but dsp-torch rebuild can restore it")


def stops(model: Rollout, state: State) -> np.ndarray:
    """Where each sensor reads next, `[K, L]`, padded with −1."""
    return (state.waypoints if model.placement.read_en_route else state.positions[:, None]).cpu().numpy()


def write_form(out: Path, model: Rollout, state: State) -> Path:
    """Write the next step's form, under another name if someone has typed in the file of its own."""
    stem, due = f"positions-{state.steps + 1:05}", stops(model, state)
    wanted = [[str(s), str(model.graph.node_id[due[s, i]]).lstrip("'")] for s, i in np.argwhere(due >= 0)]
    usual = form = out / f"{stem}.csv"
    for number in count(2):
        rows = _form_rows(form) if form.exists() else []
        if rows is not None and not any(row[-1] for row in rows):
            files.write_readings_form(form, model.graph, due)
            break
        if rows is not None and [[row[0], row[1].lstrip("'")] for row in rows] == wanted:
            note(f"{form} already has readings for these positions, and is kept; check that they are due.")
            break
        form = out / f"{stem}-{number}.csv"
    if form != usual:
        note(f"{usual} has been filled in, and is kept; the form for these positions is {form}.")
    return form


def _form_rows(form: Path) -> list[list[str]] | None:
    """The rows under the header, or `None` if the file no longer has the layout that it was given."""
    try:
        with form.open(encoding="utf-8-sig", newline="") as file:
            header, *rows = filter(None, csv.reader(file))
    except (ValueError, csv.Error):
        return None
    ours = header[:2] == ["sensor", "node_id"] and header[-1] == "reading"
    ours = ours and set(header[2:-1]) <= {"longitude", "latitude", "x", "y", "z"}
    return rows if ours and all(len(row) == len(header) for row in rows) else None


def check_form_is_due(readings: Path, state: State) -> None:
    """A form has no time, so its name is what keeps it from counting twice."""
    form, due = _FORM_NAME.fullmatch(readings.name), state.steps + 1
    if form and int(form[1]) != due:
        raise ValueError(
            f"this is the form of step {int(form[1])}, but step {due} is next; "
            "use that step's form, or rename this file if its readings are new"
        )


def print_positions(
    graph: Graph, state: State, roster: Mapping[str, int] | None = None, routes: np.ndarray | None = None
) -> None:
    nodes = state.positions.cpu().numpy()
    columns: dict[str, Any] = {"sensor": range(len(nodes))}
    if roster:
        names = {sensor: name for name, sensor in roster.items()}
        columns["vehicle"] = [names.get(sensor, "") for sensor in range(len(nodes))]
    columns["node"] = graph.node_id[nodes]
    columns |= {name: values.round(5) for name, values in files.coordinates(graph, nodes).items()}
    if routes is not None and (routes[:, 2:] >= 0).any():  # A single hop needs no directions.
        columns["route"] = [describe_route(graph, route) for route in routes]
    print_table(columns)


def describe_route(graph: Graph, route: np.ndarray) -> str:
    return " > ".join(map(str, graph.node_id[route[route >= 0]]))


def print_next_command(state: State, path: Path, form: Path, recipe: Path | None) -> None:
    due = times_ahead(state, 1)
    print("" if due is None else f"\nStep {state.steps + 1} is for {due[0]}.")
    print(f"Fill in the readings in {form}, then run:")
    print("  " + live_command(["step", str(form)], path, recipe))


def live_command(words: list[str], path: Path, recipe: Path | None) -> str:
    return command_line(
        ["dsp-torch", *words, "--state", str(path), *(["--recipe", str(recipe)] if recipe else [])]
    )


def print_table(columns: Mapping[str, Any]) -> None:
    cells = [[name, *map(str, values)] for name, values in columns.items()]
    padded = ([cell.ljust(max(map(len, column))) for cell in column] for column in cells)
    for row in zip(*padded, strict=True):
        print("  " + "  ".join(row).rstrip())
