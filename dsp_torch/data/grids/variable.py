"""A variable of an xarray data set, in memory or on disk, as snapshots or readings."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dsp_torch._wording import listed
from dsp_torch.data.checks.fills import Missing, without_fills
from dsp_torch.data.checks.ranges import parse_range
from dsp_torch.data.field import Field
from dsp_torch.data.grids import coordinates
from dsp_torch.data.grids.decoding import decoded
from dsp_torch.data.grids.filters import filters_of
from dsp_torch.data.grids.fixed_places import load_snapshots
from dsp_torch.data.grids.masks import is_mask
from dsp_torch.data.grids.time_axis import find_clock
from dsp_torch.data.grids.track import observations, without_ragged_arrays
from dsp_torch.data.nodes.subsets import drop_empty_nodes
from dsp_torch.data.pipeline.binning import to_field
from dsp_torch.data.pipeline.join import stacked_fields
from dsp_torch.data.pipeline.observations import Observations, stacked
from dsp_torch.data.pipeline.wanted import PLAIN, Wanted

_ROLES = ("time", "node", "value", "vehicle", "longitude", "latitude", "x", "y")


class _Options(NamedTuple):
    name: str | None
    columns: dict[str, str]
    missing: Missing
    region: Sequence[float] | None
    period: Sequence[str | int] | None
    has_graph: bool
    select: Mapping[str, Any]


def parse_dataset(
    dataset: xr.Dataset,
    name: str | None = None,
    *,
    variable: str | None = None,
    wanted: Wanted = PLAIN,
    columns: Mapping[str, Any] | None = None,
    select: Mapping[str, Any] | None = None,
    missing: Missing = (),
    region: Sequence[float] | None = None,
    period: Sequence[str | int] | None = None,
    has_graph: bool = False,
) -> Field | Observations:
    """Snapshots without edges, or readings that have their own times and places.

    Of snapshots, only those in the `region` and `period` are loaded, since the whole may not fit in memory.
    """
    roles = _roles(dataset, columns)
    variable = roles.get("value", variable)
    dataset = coordinates.select_levels(without_ragged_arrays(decoded(dataset)), select or {})
    read = partial(_read, options=_Options(name, roles, missing, region, period, has_graph, select or {}))
    return (read(dataset, variable) if wanted.is_plain else _several(dataset, variable, wanted, read))[0]


def covariate_field(dataset: xr.Dataset, variable: str, missing: Missing) -> Field:
    """A variable as a field without edges. One without a time dimension is a snapshot without a time."""
    data = dataset[variable].variable
    if data.ndim == 1 and "time" in str(data.dims[0]).casefold():  # It holds for all places.
        dataset = xr.Dataset({variable: data.set_dims((*data.dims, "node"))}, dataset[variable].coords)
        data = dataset[variable].variable
    axes = coordinates.find_axes(decoded(dataset), variable, {})
    lone = axes is None and data.ndim == 1
    if not lone and not (axes and set(data.dims) <= set(axes.dims)):
        return _as_snapshots(dataset, variable, missing)
    timed = dataset.drop_dims("time", errors="ignore").drop_vars(["time", variable], errors="ignore")
    timed = timed.assign({variable: data.set_dims(("time", *data.dims))}).assign_coords(time=[0])
    return replace(_as_snapshots(timed, variable, missing), time=None)


def _as_snapshots(dataset: xr.Dataset, variable: str, missing: Missing) -> Field:
    found = parse_dataset(dataset, variable=variable, missing=missing)
    return found if isinstance(found, Field) else drop_empty_nodes(to_field(found, variable))


def _several(
    dataset: xr.Dataset,
    variable: str | None,
    wanted: Wanted,
    read: Callable[[xr.Dataset, str | None], tuple[Any, xr.DataArray]],
) -> tuple[Field | Observations, xr.DataArray]:
    """The wanted variables and covariates that the data set has, stacked, and the first of them as it was."""
    parts = {}
    for number, name in enumerate(wanted.variables):
        if name in dataset.variables:
            parts[number] = read(dataset, name)
    if not wanted.variables:
        parts[0] = read(
            dataset.drop_vars([name for name in wanted.covariates if name in dataset.data_vars]), variable
        )
    if not parts:
        raise ValueError(f"--variable must be among {listed(list(dataset))}, got {listed(wanted.variables)}")
    found, first = next(iter(parts.values()))
    for number, name in enumerate(wanted.covariates, len(wanted.variables) or 1):
        if name in dataset.variables:
            values = dataset[name].variable
            if set(values.dims) < set(first.dims):  # Such as a height, which has no time.
                shared = {dim: size for dim, size in first.sizes.items() if dim in dataset.dims}
                values = values.astype(np.float32 if values.dtype == bool else values.dtype).set_dims(shared)
            copy = f"{name} (covariate)"  # The original may be a coordinate.
            parts[number] = read(dataset.assign({copy: values}), copy)
    if len({isinstance(part, Field) for part, _ in parts.values()}) > 1:
        raise ValueError(f"some of {listed(wanted.names)} have fixed places and others move; read one kind")
    if isinstance(found, Field):
        return stacked_fields({number: part for number, (part, _) in parts.items()}, wanted.names), first
    return stacked({n: (part, _units(data)) for n, (part, data) in parts.items()}, wanted.names), first


def _read(
    dataset: xr.Dataset, variable: str | None, options: _Options
) -> tuple[Field | Observations, xr.DataArray]:
    """One variable as snapshots or as a list of readings, and as the data set holds it."""
    name, columns, missing, region, period, has_graph, select = options
    axes = coordinates.find_axes(dataset, variable, columns)
    # A graph's nodes may be the levels of one station, such as its depths.
    one_place = not has_graph or all(values.ndim < 2 for values in dataset.data_vars.values())
    if axes is None and one_place and "node" not in columns:
        dataset = coordinates.with_station_dimension(dataset)
        axes = coordinates.find_axes(dataset, variable, columns)
    space = dataset[columns["node"]].dims if "node" in columns else axes.dims if axes else ()
    if axes and not set(axes.dims) <= set(space):
        axes = None  # They are not these nodes' coordinates.
    data = _variable(dataset, variable, space, axes, columns)
    if axes is None and region is not None:
        raise ValueError(
            f"{data.name} has no latitude and longitude, nor x and y, for its nodes; "
            "name them with --columns longitude=NAME latitude=NAME, or give it a graph"
        )
    name = name or str(data.name)
    clock = dataset[columns["time"]] if "time" in columns else find_clock(dataset, data, space)
    if not clock.ndim or not {*clock.dims, *space} <= set(data.dims):
        raise ValueError(f"--columns: {data.name} lies along {list(data.dims)}, not along {clock.name}")

    filters = filters_of(dataset, data, select)
    # The levels that a range keeps are averaged.
    ranged = {dim for key, entry in select.items() if parse_range(entry) for dim in dataset[key].dims}
    if clock.ndim > 1 or clock.dims[0] in space:
        readings = observations(dataset, data, clock, axes, columns, name, filters, ranged)
        readings.rows["value"] = without_fills(readings.rows[["value"]].to_numpy(), missing, name)
        readings.rows.attrs["name"] = data.name or ""
        return replace(readings, units=_units(data)), data
    space, ids = space or _node_dimension(data, clock.dims[0]), columns.get("node")
    field = load_snapshots(
        dataset, data, clock, space, axes, ids, name, missing, region, period, filters, ranged
    )
    return field, data


def _units(data: xr.DataArray) -> str:
    return str(data.attrs.get("units", ""))


def _roles(dataset: xr.Dataset, columns: Mapping[str, Any] | None) -> dict[str, str]:
    roles = {}
    for role, given in dict(columns or {}).items():
        names = list(given) if isinstance(given, list | tuple) else [given]
        if role not in _ROLES or len(names) != 1:
            raise ValueError(f"--columns: give one name for any of {', '.join(_ROLES)}, got {role}={given}")
        coordinates.named(dataset, f"--columns {role}", names[0])
        roles[role] = names[0]
    return roles


def _variable(
    dataset: xr.Dataset,
    variable: str | None,
    space: tuple[Hashable, ...],
    axes: coordinates.Axes | None,
    columns: Mapping[str, str],
) -> xr.DataArray:
    described = [values.attrs | values.encoding for values in dataset.variables.values()]
    others = {about.get("bounds") for about in described} | {axis.name for axis in (axes or ())[:2]}
    others |= {name for role, name in columns.items() if role != "value"}
    flags = {name for about in described for name in str(about.get("ancillary_variables")).split()}
    numbers = {
        str(name): values
        for name, values in dataset.data_vars.items()
        if set(space) <= set(values.dims) and values.dtype.kind in "fiu" and name not in others
    }
    fields = {name: values for name, values in numbers.items() if values.ndim > max(len(space), 1)}
    if space and (not fields or variable in numbers):  # Along a track, time and place are one dimension.
        fields = {name: values for name, values in numbers.items() if not _describes_rows(values)}
    if not fields:
        raise ValueError(
            "no variable varies over both time and place; "
            "if the places are not recognised, give --columns longitude=NAME latitude=NAME"
        )
    measured = [name for name, values in fields.items() if not is_mask(values) and name not in flags]
    choices = measured or list(fields)
    if variable is None and len(choices) == 1:
        return fields[choices[0]]
    if variable not in fields:
        got = "" if variable is None else f", got {variable!r}"
        raise ValueError(f"--variable must be one of {', '.join(choices)}{got}")
    return fields[variable]


def _describes_rows(values: xr.DataArray) -> bool:
    links = {"cf_role", "sample_dimension", "instance_dimension"}
    return bool(links & {*values.attrs}) or " since " in str(values.attrs.get("units"))


def _node_dimension(data: xr.DataArray, clock: Hashable) -> tuple[Hashable, ...]:
    others = [dim for dim in data.dims if dim != clock]
    return ("node" if "node" in others else max(others, key=lambda dim: data.sizes[dim]),)
