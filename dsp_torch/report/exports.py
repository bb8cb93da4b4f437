"""Routes and estimates in the formats of other programs: GeoJSON, GPX and CF NetCDF."""

import json
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from dsp_torch.data.field import Field
from dsp_torch.data.times.order import as_moments
from dsp_torch.graph import Graph
from dsp_torch.storage.atomic import replacing

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_MOST_DEGREES = (540, 90)  # A map in one piece may start at 180° and run once round the world.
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


class _Leg(NamedTuple):
    """What one sensor drives after one step. Points are (longitude, latitude)."""

    sensor: int
    step: int
    time: str | None
    names: list[str]
    points: list[list[float]]


def write_geojson(
    path: str | PathLike,
    graph: Graph,
    routes: Any,
    time: Any = None,
    vehicles: Mapping[int, str] | None = None,
) -> None:
    """Write a feature for each sensor and step: a line, or a point if the sensor stays.

    Its properties are `sensor`, `step`, `time` and `vehicle` if given, and the ids of its `nodes` as text.

    Args:
        path: The file.
        graph: Its `pos` must be longitude and latitude, within ±540 and ±90 degrees.
        routes: `[T, K, L]`, the nodes that each sensor drives after each step, starting with the one
            where it stands, padded with −1.
        time: A label for each step, `[T]`.
        vehicles: The name of each sensor that has one, by its number.
    """
    vehicles = vehicles or {}
    features = [
        {
            "type": "Feature",
            "geometry": _geometry(leg.points),
            "properties": {"sensor": leg.sensor, "step": leg.step, "nodes": leg.names}
            | ({} if leg.time is None else {"time": leg.time})
            | ({"vehicle": str(vehicles[leg.sensor])} if leg.sensor in vehicles else {}),
        }
        for leg in _legs("GeoJSON", graph, routes, time)
    ]
    with replacing(path) as file:
        file.write(json.dumps({"type": "FeatureCollection", "features": features}).encode())


def write_gpx(
    path: str | PathLike,
    graph: Graph,
    routes: Any,
    time: Any = None,
    vehicles: Mapping[int, str] | None = None,
) -> None:
    """Write a GPX 1.1 route for each sensor, through all its steps. Arguments as for `write_geojson`.

    A point's name is the node's id, and its description is the step that leads there.
    """
    root = ElementTree.Element(
        "gpx", version="1.1", creator="dsp-torch", xmlns="http://www.topografix.com/GPX/1/1"
    )
    sensor, last = None, None
    for leg in _legs("GPX", graph, routes, time):
        if leg.sensor != sensor:
            sensor, last, route = leg.sensor, None, ElementTree.SubElement(root, "rte")
            vehicle = f" ({vehicles[sensor]})" if vehicles and sensor in vehicles else ""
            _add_text(route, "name", f"sensor {sensor}{vehicle}")
        for name, (longitude, latitude) in zip(leg.names, leg.points, strict=True):
            if name != last:  # A step starts where the one before ended.
                east = -180 if longitude == 180 else longitude  # GPX leaves out +180.
                point = ElementTree.SubElement(route, "rtept", lat=f"{latitude:.7f}", lon=f"{east:.7f}")
                _add_text(point, "name", name)
                _add_text(point, "desc", f"step {leg.step}" + (f", {leg.time}" if leg.time else ""))
            last = name
    ElementTree.indent(root)
    with replacing(path) as file:
        file.write(ElementTree.tostring(root, "utf-8", xml_declaration=True))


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
    maps = {"estimate": _array(estimate)} | {name: _array(x) for name, x in given.items() if x is not None}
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
    numbers = np.arange(len(field.x))[steps]
    time = numbers if field.time is None else field.time[steps]
    if (moments := as_moments(time)) is None:
        return {
            "time": ("time", numbers, {"long_name": "step"}),
            "time_label": ("time", time.astype(str), {"long_name": "time"}),
        }
    return {"time": ("time", moments, dated if moments.dtype.kind == "M" else {"long_name": "time"})}


