"""Readings as the journal holds them, and as `Rollout.step` takes them.

Rows have a time, and join whatever else their step has. A *record* is a whole step that had no place on a
clock, such as a form; nothing can be added to it, or before it.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dsp_torch.data.pipeline.averages import averages, cut_off
from dsp_torch.fleet.journal import Entry
from dsp_torch.fleet.setup import Setup

IDENTITY = ["time", "vehicle", "node", "variable", "value"]
"""Rows that agree in these are one reading."""

_COLUMNS = {"tick": int, "time": float, "vehicle": object, "sensor": int, "node": int, "variable": int}
_COLUMNS |= {"value": float, "noise_std": float, "row": int}
_FEWEST_TO_JUDGE = 4


class Event(NamedTuple):
    """One step: its tick, the arguments of `Rollout.step`, and rows whose `slot` is their place in those."""

    tick: int | None
    start: str | float | None
    arguments: dict[str, Any]
    rows: pd.DataFrame | None = None


def plain(values: Any) -> Any:
    """An array as JSON values, with null for NaN."""
    array = np.asarray(values)
    return (np.where(np.isnan(array), None, array) if array.dtype.kind == "f" else array).tolist()  # type: ignore[call-overload]


def stored(rows: pd.DataFrame) -> Entry:
    return {name: plain(rows[name].to_numpy(kind)) for name, kind in _COLUMNS.items()}


def rows_of(entries: Iterable[Entry]) -> pd.DataFrame:
    tables = [entry["rows"] for entry in entries if "rows" in entry]
    return pd.DataFrame(
        {
            name: np.array([x for table in tables for x in table[name]], kind)
            for name, kind in _COLUMNS.items()
        }
    )


def events_of(entries: list[Entry], setup: Setup, after: int) -> list[Event]:
    """The steps after that tick, in order, from `entries` in the order in which they were written."""
    records = [record for entry in entries for record in entry.get("steps", ())]
    events = [_recorded(record) for record in records if record.get("tick", after + 1) > after]
    starts, covariates = (
        {int(tick): value for entry in entries for tick, value in entry.get(name, {}).items()}
        for name in ("starts", "covariates")
    )
    rows = rows_of(entries)
    for tick, merged in _merged(rows[rows["tick"] > after], setup).groupby("tick"):
        arguments = as_arguments(merged, len(setup.variables))
        if tick in covariates:
            arguments["covariates"] = np.array(covariates[tick], float)
        events.append(Event(int(tick), starts[tick], arguments, merged))
    return sorted(events, key=lambda event: -np.inf if event.tick is None else event.tick)


def as_arguments(rows: pd.DataFrame, variables: int) -> dict[str, Any]:
    """Those of `Rollout.step`, from rows that share a `slot` if they are variables that were
    read together.
    """
    slot, arguments = rows["slot"].to_numpy(), {}
    for name, column in ("nodes", "node"), ("sensor", "sensor"):
        arguments[name] = np.zeros(slot.max() + 1, int)
        arguments[name][slot] = rows[column]
    for name, column in ("readings", "value"), ("noise_std", "noise_std"):
        table = np.full((slot.max() + 1, variables or 1), np.nan)
        table[slot, rows["variable"]] = rows[column]
        if name == "readings" or rows[column].notna().any():
            arguments[name] = table if variables else table[:, 0]
    return arguments


def _recorded(record: Entry) -> Event:
    numbers = {
        name: np.array(record[name], float)
        for name in ("readings", "noise_std", "covariates")
        if name in record
    }
    return Event(record.get("tick"), None, {k: v for k, v in (record | numbers).items() if k != "tick"})


def _merged(rows: pd.DataFrame, setup: Setup) -> pd.DataFrame:
    """A row for each step, vehicle, node and variable, in an order that depends on the readings alone.

    Wild values stay apart, for the model to judge.
    """
    rows, founders = rows.sort_values(IDENTITY), {name: setup.instruments[name] for name in setup.founders}
    wild, values = np.zeros(len(rows), bool), rows["value"].to_numpy()
    for index in rows.groupby(["tick", "variable"]).indices.values():
        wild[index] = cut_off(values[index], _FEWEST_TO_JUDGE)
    named = rows["vehicle"] != ""
    rows = rows.assign(
        wild=wild,
        order=rows["vehicle"].map(founders).fillna(np.inf).where(named, rows["sensor"]),
        sensor=rows["vehicle"].map(setup.instruments).where(named, rows["sensor"]).astype(int),
    )
    together = ["tick", "order", "vehicle", "sensor", "node", "wild"]
    rows["time"] = rows.groupby(together)["time"].transform("max")
    groups = rows.groupby([*together, "time", "variable"])
    merged = (
        groups.agg({"noise_std": "mean", "row": "first"})
        .assign(value=averages(groups["value"]))
        .reset_index()
    )
    merged = merged.sort_values([*together[:4], "time", *together[4:]], ignore_index=True)
    number = merged.groupby(together, sort=False).ngroup()
    return merged.assign(slot=number - number.groupby(merged["tick"]).transform("min"))
