"""The form in which a step's readings can be filled in."""

import csv
import re
from collections.abc import Sequence
from itertools import count
from pathlib import Path

import numpy as np

from dsp_torch.nn import Rollout, State
from dsp_torch.report import files

_FORM_NAME = re.compile(r"positions-(\d{5,})(-\d+)?\.csv")


def stops(model: Rollout, state: State) -> np.ndarray:
    """Where each sensor reads next, `[K, L]`, padded with −1."""
    return (state.waypoints if model.placement.read_en_route else state.positions[:, None]).cpu().numpy()


def write_form(
    out: Path, staged: Path, model: Rollout, state: State, variables: Sequence[str]
) -> tuple[Path, list[str]]:
    """Stage the next step's form, under another name if someone has typed in the one in `out`. Also notes."""
    stem, due = f"positions-{state.steps + 1:05}", stops(model, state)
    wanted = [[str(s), str(model.graph.node_id[due[s, i]]).lstrip("'")] for s, i in np.argwhere(due >= 0)]
    usual = form = out / f"{stem}.csv"
    notes, blanks = [], list(variables) or ["reading"]
    for number in count(2):
        rows = _form_rows(form, blanks) if form.exists() else []
        if rows is not None and not any(any(row[-len(blanks) :]) for row in rows):
            files.write_readings_form(staged / form.name, model.graph, due, variables=variables)
            break
        if rows is not None and [[row[0], row[1].lstrip("'")] for row in rows] == wanted:
            notes.append(
                f"{form} already has readings for these positions, and is kept; check that they are due."
            )
            break
        form = out / f"{stem}-{number}.csv"
    if form != usual:
        notes.append(f"{usual} has been filled in, and is kept; the form for these positions is {form}.")
    return form, notes


def _form_rows(form: Path, blanks: list[str]) -> list[list[str]] | None:
    """The rows under the header, or `None` if the file no longer has the layout that it was given."""
    try:
        with form.open(encoding="utf-8-sig", newline="") as file:
            header, *rows = filter(None, csv.reader(file))
    except (ValueError, csv.Error):
        return None
    ours = (
        header[:2] == ["sensor", "node_id"]
        and [name.lstrip("'") for name in header[-len(blanks) :]] == blanks
    )
    ours = ours and set(header[2 : -len(blanks)]) <= {"longitude", "latitude", "x", "y", "z"}
    return rows if ours and all(len(row) == len(header) for row in rows) else None


def check_form_is_due(readings: Path, state: State) -> None:
    """A form has no time, so its name is what keeps it from counting twice."""
    form, due = _FORM_NAME.fullmatch(readings.name), state.steps + 1
    if form and int(form[1]) != due:
        raise ValueError(
            f"this is the form of step {int(form[1])}, but step {due} is next; "
            "use that step's form, or rename this file if its readings are new"
        )
