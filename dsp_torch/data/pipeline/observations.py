"""The list of readings that a reader hands to the pipeline."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dsp_torch._wording import counted, listed

POSITION = ["east", "north"]


@dataclass(frozen=True, eq=False)
class Observations:
    """Readings in the source's order.

    Attributes:
        rows: `value`, with `node` or `POSITION` or both, and any of `time`, `vehicle`, `noise_std`
            and `variable`. The index is each row's number in its file.
        geographic: Whether `POSITION` is longitude and latitude.
        notes: As for `Field`.
        dropped: As for `Field`.
        variables: The names and units of what the column `variable` numbers.
        units: Those of the values, if there is one variable.
    """

    rows: pd.DataFrame
    geographic: bool = False
    notes: tuple[str, ...] = ()
    dropped: tuple[str, ...] = ()
    variables: tuple[tuple[str, str], ...] = ()
    units: str = ""

    @property
    def is_log(self) -> bool:
        """Whether the readings are placed by position alone."""
        return "node" not in self.rows

    @property
    def points(self) -> np.ndarray:
        return self.rows[POSITION].to_numpy(float, copy=True)

    @property
    def typical(self) -> np.ndarray | slice:
        """The rows of the variable that is read most. Others that share them must not count as revisits."""
        if not self.variables:
            return slice(None)
        variable = self.rows["variable"].to_numpy()
        return variable == np.bincount(variable).argmax()

    def without(self, unwanted: Any, reason: str) -> "Observations":
        """Leave out the flagged rows and count them, as in "3 rows `reason`"."""
        unwanted = np.asarray(unwanted)
        if not unwanted.any():
            return self
        dropped = (*self.dropped, f"{counted(int(unwanted.sum()), 'row')} {reason}")
        if unwanted.all():
            raise ValueError(f"no reading is left after dropping {', '.join(dropped)}")
        return replace(self, rows=self.rows[~unwanted], dropped=dropped)


def joined(parts: Sequence[Observations], names: Sequence[str]) -> Observations:
    """Several files' readings as one list. `names` are the files'."""
    first = parts[0]
    for part, name in zip(parts, names, strict=True):
        if _kind(part) != _kind(first):
            raise ValueError(
                f"{listed(names[:1])} has {_kind(first)}, but {name!r} has {_kind(part)}; "
                "files that are read together must be of one kind"
            )
    # Files that name no vehicle may still come from different ones.
    rows = _concatenated([part.rows.assign(file=number) for number, part in enumerate(parts)])
    notes = tuple(dict.fromkeys(note for part in parts for note in part.notes))
    dropped = tuple(note for part in parts for note in part.dropped)
    variables = tuple(
        (same[0][0], one_unit([units for _, units in same]))
        for same in zip(*(part.variables for part in parts), strict=True)
    )
    return Observations(rows, first.geographic, notes, dropped, variables, one_unit([p.units for p in parts]))


def stacked(parts: Mapping[int, tuple[Observations, str]], names: Sequence[str]) -> Observations:
    """One list from the readings and the units of each variable that was found, by its number in `names`."""
    lists = [part for part, _ in parts.values()]
    rows = _concatenated([part.rows.assign(variable=number) for number, (part, _) in parts.items()])
    rows.attrs["name"] = "" if names[0] else lists[0].rows.attrs.get("name", "")
    variables = tuple((name, parts[i][1] if i in parts else "") for i, name in enumerate(names))
    notes = tuple(re.sub(r", value '[^']*'", "", note) if names[0] else note for note in lists[0].notes)
    dropped = tuple(dict.fromkeys(note for part in lists for note in part.dropped))
    return Observations(rows, lists[0].geographic, notes, dropped, variables)


def for_each_variable(rows: pd.DataFrame, judge: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """`judge` of the values, taking each variable by itself since each has its own range."""
    value = rows["value"].to_numpy()
    if "variable" not in rows or rows.empty:
        return judge(value)
    groups = list(rows.groupby("variable").indices.values())
    judged = np.concatenate([judge(value[index]) for index in groups])
    judged[np.concatenate(groups)] = judged.copy()
    return judged


def one_unit(units: Sequence[str]) -> str:
    """The units that several files agree on."""
    if len(distinct := list(dict.fromkeys(filter(None, units)))) > 1:
        raise ValueError(f"the files have the different units {listed(distinct)}; convert them to one")
    return distinct[0] if distinct else ""


def _concatenated(frames: list[pd.DataFrame]) -> pd.DataFrame:
    if any("vehicle" in rows for rows in frames):  # Names stay coded only if all parts share the codes.
        names = [pd.Categorical(rows.get("vehicle", np.full(len(rows), "", object))) for rows in frames]
        known = list(dict.fromkeys(name for some in names for name in some.categories))
        frames = [rows.assign(vehicle=n.set_categories(known)) for rows, n in zip(frames, names, strict=True)]
    return pd.concat(frames)


def _kind(part: Observations) -> str:
    place = "node ids" if not part.is_log else "latitude and longitude" if part.geographic else "x and y"
    time = {"M": "dates", "i": "numbered times", "f": "numbered times"}.get(part.rows["time"].dtype.kind)
    return f"{place} with {time or 'labels for times'}"
