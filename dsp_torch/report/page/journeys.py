"""The vehicles and their routes, as `routes.js` unpacks them."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from dsp_torch._checks import on_host
from dsp_torch.graph import Graph
from dsp_torch.graph.points import distances_between
from dsp_torch.report.colours import sensor_palette
from dsp_torch.report.page.contents import check_range, packed, time_labels

_DETOUR = 0.9, 2.0  # The usual length of a street in metres, over the straight line between its ends.


def checked_routes(routes: Any, graph: Graph, steps: int) -> np.ndarray | None:
    if routes is None:
        return None
    routes = np.asarray(routes)
    if routes.ndim != 3 or len(routes) < steps:
        raise ValueError(f"routes must have shape [{steps}, sensors, nodes], got {list(routes.shape)}")
    check_range("the routes' nodes", routes, -1, graph.num_nodes - 1)
    return routes.astype(int)


def journeys(
    routes: np.ndarray, graph: Graph, shown: np.ndarray, names: Mapping[int, str] | None, due: Any, zone: str
) -> dict[str, Any]:
    """The routes after each step shown, and then those that are planned for later."""
    ahead, sensors = len(routes) - int(shown[-1]), routes.shape[1]
    routes = np.concatenate([routes[shown[:-1]], routes[shown[-1] :]])
    distances, units = _distances(routes, graph)
    return {
        "names": [_name((names or {}).get(sensor), sensor) for sensor in range(sensors)],
        "colours": sensor_palette(sensors),
        "length": routes.shape[2],
        "nodes": packed(routes, "<i4"),
        "distances": packed(distances, "<f4"),
        "units": units,
        "due": [""] * ahead if due is None else _due_labels(due, ahead, zone),
    }


def _name(given: Any, sensor: int) -> str:
    """A vehicle that is called 2 must not be taken for sensor 2."""
    return f"Sensor {sensor}" if given is None else f"Vehicle {given}" if str(given).isdigit() else str(given)


def _due_labels(due: Any, count: int, zone: str) -> list[str]:
    time = np.atleast_1d(on_host(due))
    if time.shape != (count,):
        raise ValueError(f"due must have shape [{count}], got {list(time.shape)}")
    if time.dtype.kind in "UO" and all("T" in str(each) or ":" in str(each) for each in time):
        with suppress(ValueError):  # Other text stays as it is.
            time = time.astype("M8[ms]")
    return time_labels(time, zone)


def _distances(routes: np.ndarray, graph: Graph) -> tuple[np.ndarray, str]:
    """The length of each route along its edges, or NaN if it leaves them, and the units if they are known."""
    start, end = routes[..., :-1], routes[..., 1:]
    moved = (start >= 0) & (end >= 0) & (start != end)
    legs, units = np.zeros(moved.shape), "hops" if graph.pos is None and not graph.has_lengths else ""
    if moved.any():
        ends = np.stack([start[moved], end[moved]])
        lengths = np.asarray(graph.arcs[ends[0], ends[1]], float)
        legs[moved] = np.where(lengths > 0, lengths, np.nan)
        if graph.geographic and graph.pos is not None and (lengths > 0).any():
            straight = distances_between(graph.pos, ends, True)[lengths > 0].sum()
            units = "m" if _DETOUR[0] * straight <= lengths.sum() <= _DETOUR[1] * straight else ""
    return legs.sum(axis=-1), units
