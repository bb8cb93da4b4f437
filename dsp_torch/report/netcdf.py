"""Estimates as CF NetCDF: on the nodes, and as a raster that a GIS opens."""

import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dsp_torch._checks import on_host
from dsp_torch.data.field import Field
from dsp_torch.data.times.order import as_moments, step_times
from dsp_torch.storage.atomic import replacing

_AXES = {
    "longitude": {"standard_name": "longitude", "units": "degrees_east"},
    "latitude": {"standard_name": "latitude", "units": "degrees_north"},
}
_PLANE = {axis: {"standard_name": f"projection_{axis}_coordinate", "axis": axis.upper()} for axis in "xy"}
_WGS_84 = {
    "grid_mapping_name": "latitude_longitude",
    "semi_major_axis": 6378137.0,
    "inverse_flattening": 298.257223563,
    "crs_wkt": 'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
    'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433],AUTHORITY["EPSG","4326"]]',
}
_MOST_PIXELS, _TILE, _TILE_STEPS = 10**8, 16, 64


def write_netcdf(
    path: str | PathLike,
    field: Field,
    estimate: Any,
    std: Any = None,
    *,
    chance: Any = None,
    limit: float | None = None,
    below: bool = False,
) -> None:
    """Write CF NetCDF: on the field's grid if it has one, and otherwise as a time series for each node.

    The nodes' ids are in `node_id`. Times that are neither dates nor numbers are in `time_label`.

    Args:
        path: The file.
        field: It gives the times and their calendar, the places and the units.
        estimate: `[T, N]`, for the rows of `field.time`. Fewer rows are taken to be its last ones.
        std: The standard deviation of the estimate, in the same shape.
        chance: That of the field being above the `limit`, or with `below` under it, in the same shape.
    """
    dataset = _dataset(field, estimate, std, chance, limit, below)
    with _draft(path) as draft:
        dataset.to_netcdf(
            draft, encoding={name: {"zlib": True, "complevel": 1} for name in dataset if name != "crs"}
        )


