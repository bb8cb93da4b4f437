"""Which column of a table holds what: as the user says, or else by its heading and its contents."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from dsp_torch.data.ids import Names
from dsp_torch.data.text import headings
from dsp_torch.data.text.cells import MISSING, is_number
from dsp_torch.data.text.table import Table
from dsp_torch.data.text.time_columns import first_entry, time_columns
from dsp_torch.data.wording import listed

_ROLES = {
    "time": headings.TIME,
    "node": headings.NODE,
    "value": headings.VALUE,
    "longitude": headings.LONGITUDE + headings.X,
    "latitude": headings.LATITUDE + headings.Y,
    "x": headings.LONGITUDE + headings.X,
    "y": headings.LATITUDE + headings.Y,
    "vehicle": headings.VEHICLE,
    "noise_std": headings.NOISE,
}
_NO_ROLE = "<other>"
_BOOKKEEPING = re.compile(
    r"(?i)(^|[\W_])(code|cd|no|num|poc|aqi|flag|qc|complete|obs\w*[\W_]count)($|[\W_])|fips"
)


@dataclass(frozen=True)
class TableHints:
    """What the user and the graph's files say about a table.

    Attributes:
        known: The graph's ids, which tell a numeric header from data, and nodes from times.
        has_graph: Whether there are such files. If not, coordinates in the rows place the nodes.
        by_position: Whether rows are to be placed by their coordinates even if they name a node.
        layout, header, select: As for `read_field`.
        columns: From `named_columns`.
    """

    known: Names = ()
    has_graph: bool = False
    by_position: bool = False
    layout: str | None = None
    header: str | None = None
    select: Mapping[str, Any] | None = None
    columns: dict[str, list[str]] = field(default_factory=dict)


def named_columns(columns: Mapping[str, Any] | None, variable: str | None) -> dict[str, list[str]]:
    """The headings that the user gives each role. Only the time may be split over several."""
    if not isinstance(columns or {}, Mapping):
        raise ValueError(f"columns must map roles to headings, as in {{'time': 'utc'}}, got {columns!r}")
    given = ({} if variable is None else {"value": variable}) | dict(columns or {})
    named = {role: list(n) if isinstance(n, list | tuple) else [n] for role, n in given.items()}
    for role, names in named.items():
        if role not in _ROLES:
            raise ValueError(f"--columns: there is no role {role!r}; the roles are {', '.join(_ROLES)}")
        if not 1 <= len(names) <= (6 if role == "time" else 1):
            raise ValueError(f"--columns: {role} must be one column, got {listed(names)}")
    return named


def with_roles(table: Table, keys: list[str], named: dict[str, list[str]]) -> list[str]:
    """`keys` as if each named column were headed by its role, and no other column suggested that role."""
    taken = {key for role in named for key in _ROLES[role]}
    keys = [_NO_ROLE if key in taken else key for key in keys]
    for role, names in named.items():
        flag = "--variable" if role == "value" else f"--columns {role}"
        for name in names:
            keys[headings.named(flag, name, table.header)] = headings.key(role)
    return keys


def dated_columns(table: Table, keys: list[str], named: dict[str, list[str]]) -> list[int]:
    """The columns that the user calls the time, or else those that hold it."""
    given = [headings.named("--columns time", name, table.header) for name in named.get("time", ())]
    return given or time_columns(table, keys)


def used_columns(table: Table, **roles: Sequence[int | None]) -> tuple[str, ...]:
    """A note for the summary."""
    names = {
        role: [table.header[c] for c in found if c is not None and table.header]
        for role, found in roles.items()
    }
    note = ", ".join(f"{role} {listed(found)}" for role, found in names.items() if any(found))
    return (note,) if note else ()


def value_column(table: Table, keys: list[str], others: Sequence[int]) -> int:
    """The one of `others` that holds the readings."""
    if (named := headings.find(keys, headings.VALUE + headings.SUMMARY)) is not None:
        return named
    candidates = list(others)
    if len(candidates) > 1 and keys:
        unwanted = headings.PLACE + headings.COUNTER + headings.NODE + headings.TIME + headings.NOISE
        axes = (headings.coordinates(keys) or ([], False))[0]
        candidates = [c for c in others if keys[c] not in unwanted and c not in axes]
        numeric = [c for c in candidates if is_number(first_entry(table, c) or _any_entry(table, c))]
        candidates = [
            c
            for c in numeric
            if keys[c] not in headings.RECEIVER
            and not is_id(table.header[c])
            and not _BOOKKEEPING.search(table.header[c])
        ] or numeric
    if not others:
        raise ValueError(f"there is no column of values beside {listed(table.header)}")
    if len(candidates) != 1:
        names = (repr(table.header[c]) if table.header else str(c + 1) for c in candidates or others)
        raise ValueError(f"name the column of values with --variable: one of {', '.join(names)}")
    return candidates[0]


def is_id(heading: str) -> bool:
    return re.search(r"(?i:[\W_]id)$|[a-z]I[Dd]$", heading) is not None


def _any_entry(table: Table, column: int) -> str:
    return next((text for text in table.coded(column)[1] if text.casefold() not in MISSING), "")
