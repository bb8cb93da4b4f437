"""One self-contained HTML page of an estimate, its uncertainty, the readings and the routes."""

from __future__ import annotations

import base64
import html
import json
import os
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from string import Template
from typing import TYPE_CHECKING, Any

import numpy as np

from dsp_torch._checks import on_host
from dsp_torch.graph import Graph
from dsp_torch.report.colours import VIRIDIS, YELLOW_TO_BROWN, colour_limits
from dsp_torch.report.layout import has_coordinates, layout
from dsp_torch.report.streets import edge_ends, is_street_network
from dsp_torch.storage.atomic import replacing

if TYPE_CHECKING:
    import pandas as pd

_MOST_FRAMES = 500
_MOST_VALUES = 2_000_000  # In each map; 11 MB of the page.


def write_page(
    path: str | os.PathLike,
    graph: Graph,
    estimate: np.ndarray,
    std: np.ndarray | None = None,
    *,
    time: Any = None,
    readings: pd.DataFrame | None = None,
    routes: np.ndarray | None = None,
    title: str = "",
    units: str = "",
    truth: np.ndarray | None = None,
    limit: float | None = None,
    below: bool = False,
    chance: np.ndarray | None = None,
    vehicles: Mapping[int, str] | None = None,
    due: Any = None,
    zone: str = "",
) -> None:
    """Write an HTML page with a time slider, zoom and values on hover, which needs no network.

    The page holds at most 500 steps and 2 million values a map. Of a longer run it shows evenly spread
    steps, the last among them, and says so; a suspect reading from a step left out appears at the next.

    Args:
        path: The file to write. It is replaced in one move.
        graph: The nodes. Street networks are drawn as coloured edges.
        estimate: `[T, N]`.
        std: The estimate's standard deviation, `[T, N]`.
        time: A label for each step, `[T]`.
        readings: Columns `step`, `node` (an index, if a whole number, or else a name), `value` and
            perhaps `suspect`.
        routes: The nodes that each sensor passes after each step, from the one where it stands,
            padded with −1, `[T, K, L]`.
        title: The heading.
        units: Those of the values.
    """
    estimate, std, time, routes = map(on_host, (estimate, std, time, routes))
    estimate = np.asarray(estimate)
    if estimate.ndim != 2 or estimate.shape[1] != graph.num_nodes or not len(estimate):
        raise ValueError(f"estimate must have shape [steps, {graph.num_nodes}], got {list(estimate.shape)}")
    if std is not None and np.shape(std) != estimate.shape:
        raise ValueError(f"std must have shape {list(estimate.shape)}, got {list(np.shape(std))}")
    steps = len(estimate)
    frames = min(steps, _MOST_FRAMES, max(1, _MOST_VALUES // graph.num_nodes))
    shown = np.linspace(steps - 1, 0, frames).round().astype(int)[::-1]

    layers = [_layer("Estimate", estimate[shown], VIRIDIS)]
    if std is not None:
        layers.append(_layer("Standard deviation", np.asarray(std)[shown], YELLOW_TO_BROWN, from_zero=True))
    data = {
        "units": str(units),
        "steps": steps,
        "shown": shown.tolist(),
        "labels": _labels(time, steps),
        "layers": layers,
        "readings": _readings(readings, graph, shown),
        "routes": _routes(routes, graph, shown),
        **_places(graph),
    }
    folder = Path(__file__).parent
    page = Template((folder / "page.html").read_text("utf-8")).substitute(
        title=html.escape(title or "Map"),
        # Without "<", no name can end the script element or open a comment in it.
        data=json.dumps(data, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c"),
        library=_bokeh(),
        script=(folder / "page.js").read_text("utf-8"),
    )
    with replacing(path) as file:
        file.write(page.encode(errors="replace"))


def _places(graph: Graph) -> dict[str, Any]:
    placed = has_coordinates(graph)
    return {
        "names": [str(name) for name in graph.node_id.tolist()],
        "points": _packed(layout(graph).T, "<f8"),
        "axes": "none" if not placed else "degrees" if graph.geographic else "plane",
        "edges": _packed(edge_ends(graph) if is_street_network(graph) else [], "<i4"),
    }


def _layer(name: str, values: np.ndarray, colours: str, from_zero: bool = False) -> dict[str, Any]:
    low, high = colour_limits(values)
    return {
        "name": name,
        "values": _packed(values, "<f4"),
        "low": 0 if from_zero else low,
        "high": high,
        "palette": colours.split(),
    }


def _labels(time: Any, steps: int) -> list[str]:
    if time is None:
        return [f"Step {step}" for step in range(steps)]
    time = np.asarray(time)
    if time.shape != (steps,):
        raise ValueError(f"time must have shape [{steps}], got {list(time.shape)}")
    if time.dtype.kind != "M":
        return [str(label) for label in time]
    unit = next((unit for unit in ("D", "m", "s") if (time == time.astype(f"M8[{unit}]")).all()), "ms")
    return [str(label).replace("T", " ") for label in time.astype(f"M8[{unit}]")]


def _readings(readings: pd.DataFrame | None, graph: Graph, shown: np.ndarray) -> dict[str, Any] | None:
    """The readings in order of step, and where those of each frame start."""
    if readings is None or not len(readings):
        return None
    if missing := [column for column in ("step", "node", "value") if column not in readings]:
        raise ValueError(f"readings need the columns step, node and value; missing: {', '.join(missing)}")
    step, node = readings["step"].to_numpy(int), readings["node"].to_numpy()
    value = readings["value"].to_numpy(float, na_value=np.nan)
    suspect = np.zeros(len(step), bool)
    if "suspect" in readings:
        suspect = readings["suspect"].to_numpy(float, na_value=0) > 0
    if node.dtype.kind not in "iu":
        node = np.array(graph.index_of(node))
    _check_range("the readings' steps", step, 0, shown[-1])
    _check_range("the readings' nodes", node, 0, graph.num_nodes - 1)
    kept = np.flatnonzero((np.isin(step, shown) | suspect) & np.isfinite(value))
    kept = kept[np.argsort(step[kept], kind="stable")]
    return {
        "starts": [0, *np.searchsorted(step[kept], shown, side="right").tolist()],
        "step": _packed(step[kept], "<i4"),
        "node": _packed(node[kept], "<i4"),
        "value": _packed(value[kept], "<f4"),
        "suspect": _packed(suspect[kept], "u1"),
    }


def _routes(routes: np.ndarray | None, graph: Graph, shown: np.ndarray) -> dict[str, Any] | None:
    if routes is None:
        return None
    routes = np.asarray(routes)
    if routes.ndim != 3 or len(routes) != shown[-1] + 1:
        raise ValueError(
            f"routes must have shape [{shown[-1] + 1}, sensors, nodes], got {list(routes.shape)}"
        )
    _check_range("the routes' nodes", routes, -1, graph.num_nodes - 1)
    return {"sensors": routes.shape[1], "length": routes.shape[2], "nodes": _packed(routes[shown], "<i4")}


def _check_range(name: str, values: np.ndarray, low: int, high: int) -> None:
    if len(outside := values[(values < low) | (values > high)]):
        raise ValueError(f"{name} must be indices from {low} to {high}, got {outside[0]}")


def _packed(values: Any, dtype: str) -> str:
    return base64.b64encode(np.asarray(values, dtype).tobytes()).decode()


def _bokeh() -> str:
    """BokehJS, read from Bokeh's files: importing the package takes longer than writing the page."""
    package = find_spec("bokeh")
    if package is None or package.origin is None:
        raise ModuleNotFoundError("the map page needs Bokeh: pip install bokeh", name="bokeh")
    folder = Path(package.origin).parent / "server" / "static" / "js"
    return "\n".join((folder / f"bokeh{part}.min.js").read_text("utf-8") for part in ("", "-api"))
