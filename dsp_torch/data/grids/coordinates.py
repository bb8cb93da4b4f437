"""Where a NetCDF variable's values lie: its coordinates and levels, a region of them, and their names."""

import re
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dsp_torch._wording import listed
from dsp_torch.data.checks.ranges import parse_range
from dsp_torch.data.nodes.region import (
    EDGE_DEGREES,
    check_region,
    inside,
    within_latitudes,
    within_longitudes,
)
from dsp_torch.data.tables.row_selection import selected

MAX_AXIS = 50_000_000
"""The most entries of any dimension, and the most cells of a grid."""

_GEOGRAPHIC = {
    "longitude": r"(nav_)?lon|longitude|degrees?_?e(ast)?",
    "latitude": r"(nav_)?lat|latitude|degrees?_?n(orth)?",
}
_PLANAR = {"x": r"x|easting|projection_x_coordinate", "y": r"y|northing|projection_y_coordinate"}
_STATION_ID = re.compile(
    r"((station|site|node|sensor|platform)_?)?(id|name|code)|station|site", re.IGNORECASE
)


class Axes(NamedTuple):
    """The two coordinates of a data set's places, not yet loaded."""

    east: xr.DataArray
    north: xr.DataArray
    geographic: bool

    @property
    def dims(self) -> tuple[Hashable, ...]:
        return tuple(dict.fromkeys(self.north.dims + self.east.dims))

    @property
    def rectilinear(self) -> bool:
        return self.east.ndim == self.north.ndim == 1 and len(self.dims) == 2


def named(dataset: xr.Dataset, flag: str, name: Hashable) -> xr.DataArray:
    """The variable or dimension that the user names."""
    known = list(dict.fromkeys([*dataset.dims, *dataset.coords, *dataset.variables]))
    if name not in known:
        raise ValueError(f"{flag}: there is no dimension or variable {name!r}, only {listed(known)}")
    return dataset[name]


def labels(axis: xr.DataArray) -> np.ndarray:
    """The values in one row, with bytes as text."""
    values = axis.values.ravel()
    if values.dtype.kind not in "SO":
        return values
    text = (v.decode(errors="replace").strip() if isinstance(v, bytes) else v for v in values.tolist())
    return np.fromiter(text, dtype=object)


def find_axes(dataset: xr.Dataset, variable: str | None, columns: Mapping[str, str]) -> Axes | None:
    """The pair that `columns` names, else longitude and latitude, else x and y, else `None`."""
    dims = set(dataset[variable].dims if variable in dataset.data_vars else dataset.dims)
    found = {
        axis: dataset[columns[axis]] if axis in columns else _axis(dataset, pattern, dims, columns)
        for axis, pattern in (_GEOGRAPHIC | _PLANAR).items()
    }
    pairs = [pair for pair in (_GEOGRAPHIC, _PLANAR) if pair.keys() & columns] or [_GEOGRAPHIC, _PLANAR]
    for pair in pairs:
        east, north = (found[axis] for axis in pair)
        if east is not None and north is not None:
            if {east.dtype.kind, north.dtype.kind} - set("fiu") or len({*east.dims, *north.dims}) > 2:
                raise ValueError(f"{east.name} and {north.name} must be numbers along one or two dimensions")
            return Axes(east, north, pair is _GEOGRAPHIC)
    absent = [axis for axis in pairs[0] if found[axis] is None]
    if len(absent) == 1:
        raise ValueError(
            f"found no {absent[0]} among {listed(list(dataset.variables))}; give --columns {absent[0]}=NAME"
        )
    return None


def _axis(
    dataset: xr.Dataset, pattern: str, dims: set[Hashable], columns: Mapping[str, str]
) -> xr.DataArray | None:
    found = [
        (values.ndim, rank, values)
        for values in (dataset[name] for name in dict.fromkeys([*dataset.variables, *dataset.dims]))
        if values.dtype.kind in "fiu" and set(values.dims) <= dims and 1 <= values.ndim <= 2
        if values.name != columns.get("time")
        for rank, label in enumerate(
            [values.name, values.attrs.get("standard_name"), values.attrs.get("units")]
        )
        if re.fullmatch(pattern, str(label), re.IGNORECASE)
    ]
    # Cell bounds carry the same units, and one more dimension. So do a glider's rare fixes at the surface.
    return min(found, key=lambda one: one[:2])[2] if found else None


def with_station_dimension(dataset: xr.Dataset) -> xr.Dataset:
    """A file of one station, whose coordinates are single numbers, laid out like a file of several."""
    single = dataset[[name for name, values in dataset.variables.items() if not values.ndim]]
    single = single.reset_coords().expand_dims("station_")
    if any(_axis(single, pattern, {"station_"}, {}) is None for pattern in _GEOGRAPHIC.values()):
        return dataset
    return dataset.drop_vars(list(single)).expand_dims("station_").assign_coords(single.variables)


