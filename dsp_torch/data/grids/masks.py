"""Telling measurements from the markers and land masks of a NetCDF variable."""

import re
import warnings
from collections.abc import Hashable

import numpy as np
import xarray as xr

from dsp_torch.data.grids.decoding import invalid

_TEMPERATURE = re.compile(r"\bsst\b|temperature|celsius|kelvin|\bdeg(rees?)?_?[ck]\b")
_OF_THE_SEA = re.compile(r"\b(sst|tos|sea|ocean)\b(?! level pressure)")
_OF_AIR_OR_LAND = re.compile(r"\b(air|t2m|2 ?m(etre)?|wind|pressure|precip\w*|rain\w*|soil|snow|land|skin)\b")
_MASK = re.compile(r"mask|\blsm\b|\bsftlf\b|\b(land|sea) area fraction\b")
_MARKS_SEA = re.compile(r"^(tmask|lsmask|mask rho|(sea|ocean|water|wet) ?(binary )?(mask|area fraction))\b")
_MARKS_LAND = re.compile(r"^(lsm|sftlf|land ?(sea |binary )?(mask|area fraction))\b")
_BELOW_ANY_TEMPERATURE = -460.0  # Absolute zero on the Fahrenheit scale.
_LEAST_FILL_VALUE = 1e29


def blank_markers(values: np.ndarray, data: xr.DataArray, name: str) -> None:
    """Put NaN wherever `values`, read from `data`, are a marker rather than a measurement."""
    values[invalid(values, data)] = np.nan
    markers = (values >= _LEAST_FILL_VALUE) | (values <= -_LEAST_FILL_VALUE)
    if _TEMPERATURE.search(" ".join([*_labels(data), str(data.attrs.get("units", "")).lower()])):
        markers |= values < _BELOW_ANY_TEMPERATURE  # HadISST writes −1000 for sea ice and does not say so.
    if markers.any():
        warnings.warn(
            f"{name}: {markers.sum()} impossible values such as {values[markers][0]:g} are read as gaps",
            stacklevel=4,
        )
        values[markers] = np.nan


def is_mask(variable: xr.DataArray) -> bool:
    return variable.dtype.kind in "bfiu" and any(_MASK.search(label) for label in _labels(variable)[:2])


def masked_cells(
    dataset: xr.Dataset, data: xr.DataArray, space: tuple[Hashable, ...], x: np.ndarray
) -> np.ndarray:
    """The cells that a mask variable rules out, given the values `[T, cells]` of `data`.

    Files disagree on whether 1 is land or sea, so the values decide where they can, and else the names.
    """
    masked = np.zeros(x.shape[1], dtype=bool)
    for mask in (dataset[name] for name in dataset.variables if name != data.name):
        if set(space) <= set(mask.dims) and is_mask(mask):
            level = mask.isel({dim: 0 for dim in mask.dims if dim not in space}).transpose(*space)
            masked |= _ruled_out(level, data, x)
    return masked


def _ruled_out(mask: xr.DataArray, data: xr.DataArray, x: np.ndarray) -> np.ndarray:
    marks = np.nan_to_num(mask.values.ravel().astype(float))
    marked, marks_land = _marked(mask, marks)
    low, high = np.fmin.reduce(x), np.fmax.reduce(x)
    for side in (marked, ~marked):
        if side.any() and np.isnan(low[side]).all():
            return side
    for side in (marked, ~marked):
        filled = side.any() and np.nanmin(low[side]) == np.nanmax(high[side])
        if filled and (low < high)[~side].any():
            return side

    about = " ".join(_labels(data))
    if _OF_AIR_OR_LAND.search(about) and not _OF_THE_SEA.search(about):
        return np.zeros_like(marked)
    if marks_land is not None:
        return marked if marks_land else ~marked
    if marked.any() and not marked.all():
        warnings.warn(
            f"{mask.name} is not applied, since it does not say what it marks; "
            "rename it land_mask if 1 is land, or sea_mask if 1 is sea",
            stacklevel=5,
        )
    return np.zeros_like(marked)


def _marked(mask: xr.DataArray, marks: np.ndarray) -> tuple[np.ndarray, bool | None]:
    """The cells that a mask marks, and whether those are land, if it says."""
    meanings = str(mask.attrs.get("flag_meanings", "")).lower().split()
    for key, test in (("flag_masks", np.bitwise_and), ("flag_values", np.equal)):
        flags = np.atleast_1d(mask.attrs.get(key, []))
        if "land" in meanings and len(flags) == len(meanings):
            return test(marks.astype(int), int(flags[meanings.index("land")])).astype(bool), True

    marked = marks > (50 if mask.attrs.get("units") in ("%", "percent") else 0.5)
    notes = " ".join(map(str, mask.attrs.values())).lower()
    stated = re.findall(r"\b([01]) ?(?:=|:|for|is|over) ?land\b", notes)
    stated += re.findall(r"\bland ?= ?([01])\b", notes)
    if stated:
        return marked, stated[0] == "1"
    name, standard_name, _ = _labels(mask)
    for label in (standard_name, name):
        if _MARKS_LAND.search(label) or _MARKS_SEA.search(label):
            return marked, bool(_MARKS_LAND.search(label))
    return marked, None


def _labels(variable: xr.DataArray) -> list[str]:
    """A variable's name, standard name and long name, as plain words."""
    labels = (variable.name, variable.attrs.get("standard_name", ""), variable.attrs.get("long_name", ""))
    return [re.sub(r"[_-]", " ", str(label).lower()) for label in labels]
