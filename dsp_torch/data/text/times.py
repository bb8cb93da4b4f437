"""The time column of a table: dates in their usual spellings, numbers, or mere labels."""

import re
import warnings
from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd

from dsp_torch.data.text.cells import MISSING, is_date, is_number
from dsp_torch.data.text.headings import TIME, find
from dsp_torch.data.text.numbers import parse_numbers
from dsp_torch.data.text.table import Table

_THREE_NUMBERS = re.compile(r"(\d{1,4})([./-]) ?(\d\d?)\2 ?(\d{1,4})(?:\.|,)?(\D.*)?")
_CLOCK = re.compile(r"\d\d?:\d\d.*")
_ZONE = re.compile(r":\d\d.*(z|utc|gmt|[+-]\d\d?(:?\d\d)?)$", re.IGNORECASE)
_YEAR, _MONTH, _DAY = r"((?:1[6-9]|2[01])\d\d)", r"(0[1-9]|1[0-2])", r"(0[1-9]|[12]\d|3[01])"
# A spelling that would be taken for a number or another date, and how to write it in full.
_SHORTHANDS = {
    _YEAR + _MONTH + _DAY: r"\1-\2-\3",
    rf"{_MONTH}\.{_YEAR}": r"\2-\1-01",
    rf"(\d\d?)[/-]{_YEAR}": r"\2-\1-01",
    r"(\d{4})年(\d\d?)月(\d\d?)日(.*)": r"\1-\2-\3\4",
    r"([A-Za-z]{3})-(\d\d)": r"01-\1-\2",
}


def time_columns(table: Table, keys: list[str]) -> list[int]:
    """The column of times, or the columns of date and clock time, or of year, month, day and so on."""
    if "year" in keys and "month" in keys and not {"date", "datetime", "timestamp"} & set(keys):
        return [keys.index(part) for part in ("year", "month", "day", "hour", "minute") if part in keys]
    first = find(keys, TIME)
    if first is None:
        return []
    clocks = [keys.index(name) for name in ("time", "zeit", "hour") if name in keys and name != keys[first]]
    if clocks and is_date(table.cells[0, first]) and not re.search(":", table.cells[0, first]):
        return [first, clocks[0]]
    return [first]


def parse_times(table: Table, columns: list[int]) -> np.ndarray:
    """A time for each row: `datetime64` (in UTC if a zone is given), a number, or else the text."""
    cells = _joined(table, columns)
    codes, distinct = pd.factorize(cells.astype(object))
    texts: list[str] = distinct.tolist()

    def quote(index: int) -> str:
        return f"{table.place(int((codes == index).argmax()), columns[0])} holds {texts[index][:60]!r}"

    for index, text in enumerate(texts):
        if text.casefold() in MISSING:
            raise ValueError(f"{quote(index)}, but every row needs a time")
    full = _in_full(texts)
    dated = [is_date(text) for text in full]
    if not any(dated) and is_number(texts[0]):
        numbers = parse_numbers(replace(table, options=replace(table.options, missing=None)), columns[:1])[
            :, 0
        ]
        whole = (np.abs(numbers) < 2**53).all() and (numbers % 1 == 0).all()
        return numbers.astype(np.int64) if whole else numbers
    if not any(dated):
        return np.array(texts)[codes]

    zoned = [_ZONE.search(text) is not None for text in full]
    if any(zoned) and not all(zoned):
        raise ValueError(f"{quote(zoned.index(False))}, without the time zone that other rows have; add it")
    dates = _to_dates(_year_first(full, table.options.date_order))
    if (bad := np.isnat(dates) | ~np.array(dated)).any():
        raise ValueError(f"{quote(int(bad.argmax()))}, which is not a date; write it like 2024-01-31 18:00")
    exact = (unit for unit in ("D", "s", "us") if (dates.astype(f"datetime64[{unit}]") == dates).all())
    return dates.astype(f"datetime64[{next(exact, 'ns')}]")[codes]


def _joined(table: Table, columns: list[int]) -> np.ndarray:
    parts = [table.cells[:, column] for column in columns]
    if len(parts) == 1:
        return parts[0]
    if is_date(parts[0][0]):
        return parts[0] + " " + parts[1] + ("" if _CLOCK.match(parts[1][0]) else ":00")
    parts += [np.array(start) for start in ("01", "00", "00")[len(parts) - 2 :]]
    year, month, day, hour, minute = parts
    return year + "-" + month + "-" + day + " " + hour + ":" + np.strings.zfill(minute, 2)


def _in_full(texts: list[str]) -> list[str]:
    for shorthand, full in _SHORTHANDS.items():
        if all(re.fullmatch(shorthand, text) for text in texts):
            written = [re.sub(shorthand, full, text) for text in texts]
            return written if is_date(written[0]) else texts
    return texts


def _year_first(texts: list[str], date_order: str | None) -> list[str]:
    """Rewrite dates such as 01/02/2024 in the one order that fits them all."""
    matches = {i: found for i, text in enumerate(texts) if (found := _THREE_NUMBERS.fullmatch(text))}
    matches = {i: found for i, found in matches.items() if len(found[1]) <= 2}
    if not matches:
        return texts
    readings = {order: [_iso(found, order) for found in matches.values()] for order in ("dmy", "mdy", "ymd")}
    fewest = min(dates.count("") for dates in readings.values())
    fitting = [order for order, dates in readings.items() if dates.count("") == fewest]
    separator = next(iter(matches.values()))[2]
    if date_order in fitting:
        fitting = [date_order]
    elif separator == "." and "dmy" in fitting:  # Dots are written only where the day comes first.
        fitting = ["dmy"]
    elif separator == "/" and fitting != ["ymd"]:
        fitting = [order for order in fitting if order != "ymd"]
    for found, *dates in zip(matches.values(), *(readings[order] for order in fitting), strict=True):
        if len(set(dates)) > 1 and not fewest:
            raise ValueError(
                f"the date {found[0]!r} may be {' or '.join(dict.fromkeys(dates))}; "
                f"give --date-order {' or '.join(fitting)}"
            )
    rewritten = dict(zip(matches, readings[fitting[0]], strict=True))
    return [rewritten.get(i, text) for i, text in enumerate(texts)]


def _iso(found: re.Match[str], order: str) -> str:
    """The date read in this order, or nothing if there is no such day."""
    part = dict(zip(order, map(int, found.group(1, 3, 4)), strict=True))
    century = 0 if part["y"] >= 100 else 1900 if part["y"] >= 69 else 2000
    try:
        return f"{date(century + part['y'], part['m'], part['d'])}{found[5] or ''}"
    except ValueError:
        return ""


def _to_dates(texts: list[str]) -> np.ndarray:
    dates = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
    if dates.hasnans:
        # dateutil gives GMT+1 the sign that POSIX does, which is the opposite of what people mean.
        texts = [re.sub(r"(GMT|UTC)(?=[+-]\d)", "", text) for text in texts]
        with warnings.catch_warnings(action="ignore"):
            dates = pd.to_datetime(texts, format="mixed", utc=True, errors="coerce")
    # A date without a year is put in year 1.
    return dates.where(dates.year > 1).tz_localize(None).to_numpy()
