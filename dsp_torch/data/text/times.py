"""The time column of a table: dates in their usual spellings, numbers, or mere labels."""

import re
import warnings
from contextlib import suppress
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from dsp_torch.data.text.cells import MISSING, is_date, is_number
from dsp_torch.data.text.numbers import parse_numbers
from dsp_torch.data.text.split_dates import date_parts, distinct_rows, full_years, in_full, joined_texts
from dsp_torch.data.text.table import Table

_THREE_NUMBERS = re.compile(r"(\d{1,4})([./-]) ?(\d\d?)\2 ?(\d{1,4})(?:\.|,)?(\D.*)?")
_YEAR_TO_SECOND = re.compile(r"^(\d{4})[._/-](\d\d)[._/-](\d\d)[_ T-](\d\d)[._-](\d\d)[._-](\d\d)$")
_ZONE = re.compile(r":\d\d.*(z|utc|gmt|[+-]\d\d?(:?\d\d)?)$", re.IGNORECASE)


def parse_times(table: Table, columns: list[int]) -> np.ndarray:
    """A time for each row: `datetime64` (in UTC if a zone is given), a number, or else the text."""
    if table.options.time_format and (ready := _formatted(table, columns)) is not None:
        return ready
    if len(columns) == 1 and (ready := _typed(table, columns[0])) is not None:
        return ready
    codes, texts = joined_texts(table, columns)

    def quote(index: int) -> str:
        return f"{table.place(int((codes == index).argmax()), columns[0])} holds {texts[index][:60]!r}"

    for index, text in enumerate(texts):
        if text.casefold() in MISSING:
            raise ValueError(f"{quote(index)}, but every row needs a time")
    full = [_YEAR_TO_SECOND.sub(r"\1-\2-\3 \4:\5:\6", text) for text in in_full(texts)]
    if (
        table.header
        and "dat" in table.keys[columns[0]]
        and all(re.fullmatch(r"\d{6}", text) for text in full)
    ):
        full = [f"{text[:2]}-{text[2:4]}-{text[4:]}" for text in full]
    dated = [is_date(text) for text in full]
    if not any(dated) and is_number(texts[0]):
        unmarked = replace(table, options=replace(table.options, missing=None))
        numbers = parse_numbers(unmarked, columns[:1])[:, 0]
        whole = (np.abs(numbers) < 2**53).all() and (numbers % 1 == 0).all()
        order = pd.unique(numbers)
        wraps = len(order) > 2 and (np.diff(order) < 0).sum() == 1 and order[-1] < order[0]
        # Weeks 51, 52, 1, 2 run over a new year, and must keep their order.
        if not (wraps and table.header and date_parts([table.keys[columns[0]]]).keys() - {"year"}):
            return numbers.astype(np.int64) if whole else numbers
    if not any(dated):
        return np.array(texts)[codes]

    zoned = [_ZONE.search(text) is not None for text in full]
    if any(zoned) and not all(zoned):
        raise ValueError(f"{quote(zoned.index(False))}, without the time zone that other rows have; add it")
    dates = _to_dates(_year_first(full, table.options.date_order))
    if (bad := np.isnat(dates) | ~np.array(dated)).any():
        raise ValueError(
            f"{quote(int(bad.argmax()))}, which is not a date; write it like 2024-01-31 18:00, "
            "or say how it is written, as in --time-format %d.%m.%Y_%H.%M.%S"
        )
    zones = {found[1] for text in full if (found := _ZONE.search(text))}
    table.options.offsets.update(map(_minutes, zones))
    return _coarsest(dates)[codes]


def in_format(texts: Any, time_format: str | None) -> np.ndarray:
    """The dates, in UTC if they have a zone, with NaT for a text that is written otherwise."""
    return pd.to_datetime(texts, format=time_format, utc=True, errors="coerce").tz_localize(None).to_numpy()


def _formatted(table: Table, columns: list[int]) -> np.ndarray | None:
    """The times as `time_format` reads them. Another file of the same call may have ISO 8601 instead."""
    if table.column(columns[0]).dtype.kind == "M":
        return None
    codes, rows = distinct_rows(table, columns)
    texts, time_format = list(map(" ".join, rows)), table.options.time_format
    dates = in_format(texts, time_format)
    if (
        (bad := np.isnat(dates)).all()
        and not np.isnat(in_format(texts[:1], "ISO8601")[0])
        and "-" in texts[0]
    ):
        return None
    if bad.any():
        place = table.place(int((codes == bad.argmax()).argmax()), columns[0])
        raise ValueError(
            f"{place} holds {texts[bad.argmax()][:60]!r}, which does not fit --time-format {time_format}"
        )
    if "%z" in str(time_format).lower():
        zones = {found[0] if (found := re.search(r"[+-]\d\d:?\d\d(?!.*\d)", text)) else "" for text in texts}
        table.options.offsets.update(map(_minutes, zones))
    return _coarsest(dates)[codes]