def crop(axes: Axes, region: Sequence[float] | None) -> dict[Hashable, np.ndarray]:
    """The indices along each dimension that the region reaches."""
    if region is not None:
        if not axes.geographic:
            raise ValueError("region needs longitudes and latitudes, but the places have x and y")
        check_region(region)
    if axes.rectilinear:  # Axis by axis, since a fine global grid has more cells than memory holds.
        east, north = axes.east.values.astype(float), axes.north.values.astype(float)
        columns = np.flatnonzero(within_longitudes(east, region))
        if axes.geographic:  # Some global grids repeat their first column at 360°.
            columns = columns[np.sort(np.unique(east[columns].round(5) % 360, return_index=True)[1])]
        picks = [np.flatnonzero(within_latitudes(north, region)), columns]
    else:
        pos = positions(axes, {})
        east, north = pos[..., 0], pos[..., 1]
        picks = [np.unique(index) for index in inside(pos, region).nonzero()]
        if len(picks) == 2 and len(picks[0]):  # Without holes, so that the cells stay side by side.
            picks = [np.arange(index[0], index[-1] + 1) for index in picks]
        elif region is None:
            picks = [np.arange(size) for size in east.shape]
    if not all(map(len, picks)):
        extent = [float(edge(axis)) for axis in (north, east) for edge in (np.nanmin, np.nanmax)]
        raise ValueError(
            f"region {region and list(region)} holds no place of the file, which covers {extent}"
        )
    return dict(zip(axes.dims, picks, strict=True))


def positions(axes: Axes, picks: dict[Hashable, np.ndarray]) -> np.ndarray:
    """The coordinates `[..., 2]` of the picked places."""
    sizes = {**axes.north.sizes, **axes.east.sizes} | {dim: len(index) for dim, index in picks.items()}
    if np.prod(list(sizes.values()), dtype=float) > MAX_AXIS:
        raise ValueError(
            f"{' × '.join(map(str, sizes.values()))} cells are more than the limit of {MAX_AXIS:,}"
        )
    parts = [axis.variable.compute().isel(picks, missing_dims="ignore") for axis in (axes.east, axes.north)]
    pos = np.stack([part.set_dims(sizes).values for part in parts], axis=-1, dtype=float)
    if axes.geographic:
        pos[(np.abs(pos) > [720, 90 + EDGE_DEGREES]).any(axis=-1)] = np.nan  # Undeclared fill values.
        pos[..., 1] = pos[..., 1].clip(-90, 90)
    return pos


def unbroken(east: np.ndarray) -> np.ndarray:
    """Longitudes that jump by 360° only across their widest gap, so that a map is in one piece."""
    ring = np.unique(east[np.isfinite(east)] % 360)
    gaps = np.diff(ring, prepend=ring[-1] - 360).round(3)
    west = (ring[gaps.argmax()] + 180) % 360 - 180
    return east - 360 * np.floor((east - west + EDGE_DEGREES) / 360)


def station_ids(dataset: xr.Dataset, dim: Hashable, given: str | None) -> np.ndarray | None:
    """The distinct ids that a data set gives the places along `dim`, if any."""
    along = [dataset[name] for name, values in dataset.variables.items() if values.dims == (dim,)]
    declared = [values for values in along if values.name == given] or [
        values for values in along if values.attrs.get("cf_role") == "timeseries_id"
    ]
    index = [values for values in along if values.name == dim]
    titled = [values for values in along if values.name != dim and _STATION_ID.fullmatch(str(values.name))]
    counts_rows = index and np.array_equal(index[0].values, np.arange(dataset.sizes[dim]))
    for values in declared + (titled + index if counts_rows else index + titled):
        ids = labels(values).tolist()
        if len(set(ids)) == len(ids) and ids != [""]:
            return np.fromiter(ids, dtype=object)
        if len(ids) > 1 and (values.name in (dim, given) or values.attrs.get("cf_role")):
            raise ValueError(
                f"{values.name} holds {Counter(ids).most_common(1)[0][0]!r} more than once; "
                "name other ids with --columns node=NAME"
            )
    return None


def select_levels(dataset: xr.Dataset, select: Mapping[str, Any]) -> xr.Dataset:
    """Keep these entries of each dimension, or variable along one. Unlabelled levels count from 0."""
    for name, wanted in select.items():
        axis = named(dataset, "--select", name)
        if axis.ndim > 1:  # It picks single values, which `filters_of` sees to.
            continue
        if (ends := parse_range(wanted)) is not None and axis.dtype.kind in "fiu":
            values = labels(axis)
            if not (kept := (ends[0] <= values) & (values <= ends[1])).any():
                low, high = np.nanmin(values), np.nanmax(values)
                raise ValueError(f"--select: {name} has nothing in that range, only {low:g} to {high:g}")
        else:
            kept = selected(pd.DataFrame({name: labels(axis).astype(str)}), {name: wanted})
        dataset = dataset.isel({dim: np.flatnonzero(kept) for dim in axis.dims})
    return dataset


def choose_one(data: xr.DataArray, dim: Hashable) -> ValueError:
    levels = labels(data[dim]).astype(str)
    return ValueError(
        f"{data.name} has {len(levels)} levels of {dim} ({listed(levels)}); choose one, as in "
        f'--select "{dim}={levels[0]}", or a range FIRST..LAST to average, '
        f"or if they are places give --columns node={dim} and a graph"
    )
