"""A variable whose readings have their own times and places, such as a glider's, as a list of readings."""

import re
from collections.abc import Hashable, Mapping, Sequence, Set

import numpy as np
import pandas as pd
import xarray as xr

from dsp_torch.data.grids import coordinates
from dsp_torch.data.grids.filters import Filter
from dsp_torch.data.grids.masks import blank_markers
from dsp_torch.data.grids.time_axis import read_times
from dsp_torch.data.pipeline.observations import POSITION, Observations
from dsp_torch.data.times.order import as_moments

_LEVEL = re.compile(r"depth|z|level|pres|sea_water_pressure|height", re.IGNORECASE)
_ROLES = {"node": "timeseries_id", "vehicle": "trajectory_id"}


def without_ragged_arrays(dataset: xr.Dataset) -> xr.Dataset:
    """Repeat what a CF ragged array holds once for each station or track, for each of its readings."""
    for name in list(dataset.variables):
        link = dataset[name]
        if (rows := link.attrs.get("sample_dimension")) in dataset.dims:
            counts = link.fillna(0).values.astype(int)
            if counts.sum() != dataset.sizes[rows]:
                raise ValueError(f"{name} counts {counts.sum():,} readings of {dataset.sizes[rows]:,}")
            owner = xr.Variable(rows, np.repeat(np.arange(link.size), counts))
            dataset = dataset.isel({link.dims[0]: owner})
        elif (owners := link.attrs.get("instance_dimension")) in dataset.dims:
            if not link.isin(np.arange(dataset.sizes[owners])).all():
                raise ValueError(f"{name} points to a {owners} that the file does not have")
            dataset = dataset.isel({owners: link.variable.astype(int)})
    return dataset


def _level(dataset: xr.Dataset, data: xr.DataArray) -> xr.DataArray | None:
    """The depth or pressure at which the values were taken, unless they are that depth."""
    found = [
        dataset[name]
        for name, values in dataset.variables.items()
        if any(_LEVEL.fullmatch(str(label)) for label in (name, values.attrs.get("standard_name")))
        if values.dtype.kind in "fiu" and values.ndim and set(values.dims) <= set(data.dims)
    ]
    return found[0] if found and all(values.name != data.name for values in found) else None


def observations(
    dataset: xr.Dataset,
    data: xr.DataArray,
    clock: xr.DataArray,
    axes: coordinates.Axes | None,
    columns: Mapping[str, str],
    name: str,
    filters: Sequence[Filter],
    averaged: Set[Hashable],
) -> Observations:
    """A row for each value. The rows are a log unless the data set or `columns` names their stations."""
    parts = dict(zip(POSITION, axes[:2], strict=True)) if axes else {}
    for role, cf_role in _ROLES.items():
        declared = (n for n, values in dataset.variables.items() if values.attrs.get("cf_role") == cf_role)
        found = columns.get(role, next(declared, None))
        if found and dataset[found].ndim and set(dataset[found].dims) <= set(data.dims):
            parts[role] = dataset[found]
    for dim, size in data.sizes.items():
        if (
            size > 1
            and dim not in averaged
            and not any(dim in part.dims for part in (clock, *parts.values()))
        ):
            raise ValueError(
                f"a track, with a position for each time, but {coordinates.choose_one(data, dim)}"
            )
    if data.size > coordinates.MAX_AXIS:
        raise ValueError(
            f"{data.size:,} readings are more than the limit of {coordinates.MAX_AXIS:,}; use --select"
        )

    def column(part: xr.DataArray, values: np.ndarray) -> np.ndarray:
        return xr.Variable(part.dims, values.reshape(part.shape)).set_dims(dict(data.sizes)).values.ravel()

    timed, _, stamps = read_times(clock, name)
    time = as_moments(stamps)
    if time is None:
        raise ValueError(f"{clock.name} holds no ordinary dates or numbers; give --columns time=NAME")
    value = data.values.astype(float).ravel()
    for one in filters:
        one.blank(value, one.values.values.ravel(), name)
    blank_markers(value, data, name)
    if (level := _level(dataset, data)) is not None:
        parts["level"] = level
    rows = pd.DataFrame({role: column(part, coordinates.labels(part)) for role, part in parts.items()})
    rows = rows.assign(value=value, time=column(clock, time[np.maximum(timed.cumsum() - 1, 0)]))
    rows.attrs["level"] = "" if level is None else str(level.name)
    readings = Observations(rows, axes is not None and axes.geographic)
    return readings.without(~column(clock, timed), "with no time")