def zone_name(offsets: set[int]) -> str:
    """`Field.zone` for times with these offsets from UTC, in minutes."""
    if len(offsets) != 1 or not (minutes := min(offsets)):
        return "UTC" if offsets else ""
    return f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"


def _minutes(zone: str) -> int:
    if (found := re.fullmatch(r"([+-])(\d\d?):?(\d\d)?", zone)) is None:
        return 0
    return int(f"{found[1]}1") * (60 * int(found[2]) + int(found[3] or 0))


def _in_utc(dates: pd.DatetimeIndex, table: Table) -> np.ndarray:
    if dates.tz is None:
        return dates.to_numpy()
    utc = dates.tz_convert(None)
    table.options.offsets.update(((dates.tz_localize(None) - utc) // pd.Timedelta(minutes=1)).unique())
    return utc.to_numpy()


def _coarsest(dates: np.ndarray) -> np.ndarray:
    exact = (unit for unit in ("D", "s", "us") if (dates.astype(f"datetime64[{unit}]") == dates).all())
    return dates.astype(f"datetime64[{next(exact, 'ns')}]")


def _typed(table: Table, column: int) -> np.ndarray | None:
    """The times, if pandas holds them as such or reads them as ISO 8601 in one zone."""
    given = table.column(column)
    times = pd.Index(given, given.dtype, copy=False)
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    if times.dtype.kind in "mM":
        if times.hasnans:
            raise ValueError(f"{table.place(int(times.isna().argmax()), column)} has no time")
        return times.total_seconds().to_numpy() if times.dtype.kind == "m" else _in_utc(times, table)
    if times.dtype.kind == "f" and not times.hasnans and (times.to_numpy() % 1).any():
        return times.to_numpy(float)
    if re.match(r"\d{4}-\d\d-\d\d", table.first_row[column]):
        texts = given.to_numpy(object, na_value="") if given.dtype != object else given.to_numpy()
        with suppress(ValueError, TypeError, FutureWarning), warnings.catch_warnings():
            warnings.simplefilter("error", FutureWarning)  # How older pandas objects to mixed zones.
            starts = np.flatnonzero(np.r_[True, texts[1:] != texts[:-1]])  # A log repeats each time in a run.
            if not (dates := pd.to_datetime(texts[starts], format="ISO8601", cache=False)).hasnans:
                return np.repeat(_coarsest(_in_utc(dates, table)), np.diff(starts, append=len(texts)))
    return None


def _year_first(texts: list[str], date_order: str | None) -> list[str]:
    """Rewrite dates such as 01/02/2024 in the one order that fits them all."""
    matches = {i: found for i, text in enumerate(texts) if (found := _THREE_NUMBERS.fullmatch(text))}
    matches = {i: found for i, found in matches.items() if len(found[1]) <= 2}
    if not matches:
        return texts
    readings = {}
    for order in ("dmy", "mdy", "ymd"):
        years = full_years([int(found[1 if order == "ymd" else 4]) for found in matches.values()])
        readings[order] = [
            _iso(found, order, year) for found, year in zip(matches.values(), years, strict=True)
        ]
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


def _iso(found: re.Match[str], order: str, year: int) -> str:
    """The date read in this order, or nothing if there is no such day."""
    part = dict(zip(order, map(int, found.group(1, 3, 4)), strict=True))
    try:
        return f"{date(year, part['m'], part['d'])}{found[5] or ''}"
    except ValueError:
        return ""


def _to_dates(texts: list[str]) -> np.ndarray:
    ends_day = np.array([" 24:00" in text or "T24:00" in text for text in texts])
    texts = [re.sub(r"(?<=[ T])24:00", "00:00", text) for text in texts]
    dates = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
    if dates.hasnans:
        # dateutil gives GMT+1 the sign that POSIX does, which is the opposite of what people mean.
        texts = [re.sub(r"(GMT|UTC)(?=[+-]\d)", "", text) for text in texts]
        with warnings.catch_warnings(action="ignore"):
            dates = pd.to_datetime(texts, format="mixed", utc=True, errors="coerce")
    # A date without a year is put in year 1.
    return dates.where(dates.year > 1).tz_localize(None).to_numpy() + ends_day * np.timedelta64(1, "D")
