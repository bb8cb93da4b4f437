"""Cutting time into steps of equal length."""

import re
from contextlib import suppress
from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

Every = np.timedelta64 | float
"""The length of a step: a duration, a number of calendar months, or a number where times are numbers."""

_ROUND_STEPS = "1s 2s 5s 10s 30s 1min 2min 5min 10min 15min 30min 1h 2h 3h 6h 12h 1D 7D 1month 12months"
_UNITS = {"D": "D", "h": "h", "m": "min", "s": "s", "ms": "ms", "us": "us"}
_HOUR, _DAY = np.timedelta64(1, "h"), np.timedelta64(1, "D")
_MONDAY = np.datetime64("1970-01-05")
_MOST_SHORT_STEPS, _MOST_STEPS = 2_000, 10_000
_FEWEST_STEPS = 24
_PLACES_PER_STEP, _SHARE_PER_STEP = 3, 0.02
_ROUNDING = 1e-9  # 0.3 / 0.1 falls just short of 3.


def parse_every(every: Any) -> Every:
    """The length of a step, from a number, a timedelta, or text such as `15min`, `1h`, `1D` or `1month`."""
    length: Any = None
    with suppress(ValueError, OverflowError):
        if isinstance(every, timedelta | np.timedelta64):
            length = every if _is_months(every) else pd.Timedelta(every).to_timedelta64()
        elif isinstance(every, Real) or re.fullmatch(r"[\d.e+-]+", str(every)):
            length = float(every)
        elif months := re.fullmatch(r"(\d*) ?(MS?|months?)", str(every)):
            length = np.timedelta64(int(months[1] or 1), "M")
        else:
            text = re.sub(r"^(?=[a-z])", "1", str(every).lower())
            length = pd.Timedelta(re.sub(r"(?<=[\d ])[dw]\b", lambda m: m[0].upper(), text)).to_timedelta64()
    if length is None or not 0 < np.asarray(length).astype(float) < np.inf:
        raise ValueError(f"--every must be a length of time such as 30s, 15min, 1h or 1D, got {every!r}")
    return length


def spelled(every: Every) -> str:
    """As `parse_every` reads it."""
    if not isinstance(every, np.timedelta64):
        return f"{every:g}"
    if _is_months(every):
        return f"{every.astype(int)}month"
    if np.datetime_data(every.dtype)[0] == "Y":
        return f"{12 * every.astype(int)}month"
    counts = ((every / np.timedelta64(1, unit), name) for unit, name in _UNITS.items())  # type: ignore[call-overload]
    return next((f"{count:.0f}{name}" for count, name in counts if count % 1 == 0), str(every))


def from_unix(time: np.ndarray) -> np.ndarray:
    """Seconds or milliseconds since 1970 as dates, if they fall in 2001 to 2049. Others stay as they are."""
    if time.dtype.kind in "iuf":
        for per_second in (1, 1000):
            if 1e9 <= np.median(time) / per_second < 2.5e9:
                return (time * (1e6 / per_second)).round().astype(np.int64).astype("datetime64[us]")
    return time


def step_numbers(time: np.ndarray, every: Every, origin: Any = None) -> np.ndarray:
    """The step that each time falls in. Step 0 begins at `origin`, or else at a round time."""
    if time.dtype.kind not in "Miuf":
        raise ValueError(
            f"times such as {str(time[0])!r} are not dates or numbers, so they cannot be cut into steps; "
            "write them like 2024-01-31 18:00, or name another column with --columns time=NAME"
        )
    if isinstance(every, np.timedelta64) != (time.dtype.kind == "M"):
        example = "a length such as 15min or 1h" if time.dtype.kind == "M" else "a plain number"
        raise ValueError(f"--every is {spelled(every)}, but times such as {time[0]} need {example}")
    origin = _origin(every) if origin is None else origin
    if _is_months(every):
        return (time.astype("datetime64[M]") - origin.astype("datetime64[M]")) // every
    if isinstance(every, np.timedelta64):
        return (time - origin) // every
    return np.floor((time - origin) / every + _ROUNDING).astype(np.int64)


def step_starts(steps: np.ndarray, every: Every, origin: Any = None) -> np.ndarray:
    """When these steps begin."""
    origin = _origin(every) if origin is None else origin
    if _is_months(every):
        return (origin.astype("datetime64[M]") + steps * every).astype("datetime64[D]")
    starts = origin + steps * every
    plainer = ("datetime64[D]", "datetime64[s]") if starts.dtype.kind == "M" else ("int64",)
    return next((starts.astype(kind) for kind in plainer if (starts.astype(kind) == starts).all()), starts)


def as_calendar(length: np.timedelta64) -> np.timedelta64:
    """A month, if this is about as long as one."""
    return np.timedelta64(1, "M") if 28 <= length / _DAY <= 31 else length


def default_every(time: np.ndarray, node: np.ndarray) -> Every:
    """The log's own step if it is a coarse one; else the shortest round step that sees several places."""
    dated, distinct = time.dtype.kind == "M", np.unique(time)
    if time.dtype.kind not in "Miuf" or len(distinct) == 1:
        return _HOUR if dated else 1.0
    gaps = np.sort(np.diff(distinct))
    usual = gaps[len(gaps) // 2]
    if dated and _is_months(as_calendar(usual)):
        return as_calendar(usual)
    coarse = gaps[0] >= _HOUR if dated else len(time) >= 2 * len(distinct)
    if coarse and not (gaps % gaps[0]).any() and gaps.sum() / gaps[0] < _MOST_STEPS:
        return gaps[0] if dated else float(gaps[0])

    places = len(pd.unique(node))
    wanted = max(min(_PLACES_PER_STEP, places / 2), _SHARE_PER_STEP * places)
    candidates = map(parse_every, _ROUND_STEPS.split()) if dated else round_numbers(float(usual))
    for every in candidates:
        short = dated and not _is_months(every) and every < _HOUR
        count = np.ptp(step_numbers(distinct[[0, -1]], every)) + 1
        if count > (_MOST_SHORT_STEPS if short else _MOST_STEPS):
            continue
        if not _is_months(every) and every / usual < 0.9:
            continue
        visits = pd.DataFrame({"step": step_numbers(time, every), "node": node}).drop_duplicates()
        if count <= _FEWEST_STEPS or len(visits) >= wanted * visits["step"].nunique():
            break
    return every


def round_numbers(least: float) -> list[float]:
    """1, 2, 5, 10, 20 and so on, from `least` up."""
    power = int(np.floor(np.log10(least)))
    numbers = (float(f"{digit}e{power + up}") for up in range(12) for digit in (1, 2, 5))
    return [number for number in numbers if number >= least * (1 - _ROUNDING)]


def _is_months(every: Any) -> bool:
    return isinstance(every, np.timedelta64) and np.datetime_data(every.dtype)[0] == "M"


def _origin(every: Every) -> Any:
    return _MONDAY if isinstance(every, np.timedelta64) else 0
