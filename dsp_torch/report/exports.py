"""Routes and estimates in the formats of other programs: GeoJSON, GPX and CF NetCDF."""

import json
import re
from collections.abc import Iterator, Mapping
from itertools import pairwise
from os import PathLike
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from dsp_torch._checks import on_host
from dsp_torch.graph import Graph
from dsp_torch.report.netcdf import write_netcdf
from dsp_torch.storage.atomic import replacing

__all__ = ["write_geojson", "write_gpx", "write_netcdf"]

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_MOST_DEGREES = (540, 90)  # A map in one piece may start at 180° and run once round the world.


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


def _legs(kind: str, graph: Graph, routes: Any, time: Any) -> Iterator[_Leg]:
    """Each sensor's steps in turn."""
    if graph.pos is None or not graph.geographic:
        raise ValueError(f"{kind} needs longitudes and latitudes, but the graph is not geographic")
    routes = np.asarray(on_host(routes))
    if routes.ndim != 3 or routes.dtype.kind not in "iu":
        raise ValueError(
            f"routes must be node indices [steps, sensors, nodes], got {routes.dtype} {list(routes.shape)}"
        )
    if (unknown := (routes < -1) | (routes >= graph.num_nodes)).any():
        raise ValueError(f"routes holds {routes[unknown][0]}, but the nodes are 0 to {graph.num_nodes - 1}")
    labels = None if time is None else np.asarray(on_host(time))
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
