"""Gridded and station data in NetCDF files, such as HadISST and ERSST."""

import re
import warnings
from collections.abc import Hashable, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from dsp_torch.data._netcdf_time import read_dates, within
from dsp_torch.data.field import Field
from dsp_torch.data.sampling import sample_nodes
from dsp_torch.graph import Graph

_AXES = {"latitude": r"lat|latitude|degrees?_?n(orth)?", "longitude": r"lon|longitude|degrees?_?e(ast)?"}
_TEMPERATURE = re.compile(r"\bsst\b|temperature|celsius|kelvin|\bdeg(rees?)?_?[ck]\b", re.IGNORECASE)
_BELOW_ANY_TEMPERATURE = -460.0  # Absolute zero on the Fahrenheit scale.
_LEAST_FILL_VALUE = 1e29
_EDGE_DEGREES = 1e-4  # Coordinates stored in float32 miss a region's edge by their rounding.


def read_netcdf(
    path: str | Path,
    variable: str | None = None,
    region: Sequence[float] | None = None,
    period: Sequence[str | int] | None = None,
    nodes: int | None = None,
    neighbours: int = 6,
    seed: int = 0,
) -> Field:
    """Read one variable as a field on a nearest-neighbour graph.

    Places that never have a value (land, for a sea variable) are left out; other gaps are NaN.

    Args:
        path: A local file.
        variable: Needed only if several variables vary over time and place.
        region: South, north, west and east edges in degrees, all included. Longitudes may follow either
            convention; the region runs eastwards from its west edge, so 170 to −170 spans the date line.
        period: The first and last year, month or day, such as `("2016-01", "2020-12")`.
        nodes: Keep only this many places, drawn at random.
        neighbours: How many nearest places each one is joined to.
        seed: For that draw.
    """
    path = Path(path).expanduser()
    if not path.is_file():
        raise ValueError(f"{path}: no such file")
    try:
        with xr.open_dataset(path, engine="netcdf4", decode_times=False, decode_timedelta=False) as dataset:
            field = _read(dataset, path.name, variable, region, period, neighbours)
    except OSError as error:
        raise ValueError(f"{path} cannot be read as NetCDF: {error.strerror or error}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return field if nodes is None else sample_nodes(field, nodes, neighbours, seed)


def _read(
    dataset: xr.Dataset,
    name: str,
    variable: str | None,
    region: Sequence[float] | None,
    period: Sequence[str | int] | None,
    neighbours: int,
) -> Field:
    latitude, longitude = xr.broadcast(_axis(dataset, "latitude"), _axis(dataset, "longitude"))
    space = latitude.dims
    data = _variable(dataset, variable, space)
    clock = _time_dimension(data, space)
    data = data.squeeze([dim for dim in data.dims if dim not in (clock, *space)]).transpose(clock, *space)

    dates = read_dates(data[clock], name)
    time = data[clock].values if dates is None else dates
    steps = np.argsort(time, kind="stable")
    if period is not None:
        if dates is None:
            raise ValueError("period needs dates, but the time axis has none")
        steps = steps[within(dates[steps], period)]
        if not len(steps):
            raise ValueError(f"period {list(period)} is outside the file's {min(dates)} to {max(dates)}")

    north, east = latitude.values.astype(float), longitude.values.astype(float)
    inside = _inside(north, east, region)
    # Load only the box around the region: a global file can be larger than memory.
    box = tuple(slice(index.min(), index.max() + 1) for index in inside.nonzero())
    x = _valid_values(data[(steps, *box)].values[:, inside[box]], data, name)
    seen = ~np.isnan(x).all(axis=0)
    if not seen.any():
        raise ValueError(f"{data.name} has no values in this region and period")
    north, east = north[inside][seen], east[inside][seen]

    ids = [_place_name(*place) for place in zip(north, east, strict=True)]
    points = np.stack([_unbroken(east), north], axis=1)
    node_id = ids if len(set(ids)) == len(ids) else None
    graph = Graph.from_points(points, neighbours, geographic=True, node_id=node_id)
    return Field(
        x=x[:, seen], graph=graph, time=time[steps], name=name, units=str(data.attrs.get("units", ""))
    )


def _axis(dataset: xr.Dataset, axis: str) -> xr.DataArray:
    found = [
        dataset[name]
        for name, values in dataset.variables.items()
        for label in (name, values.attrs.get("standard_name"), values.attrs.get("units"))
        if re.fullmatch(_AXES[axis], str(label), re.IGNORECASE)
    ]
    if not found:
        raise ValueError(f"found no {axis} among {', '.join(map(str, dataset.variables))}")
    # Cell bounds carry the same units, and one more dimension.
    return min(found, key=lambda values: values.ndim)


def _variable(dataset: xr.Dataset, variable: str | None, space: tuple[Hashable, ...]) -> xr.DataArray:
    fields = [
        str(name)
        for name, values in dataset.data_vars.items()
        if set(space) < set(values.dims) and values.dtype.kind in "fiu" and not _is_bounds(dataset, name)
    ]
    if not fields:
        raise ValueError("no variable varies over both time and place")
    if variable is None and len(fields) == 1:
        return dataset[fields[0]]
    if variable not in fields:
        raise ValueError(f"variable must be one of {', '.join(fields)}, got {variable!r}")
    return dataset[variable]


def _is_bounds(dataset: xr.Dataset, name: Hashable) -> bool:
    return any(values.attrs.get("bounds") == name for values in dataset.variables.values())


def _time_dimension(data: xr.DataArray, space: tuple[Hashable, ...]) -> Hashable:
    others = [dim for dim in data.dims if dim not in space]
    timed = [dim for dim in others if "since" in str(data[dim].attrs.get("units")) or dim == "time"]
    clock = max(timed or others, key=lambda dim: data.sizes[dim])
    for dim in others:
        if dim != clock and data.sizes[dim] > 1:
            raise ValueError(f"{data.name} has {data.sizes[dim]} levels of {dim}; save one level to a file")
    return clock


def _inside(north: np.ndarray, east: np.ndarray, region: Sequence[float] | None) -> np.ndarray:
    located = np.isfinite(north) & np.isfinite(east)
    if region is None:
        return located
    if len(region) != 4 or not np.isfinite(region).all() or not -90 <= region[0] <= region[1] <= 90:
        raise ValueError(f"region must be [south, north, west, east] in degrees, got {list(region)}")
    bottom, top, left, right = np.add(region, _EDGE_DEGREES * np.array([-1, 1, -1, 1]))
    width = right - left if right > left else (right - left) % 360
    inside = (bottom <= north) & (north <= top) & ((east - left) % 360 <= width)
    if not inside.any():
        extent = [float(edge(axis[located])) for axis in (north, east) for edge in (np.min, np.max)]
        raise ValueError(f"region {list(region)} holds no place of the file, which covers {extent}")
    return inside


def _valid_values(values: np.ndarray, data: xr.DataArray, name: str) -> np.ndarray:
    """`values` with NaN wherever they are a marker rather than a measurement."""
    values = values.astype(np.result_type(values, np.float32))
    low, high = data.attrs.get("valid_range", (data.attrs.get("valid_min"), data.attrs.get("valid_max")))
    for limit, beyond in ((low, np.less), (high, np.greater)):
        if isinstance(limit, np.integer):  # An integer limit is in the packed values' own units.
            scale = data.encoding.get("scale_factor", 1)
            slack = (0.5 if beyond is np.greater else -0.5) * ("scale_factor" in data.encoding)
            limit = (float(limit) + slack) * scale + data.encoding.get("add_offset", 0)
        if isinstance(limit, float | np.floating):
            values[beyond(values, limit)] = np.nan

    markers = np.abs(values) >= _LEAST_FILL_VALUE
    labels = [data.name, *(data.attrs.get(key, "") for key in ("standard_name", "long_name", "units"))]
    if _TEMPERATURE.search(" ".join(map(str, labels))):
        markers |= values < _BELOW_ANY_TEMPERATURE  # HadISST writes −1000 for sea ice and does not say so.
    if markers.any():
        warnings.warn(
            f"{name}: {markers.sum()} impossible values such as {values[markers][0]:g} are read as gaps",
            stacklevel=4,
        )
    return np.where(markers, np.nan, values)


def _unbroken(east: np.ndarray) -> np.ndarray:
    """Longitudes that jump by 360° only across their widest gap, so that a map is in one piece."""
    ring = np.unique(east % 360)
    gaps = np.diff(ring, prepend=ring[-1] - 360).round(3)
    west = (ring[gaps.argmax()] + 180) % 360 - 180
    return east - 360 * np.floor((east - west + _EDGE_DEGREES) / 360)


def _place_name(north: float, east: float) -> str:
    east = (east + 180) % 360 - 180
    return f"{abs(north):g}{'S' if north < 0 else 'N'} {abs(east):g}{'W' if east < 0 else 'E'}"
