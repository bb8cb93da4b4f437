"""Dates that are packed into digits or split over columns, written out in full."""

import re
from contextlib import suppress
from datetime import date, timedelta

import numpy as np
import pandas as pd

from dsp_torch.data.text.cells import is_date
from dsp_torch.data.text.table import Table

_YEAR, _MONTH, _DAY = r"((?:1[6-9]|2[01])\d\d)", r"(0[1-9]|1[0-2])", r"(0[1-9]|[12]\d|3[01])"
_HOUR, _SIXTY = r"([01]\d|2[0-4])", r"([0-5]\d)"
# A spelling that would be taken for a number or another date, and how to write it in full.
_SHORTHANDS = {
    _YEAR + _MONTH + _DAY: r"\1-\2-\3",
    rf"(?=19|20){_YEAR}{_MONTH}{_DAY}{_HOUR}": r"\1-\2-\3 \4:00",
    rf"{_YEAR}{_MONTH}{_DAY}[ _]?{_HOUR}{_SIXTY}": r"\1-\2-\3 \4:\5",
    rf"{_YEAR}{_MONTH}{_DAY}[ _]?{_HOUR}{_SIXTY}{_SIXTY}": r"\1-\2-\3 \4:\5:\6",
    rf"(?=19|20){_YEAR}{_MONTH}": r"\1-\2-01",
    rf"([0-3]?\d){_DAY}(?=19|20){_YEAR}": r"\1/\2/\3",
    rf"{_MONTH}\.{_YEAR}": r"\2-\1-01",
    rf"(\d\d?)[/-]{_YEAR}": r"\2-\1-01",
    r"(\d{4})年(\d\d?)月(\d\d?)日(.*)": r"\1-\2-\3\4",
    r"([A-Za-z]{3})-(\d\d)": r"01-\1-\2",
}
_OFFSETS = {"UTC": 0, "GMT": 0, "AST": 4, "HST": 10, "AKST": 9, "AKDT": 8} | {
    f"{zone}{season}T": 5 + west - (season == "D") for west, zone in enumerate("ECMP") for season in "SD"
}
_LARGER = {"month": "year", "day": "month", "hour": "day", "minute": "hour", "second": "minute"}
_PARTS = {
    "year": ("year", "yyyy", "yy", "yr"),
    "quarter": ("quarter",),
    "month": ("month", "mo", "mm"),
    "week": ("week",),
    "yearday": ("doy", "dayofyear"),
    "day": ("day", "dd", "dy"),
    "hour": ("hour", "hh", "hr"),
    "minute": ("minute", "mn", "mm", "min"),
    "second": ("second", "ss", "sec"),
}


def in_full(texts: list[str]) -> list[str]:
    for shorthand, full in _SHORTHANDS.items():
        if all(re.fullmatch(shorthand, text) for text in texts):
            written = [re.sub(shorthand, full, text) for text in texts]
            return written if is_date(written[0]) else texts
    return texts


def date_parts(keys: list[str]) -> dict[str, int]:
    """The columns of a split date. Short headings count only where the larger part is there too."""
    found: dict[str, int] = {}
    for part, names in _PARTS.items():
        names = names if part not in _LARGER or _LARGER[part] in found else names[:1]
        if free := [c for c, name in enumerate(keys) if name in names and c not in found.values()]:
            found[part] = free[0]
    return found


def distinct_rows(table: Table, columns: list[int]) -> tuple[np.ndarray, list[list[str]]]:
    """Each row's index into the distinct combinations of these columns' cells, and those combinations."""
    codes = table.coded(columns[0])[0]
    for column in columns[1:]:
        more, entries = table.coded(column)
        codes = pd.factorize(codes * len(entries) + more)[0]
    return codes, table.take(np.unique(codes, return_index=True)[1], columns).cells.tolist()


def joined_texts(table: Table, columns: list[int]) -> tuple[np.ndarray, list[str]]:
    """Each row's index into the distinct times, and those times, each written as one text."""
    codes, texts = table.coded(columns[0])
    if not columns[1:]:
        return codes, texts.tolist()
    codes, rows = distinct_rows(table, columns)
    keys = [table.keys[column] for column in columns]
    days = in_full([row[0].removesuffix(" 00:00:00") for row in rows])
    if is_date(days[0]):
        zones = [row.pop() if keys[-1] == "tzcd" else None for row in rows]
        packed = any(len(part) > 2 and part.isdecimal() for row in rows for part in row[1:2])
        return codes, [
            day
            + _clock(row[1:], packed)
            + (f"-{_OFFSETS[zone]:02}:00" if zone in _OFFSETS and ":" in day else "")
            for day, row, zone in zip(days, rows, zones, strict=True)
        ]
    parts = date_parts(keys) or {
        name: i for i, name in enumerate(("year", "month", "day", "hour", "minute")[: len(keys)])
    }
    if "time" in keys:
        parts["hour"] = keys.index("time")
    with suppress(KeyError, ValueError):
        years = full_years([int(row[parts["year"]]) for row in rows])
        return codes, [
            _from_parts(year, {name: row[i].removesuffix(".0") for name, i in parts.items()})
            for year, row in zip(years, rows, strict=True)
        ]
    return codes, [" ".join(map("{} {}".format, keys, row)).join("()") for row in rows]  # Mere labels.


def _clock(parts: list[str], packed: bool = False) -> str:
    """A clock time from one text such as 9:30 or 930, or from hour, minute and second."""
    if not parts or ":" in parts[0]:
        return "".join(f" {part}" for part in parts[:1])
    if packed:
        parts = [parts[0].zfill(4)[:2], parts[0].zfill(4)[2:4], parts[0][4:] or "0"]
    return " " + ":".join(part.zfill(2) for part in [*parts, "0"][: max(2, len(parts))])


def _from_parts(year: int, part: dict[str, str]) -> str:
    if "month" in part and ("day" in part or not part.keys() & {"week", "yearday"}):
        month, day = part["month"], part.get("day", "1")
        text = f"{year}-{month:0>2}-{day:0>2}" if month.isdecimal() else f"{day} {month} {year}"
    elif "week" in part:
        text = str(date.fromisocalendar(year, int(part["week"]), int(part.get("day", 1))))
    elif "quarter" in part:
        text = str(date(year, 3 * int(part["quarter"][-1:]) - 2, 1))
    else:
        text = str(date(year, 1, 1) + timedelta(int(part.get("yearday") or part["day"]) - 1))
    return text + _clock([part[name] for name in ("hour", "minute", "second") if name in part])


def full_years(years: list[int]) -> list[int]:
    """Two digits are 1969 to 2068, unless that would tear a series in two."""
    short, first = np.unique([year for year in years if year < 100]), 69
    if ((short >= 64) & (short < 69)).any() and (short >= 69).any():
        if len(short) == 100:
            raise ValueError("two-digit years cover a whole century, so their order is unclear; write four")
        first = short[np.diff(short, prepend=short[-1] - 100).argmax()]
    return [year if year >= 100 else year + (1900 if year >= first else 2000) for year in years]
