"""Which column of a table holds what: as the user says, or else by its heading and its contents."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dsp_torch._wording import listed
from dsp_torch.data.nodes.ids import Names, match_ids
from dsp_torch.data.pipeline.wanted import PLAIN, Wanted
from dsp_torch.data.text import headings
from dsp_torch.data.text.cells import MISSING, is_date, is_number
from dsp_torch.data.text.split_dates import date_parts, in_full
from dsp_torch.data.text.table import Table
from dsp_torch.data.text.times import in_format

_SHORT_ROLES = {"lat": "latitude", "lon": "longitude"}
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
_MOST_COLUMNS = 100
_FEWEST_TO_JUDGE = 10  # In fewer rows, a true value may well stay the same.
_CLOCK = re.compile(r"\d\d?:\d\d.*")


@dataclass(frozen=True)
class TableHints:
    """What the user and the graph's files say about a table.

    Attributes:
        known: The graph's ids, which tell a numeric header from data, and nodes from times.
        has_graph: Whether there are such files. If not, coordinates in the rows place the nodes.
        projected: Whether the user has said what x and y are.
        by_position: Whether rows are to be placed by their coordinates even if they name a node.
        layout, header, select: As for `read_field`.
        columns: From `named_columns`.
        wanted: Any variables and covariates beyond the values of a plain field.
    """

    known: Names = ()
    has_graph: bool = False
    projected: bool = False
    by_position: bool = False
    layout: str | None = None
    header: str | None = None
    select: Mapping[str, Any] | None = None
    columns: dict[str, list[str]] = field(default_factory=dict)
    wanted: Wanted = PLAIN


def named_columns(columns: Mapping[str, Any] | None, variable: str | None) -> dict[str, list[str]]:
    """The headings that the user gives each role. Only the time may be split over several."""
    if not isinstance(columns or {}, Mapping):
        raise ValueError(f"columns must map roles to headings, as in {{'time': 'utc'}}, got {columns!r}")
    given = ({} if variable is None else {"value": variable}) | dict(columns or {})
    named = {
        _SHORT_ROLES.get(role, role): list(n) if isinstance(n, list | tuple) else [n]
        for role, n in given.items()
    }
    for role, names in named.items():
        if role not in _ROLES:
            raise ValueError(f"--columns: there is no role {role!r}; the roles are {', '.join(_ROLES)}")
        if not 1 <= len(names) <= (6 if role == "time" else 1):
            raise ValueError(f"--columns: {role} must be one column, got {listed(names)}")
    return named


def numbered(width: int) -> tuple[str, ...]:
    """The headings of columns that have none."""
    return tuple(f"column {number + 1}" for number in range(width))


def by_heading(table: Table, hints: TableHints) -> tuple[Table, TableHints]:
    """Put headings in place of the numbers, from 1, by which the user names columns. A heading wins."""
    if not (hints.columns or hints.select or hints.wanted.variables):
        return table, hints
    header = list(table.header or numbered(table.width))
    quantities = [table.coded(c)[1] for c, key in enumerate(table.keys) if key in headings.QUANTITY]

    def heading(name: Any, *entries: Names) -> Any:
        if not (str(name).isdecimal() and 1 <= int(name) <= table.width):
            return name
        if any(match_ids([name], names)[0] >= 0 for names in (header, *entries)):
            return name
        column = int(name) - 1
        if not header[column] or header.count(header[column]) > 1:
            header[column] = numbered(table.width)[column]
        return header[column]

    hints = replace(
        hints,
        columns={role: list(map(heading, names)) for role, names in hints.columns.items()},
        select=hints.select and {heading(name): wanted for name, wanted in hints.select.items()},
        wanted=hints.wanted._replace(
            variables=tuple(heading(n, *quantities) for n in hints.wanted.variables)
        ),
    )
    return table if tuple(header) == table.header else replace(table, header=tuple(header)), hints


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
    if not given and table.options.time_format:
        for count in range(1, 7):  # The format may span neighbouring columns.
            spans = [list(range(c, c + count)) for c in range(min(table.width, _MOST_COLUMNS) - count + 1)]
            spans.sort(key=lambda span: not keys or keys[span[0]] not in headings.TIME)
            texts = [" ".join(first_entry(table, c) for c in span) for span in spans]
            if (fits := ~np.isnat(in_format(texts, table.options.time_format))).any():
                return spans[fits.argmax()]
    return given or _time_columns(table, keys)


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
        if len(candidates) > 1 and len(table.rows) >= _FEWEST_TO_JUDGE:
            varying = [c for c in candidates if len(set(table.head[:, c])) > 1 or len(table.coded(c)[1]) > 1]
            candidates = varying or candidates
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


def _time_columns(table: Table, keys: list[str]) -> list[int]:
    """The column of dates, with any clock time and zone; or those of year, month and so on; or of steps."""
    named = headings.find(keys, headings.TIME)
    # Behind the usual headings comes UTC, since local times repeat and differ between sites.
    rank = {name: i for i, name in enumerate(headings.TIME)}
    dated = [c for c, name in enumerate(keys[:_MOST_COLUMNS]) if name != "<node>" and _holds_dates(table, c)]
    dated.sort(key=lambda c: (rank.get(keys[c], len(rank)), not re.search("utc|gmt", keys[c])))
    parts = list(date_parts(keys).values())
    if len(parts) > 1 and not (dated and re.match("date(?!of)|time|utc", keys[dated[0]])):
        clocks = [c for c, name in enumerate(keys) if name == "time" and _CLOCK.match(first_entry(table, c))]
        return parts if "hour" in date_parts(keys) else parts + clocks
    if not dated:
        return [] if named is None else [named]
    day = dated[0]
    if named is not None and named not in dated + parts and not _CLOCK.match(first_entry(table, named)):
        # Such as the day on which a station was set up, beside numbered times that are no row counter.
        steps = table.column(named).nunique()
        if table.column(day).nunique() < steps < len(table.rows) and not _is_hours(table, named, day):
            return [named]
    found = [day]
    if not any(re.search(r":(?!00(:00)?$)|[1-9]0?:", cell) for cell in table.head[:, day]):
        clocks = [
            c for c in range(min(table.width, _MOST_COLUMNS)) if _CLOCK.fullmatch(first_entry(table, c))
        ]
        clocks = [
            c
            for c in clocks
            if c == day + 1 or keys[c] in ("time", "zeit", keys[day].replace("date", "time"))
        ]
        hours = [c for c, name in enumerate(keys) if name in ("time", "zeit", "hour") and c not in dated]
        found += (clocks or hours)[:1]
        if found[1:] and keys[found[1]] == "hour" and "minute" in keys:
            found.append(keys.index("minute"))
    return found + [c for c, name in enumerate(keys) if name == "tzcd"]


def _is_hours(table: Table, column: int, day: int) -> bool:
    return table.keys[day] in headings.TIME and table.keys[column] in ("time", "zeit")


def first_entry(table: Table, column: int) -> str:
    return next((cell for cell in table.head[:, column] if cell.casefold() not in MISSING), "")


def _holds_dates(table: Table, column: int) -> bool:
    first = first_entry(table, column)
    if first.isdecimal() and re.search("(?i)dat[eu]|time", table.header[column]):
        first = in_full(table.head[:, column].tolist())[0]
    return is_date(first) and not re.fullmatch(r"\d+-\d\d?-\d{3}|\d+([./-])\d+\1\d+\1.*", first)
