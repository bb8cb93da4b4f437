"""Which column of a table holds what: as the user says, or else by its heading and its contents."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dsp_torch.data.text import headings
from dsp_torch.data.text.cells import MISSING, is_date, is_number
from dsp_torch.data.text.table import Table
from dsp_torch.data.text.times import time_columns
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
_SAMPLE_ROWS = 100


def named_columns(columns: Mapping[str, Any] | None, variable: str | None) -> dict[str, list[str]]:
    """The headings that the user gives each role. Only the time may have two: a date and a clock time."""
    if not isinstance(columns or {}, Mapping):
        raise ValueError(f"columns must map roles to headings, as in {{'time': 'utc'}}, got {columns!r}")
    given = ({} if variable is None else {"value": variable}) | dict(columns or {})
    named = {role: list(n) if isinstance(n, list | tuple) else [n] for role, n in given.items()}
    for role, names in named.items():
        if role not in _ROLES:
            raise ValueError(f"--columns: there is no role {role!r}; the roles are {', '.join(_ROLES)}")
        if not 1 <= len(names) <= 1 + (role == "time"):
            raise ValueError(f"--columns: {role} must be one column, got {listed(names)}")
    return named


def with_roles(table: Table, keys: list[str], named: dict[str, list[str]]) -> list[str]:
    """`keys` as if each named column were headed by its role, and no other column suggested that role."""
    taken = {key for role in named for key in _ROLES[role]}
    keys = [_NO_ROLE if key in taken else key for key in keys]
    for role, names in named.items():
        flag = "--variable" if role == "value" else f"--columns {role}"
        for name, key in zip(names, ("date", "time") if names[1:] else (role,), strict=True):
            keys[headings.named(flag, name, table.header)] = headings.key(key)
    return keys


def dated_columns(table: Table, keys: list[str]) -> list[int]:
    """The columns whose headings say time, or else the first that holds dates."""
    top = table.cells[:_SAMPLE_ROWS]
    return time_columns(table, keys) or [c for c in range(table.width) if is_date(_first(top[:, c]))][:1]


def value_column(table: Table, keys: list[str], others: Sequence[int]) -> int:
    """The one of `others` that holds the readings."""
    if (named := headings.find(keys, headings.VALUE)) is not None:
        return named
    candidates = list(others)
    if len(candidates) > 1 and keys:
        unwanted = headings.PLACE + headings.COUNTER + headings.NODE + headings.TIME + headings.NOISE
        candidates = [c for c in others if keys[c] not in unwanted and is_number(_first(table.cells[:, c]))]
        candidates = [
            c for c in candidates if keys[c] not in headings.RECEIVER and not is_id(table.header[c])
        ] or candidates
    if not others:
        raise ValueError(f"there is no column of values beside {listed(table.header)}")
    if len(candidates) != 1:
        names = (repr(table.header[c]) if table.header else str(c + 1) for c in candidates or others)
        raise ValueError(f"name the column of values with --variable: one of {', '.join(names)}")
    return candidates[0]


def is_id(heading: str) -> bool:
    return re.search(r"(?i)[\W_]id$", heading) is not None


def _first(cells: np.ndarray) -> str:
    return next((cell for cell in cells if cell.casefold() not in MISSING), "")
