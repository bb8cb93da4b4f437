"""The dates of a NetCDF time axis, as ISO text, which suits every calendar."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from netCDF4 import num2date

from dsp_torch.data.field import iso_dates
from dsp_torch.data.grids.decoding import invalid
from dsp_torch.data.times.period import in_period

_UNWRITTEN = 9e36  # NetCDF's default fill value for floats is just above.
_MODEL_CALENDARS = ("noleap", "365_day", "all_leap", "366_day", "360_day", "julian")


def find_clock(dataset: xr.Dataset, data: xr.DataArray, space: tuple[Hashable, ...]) -> xr.DataArray:
    """The variable with dates or named time. Failing that, the first long dimension that is not of places."""
    others = [dim for dim in data.dims if dim not in (*space, "node")]
    if timed := [dim for dim in others if _is_time(data[dim])]:
        return data[max(timed, key=lambda dim: data.sizes[dim])]
    beside = [dataset[name] for name in dict.fromkeys([*data.dims, *dataset.variables]) if name != data.name]
    for axis in sorted(beside, key=lambda axis: not _says_time(axis)):
        # A date for each station may be when it was set up.
        plain = _says_time(axis) or axis.name in data.dims or not others or set(axis.dims) <= set(others)
        if _is_time(axis) and plain and set(axis.dims) <= set(data.dims) and axis.size > 1:
            return axis
    if not others:
        raise ValueError(f"{data.name} has no time among {list(data.dims)}; give --columns time=NAME")
    longest = max(others, key=lambda dim: data.sizes[dim])
    return data[longest if space else next((dim for dim in others if data.sizes[dim] > 1), others[0])]


def read_times(axis: xr.DataArray, name: str) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """Which entries of the flattened axis hold a time; their dates, if they have any; and their labels."""
    timed, axis = _timed(axis)
    dates = _read_dates(axis, name)
    return timed, dates, axis.values if dates is None or _is_decoded(axis) else dates


def select_steps(
    axis: xr.DataArray, period: Sequence[str | int] | None, name: str
) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the period's snapshots in time order, and their labels."""
    timed, dates, time = read_times(axis, name)
    if not timed.all():
        warnings.warn(f"{name}: left out {(~timed).sum():,} snapshots that have no time", stacklevel=3)
    ordered = dates is not None or time.dtype.kind in "fium"  # Labels such as "May" have no order.
    steps = np.argsort(time, kind="stable") if ordered else np.arange(len(time))
    if period is not None:
        steps = steps[in_period(time, period, name)[steps]]
    return np.flatnonzero(timed)[steps], time[steps]


def read_calendar(axis: xr.DataArray) -> str:
    """The calendar of the dates that `read_times` gives."""
    axis = _timed(axis)[1]
    calendar = str(getattr(axis.values[0], "calendar", axis.attrs.get("calendar"))).lower()
    if calendar not in _MODEL_CALENDARS:
        return "standard"
    if _is_decoded(axis):
        return calendar
    dates, mistaken = _declared_dates(axis)
    return "standard" if dates is None or mistaken else calendar


def _timed(axis: xr.DataArray) -> tuple[np.ndarray, xr.DataArray]:
    """Which entries of the flattened axis hold a time, and those entries."""
    values = axis.values.ravel()
    timed = axis.notnull().values.ravel()
    if values.dtype.kind in "fiu":
        timed &= ~invalid(values, axis.drop_attrs(deep=False)) & (np.abs(values) < _UNWRITTEN)
    if not timed.any():
        raise ValueError(f"{axis.name} has no snapshots")
    return timed, xr.DataArray(values[timed], attrs=axis.attrs)


def _says_time(axis: xr.DataArray) -> bool:
    names = str(axis.name).lower(), axis.attrs.get("standard_name")
    return "time" in names or axis.attrs.get("axis") == "T"


def _is_time(axis: xr.DataArray) -> bool:
    return _says_time(axis) or "since" in str(axis.attrs.get("units")) or _is_decoded(axis)


def _is_decoded(axis: xr.DataArray) -> bool:
    return axis.dtype.kind == "M" or (
        axis.dtype == object and axis.size > 0 and hasattr(axis.values.flat[0], "year")
    )


def _read_dates(axis: xr.DataArray, name: str) -> np.ndarray | None:
    """One date for each snapshot, or `None` if the axis holds none that can be decoded."""
    if _is_decoded(axis):
        return np.array([str(date)[:10] for date in axis.values])
    units, calendar = str(axis.attrs.get("units", "")), str(axis.attrs.get("calendar", "standard"))
    if "since" not in units:
        return None
    dates, mistaken = _declared_dates(axis)
    if dates is None:
        warnings.warn(f"{name}: cannot decode times in {units!r}, so they stay numbers", stacklevel=3)
        return None
    if mistaken:
        warnings.warn(
            f"{name} declares a {calendar} calendar, but its dates are monthly only in the standard one; "
            "reading them in the standard calendar",
            stacklevel=3,
        )
    return iso_dates(dates)


def _declared_dates(axis: xr.DataArray) -> tuple[Any, bool]:
    """The dates or `None`, and whether the declared calendar is a mistake for the standard one."""
    units, calendar = str(axis.attrs.get("units", "")), str(axis.attrs.get("calendar", "standard"))
    # Only in a calendar of equal months is "months since" defined.
    dates = _decode(axis.values, units, "360_day" if units.startswith("month") else calendar)
    ordinary = None if dates is None else _decode(axis.values, units, "standard")
    mistaken = ordinary is not None and _monthly(ordinary) and not _monthly(dates)
    return ordinary if mistaken else dates, mistaken


def _decode(values: np.ndarray, units: str, calendar: str) -> Any:
    try:
        return num2date(values, units, calendar)  # type: ignore[arg-type]
    except (ValueError, OverflowError, TypeError):
        return None


def _monthly(dates: Any) -> bool:
    """Whether the dates fall on the same day of consecutive months."""
    months = [12 * date.year + date.month for date in dates]
    return len(dates) > 2 and len({date.day for date in dates}) == 1 and bool((np.diff(months) == 1).all())