def _stored_type(values: np.ndarray) -> dict[str, str]:
    """CF 1.8 has no unsigned integers, and none of 64 bits, which xarray would also use for dates."""
    if values.dtype.kind not in "iumM":
        return {}
    small = values.dtype.kind in "iu" and (values.astype(np.int32) == values).all()
    return {"dtype": "int32" if small else "float64"}


def _array(values: Any) -> np.ndarray:
    return values.numpy(force=True) if hasattr(values, "numpy") else np.asarray(values)


def _legs(kind: str, graph: Graph, routes: Any, time: Any) -> Iterator[_Leg]:
    """Each sensor's steps in turn."""
    if graph.pos is None or not graph.geographic:
        raise ValueError(f"{kind} needs longitudes and latitudes, but the graph is not geographic")
    routes = _array(routes)
    if routes.ndim != 3 or routes.dtype.kind not in "iu":
        raise ValueError(
            f"routes must be node indices [steps, sensors, nodes], got {routes.dtype} {list(routes.shape)}"
        )
    if (unknown := (routes < -1) | (routes >= graph.num_nodes)).any():
        raise ValueError(f"routes holds {routes[unknown][0]}, but the nodes are 0 to {graph.num_nodes - 1}")
    labels = None if time is None else _array(time)
    if labels is not None and labels.shape != routes.shape[:1]:
        raise ValueError(f"time has shape {list(labels.shape)}, but routes has {len(routes)} steps")
    if labels is not None and labels.dtype.kind == "M":
        whole = (labels == labels.astype("datetime64[s]")).all()
        labels = labels.astype("datetime64[s]" if whole else "datetime64[ms]")

    pos = graph.pos[:, :2].copy()
    used = np.unique(routes[routes >= 0])
    if len(lost := used[~np.isfinite(pos[used]).all(axis=1)]):
        raise ValueError(f"node {graph.node_id[lost].tolist()[0]!r} is on a route, but has no coordinates")
    if len(outside := used[(np.abs(pos[used]) > _MOST_DEGREES).any(axis=1)]):
        longitude, latitude = pos[outside[0]]
        raise ValueError(
            f"node {graph.node_id[outside].tolist()[0]!r} is at longitude {longitude:g} and latitude "
            f"{latitude:g}, which is not on Earth; give the coordinates in degrees, with the longitude first"
        )
    pos[:, 0] -= 360 * np.round(pos[:, 0] / 360)  # Both formats want −180 to 180.
    for sensor, step in np.ndindex(routes.shape[1], len(routes)):
        nodes = routes[step, sensor]
        nodes = nodes[nodes >= 0]
        if len(nodes):
            nodes = nodes[np.r_[True, nodes[1:] != nodes[:-1]]]
            names = [str(name) for name in graph.node_id[nodes].tolist()]
            label = None if labels is None else str(labels[step])
            yield _Leg(sensor, step, label, names, pos[nodes].round(7).tolist())


def _geometry(points: list[list[float]]) -> dict[str, Any]:
    """A line is cut at the antimeridian, or a map would draw it round the world."""
    if len(points) == 1:
        return {"type": "Point", "coordinates": points[0]}
    lines = [points[:1]]
    for (x0, y0), (x1, y1) in pairwise(points):
        if abs(x1 - x0) > 180:
            edge, span = (180.0 if x0 > 0 else -180.0), 360 - abs(x1 - x0)
            y = y0 + (y1 - y0) * abs(edge - x0) / span if span else y0
            lines[-1].append([edge, y])
            lines.append([[-edge, y]])
        lines[-1].append([x1, y1])
    if lines[1:]:
        return {"type": "MultiLineString", "coordinates": lines}
    return {"type": "LineString", "coordinates": points}


def _add_text(parent: ElementTree.Element, tag: str, text: str) -> None:
    ElementTree.SubElement(parent, tag).text = _NOT_XML.sub("\ufffd", text)
