"""Finding the columns that hold the time."""

import re

from dsp_torch.data.text import headings
from dsp_torch.data.text.cells import MISSING, is_date
from dsp_torch.data.text.split_dates import date_parts, in_full
from dsp_torch.data.text.table import Table

_MOST_COLUMNS = 100
_CLOCK = re.compile(r"\d\d?:\d\d.*")


def time_columns(table: Table, keys: list[str]) -> list[int]:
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