def write_raster(path: Path, field: Field, estimate: Any, std: Any = None, **limit: Any) -> None:
    """Write a log's cells as time × latitude × longitude. Arguments as for `write_netcdf`.

    Only the tiles that hold a node are stored, so a thin track through a wide box stays small.
    Any other field has no raster, and an earlier one is removed.
    """
    import netCDF4

    path.unlink(missing_ok=True)
    if field.cell_size is None or field.graph.pos is None:
        return
    cell = np.floor(field.graph.pos / field.cell_size).astype(int)
    first = cell.min(axis=0)
    cell -= first
    width, height = np.maximum(cell.max(axis=0) + 1, 2).tolist()  # A GIS takes the cell's size from two.
    if width * height > _MOST_PIXELS:
        warnings.warn(
            f"{path.name} is left out, since it would have {height:,} by {width:,} cells; "
            "give a larger --cell, or a smaller --region",
            stacklevel=2,
        )
        return
    by_node = _dataset(field, estimate, std, **limit)
    frame, geographic = by_node.drop_dims("node"), field.graph.geographic
    frame.attrs.pop("featureType", None)
    axes = _AXES if geographic else _PLANE
    for axis, start, count, size in zip(axes, first, (width, height), field.cell_size, strict=True):
        frame.coords[axis] = axis, (start + np.arange(count) + 0.5) * size, axes[axis], {"_FillValue": None}
    if geographic:
        frame["crs"] = (), np.int32(0), _WGS_84
    steps, dims = frame.sizes["time"], ("time", *reversed(axes))
    chunk = min(steps, _TILE_STEPS), min(height, _TILE), min(width, _TILE)
    tiles = pd.DataFrame(cell // _TILE * _TILE).groupby([0, 1]).indices
    with _draft(path) as draft:
        frame.to_netcdf(draft)
        with netCDF4.Dataset(draft, "a") as file:
            for name, values in by_node.items():
                stored = file.createVariable(
                    str(name), values.dtype, dims, "zlib", complevel=1, chunksizes=chunk, fill_value=np.nan
                )
                stored.setncatts(values.attrs | ({"grid_mapping": "crs"} if geographic else {}))
                for nodes in tiles.values():
                    column, row = cell[nodes].T
                    left, bottom = column.min(), row.min()
                    tile = np.full((steps, np.ptp(row) + 1, np.ptp(column) + 1), np.nan, values.dtype)
                    tile[:, row - bottom, column - left] = values.values[:, nodes]
                    stored[:, bottom : row.max() + 1, left : column.max() + 1] = tile


def _dataset(
    field: Field, estimate: Any, std: Any, chance: Any = None, limit: float | None = None, below: bool = False
) -> Any:
    import xarray as xr  # It is slow to load.

    from dsp_torch.data.labelled import in_place

    if (chance is None) != (limit is None):
        raise ValueError("chance and limit go together; give both")
    given = {"std": std, "chance": chance}
    maps = {"estimate": np.asarray(on_host(estimate))} | {
        name: np.asarray(on_host(x)) for name, x in given.items() if x is not None
    }
    shape, rows = maps["estimate"].shape, len(field.x)
    if len(shape) != 2 or not 0 < shape[0] <= rows or shape[1] != field.graph.num_nodes:
        raise ValueError(f"estimate must have shape {list(field.x.shape)}, as the field, got {list(shape)}")
    for name, values in maps.items():
        if values.shape != shape:
            raise ValueError(f"{name} must have the estimate's shape {list(shape)}, got {list(values.shape)}")

    subject, units = field.name or "the field", {"units": field.units} if field.units else {}
    side = "below" if below else "above"
    attributes: dict[str, dict[str, Any]] = {
        "estimate": {"long_name": f"estimate of {subject}"} | units,
        "std": {"long_name": f"standard deviation of the estimate of {subject}"} | units,
        "chance": {
            "long_name": f"probability that {subject} is {side} the limit",
            "units": "1",
            "limit": limit,
        },
    }
    dataset = xr.Dataset(attrs={"Conventions": "CF-1.8", "source": "dsp-torch"})
    for name, values in maps.items():
        placed = in_place(values.astype(np.result_type(values.dtype, np.float32)), ("time",), field)
        # A scalar time left from the source would clash with the axis.
        dataset[name] = placed.drop_vars("time", errors="ignore").drop_encoding()
        dataset[name].attrs = attributes[name]
    if std is not None:
        dataset["estimate"].attrs["ancillary_variables"] = "std"

    dataset.coords.update(_time_coordinates(field, slice(rows - shape[0], None)))
    if "node" in dataset.dims:
        # In CF, the variable that is named after a dimension must hold numbers.
        names = np.array([str(name) for name in field.graph.node_id.tolist()])
        dataset.coords["node"] = "node", np.arange(len(names)), {"long_name": "node index"}
        dataset.coords["node_id"] = "node", names, {"long_name": "node id"}
        if "axis" in dataset["time"].attrs:  # A CF time series has dates.
            dataset["node_id"].attrs["cf_role"] = "timeseries_id"
            dataset.attrs["featureType"] = "timeSeries"
    known = _AXES | {"lon": _AXES["longitude"], "lat": _AXES["latitude"]}
    for axis, coordinate in dataset.coords.items():
        coordinate.attrs.pop("bounds", None)  # The variable that it names is not copied.
        coordinate.attrs = known.get(str(axis), {}) | coordinate.attrs
        coordinate.encoding = {"_FillValue": None} | _stored_type(coordinate.values)
    if all(
        any(dataset[dim].attrs.get("units") == axis["units"] for dim in dataset.dims)
        for axis in _AXES.values()
    ):
        dataset["crs"] = (), np.int32(0), _WGS_84
        for name in maps:
            dataset[name].attrs["grid_mapping"] = "crs"
    return dataset


@contextmanager
def _draft(path: str | PathLike) -> Iterator[Path]:
    """A file that then replaces `path`. The NetCDF library writes only to a path of its own."""
    with replacing(path) as file, tempfile.TemporaryDirectory() as folder:
        yield (draft := Path(folder) / "estimate.nc")
        with draft.open("rb") as written:
            shutil.copyfileobj(written, file)


def _time_coordinates(field: Field, steps: slice) -> dict[str, Any]:
    dated = {"standard_name": "time", "axis": "T"}
    if (elapsed := field.elapsed) is not None:
        counted = {"units": "seconds since 1970-01-01", "calendar": field.calendar}
        return {"time": ("time", elapsed[steps] / np.timedelta64(1, "s"), dated | counted)}
    time = step_times(field)[steps]
    if (moments := as_moments(time)) is None:
        return {
            "time": ("time", np.arange(len(field.x))[steps], {"long_name": "step"}),
            "time_label": ("time", time.astype(str), {"long_name": "time"}),
        }
    return {"time": ("time", moments, dated if moments.dtype.kind == "M" else {"long_name": "time"})}


def _stored_type(values: np.ndarray) -> dict[str, str]:
    """CF 1.8 has no unsigned integers, and none of 64 bits, which xarray would also use for dates."""
    if values.dtype.kind not in "iumM":
        return {}
    small = values.dtype.kind in "iu" and (values.astype(np.int32) == values).all()
    return {"dtype": "int32" if small else "float64"}
