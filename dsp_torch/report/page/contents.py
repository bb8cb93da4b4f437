"""The places, fields, times and readings, as `data.js` unpacks them."""

from __future__ import annotations

import base64
import re
from typing import TYPE_CHECKING, Any

import numpy as np

from dsp_torch.graph import Graph
from dsp_torch.report import colours
from dsp_torch.report.layout import has_coordinates, layout
from dsp_torch.report.streets import edge_ends, is_street_network

if TYPE_CHECKING:
    import pandas as pd

Rows = dict[str, np.ndarray]

_OFFSET = re.compile(r"([+-])(\d\d):(\d\d)")
_READING_TYPES = {"step": "<i4", "node": "<i4", "value": "<f4", "suspect": "u1"}
_PALETTES = {
    "value": colours.VIRIDIS,
    "std": colours.YELLOW_TO_BROWN,
    "error": colours.BLUE_TO_RED,
    "chance": colours.GREY_TO_PURPLE,
}


def places(graph: Graph) -> dict[str, Any]:
    points, placed = layout(graph), has_coordinates(graph)
    return {
        "names": [str(name) for name in graph.node_id.tolist()],
        "points": packed(points.T, "<f8"),
        # A region across the date line is drawn at other longitudes than it was given.
        "givenX": packed(np.asarray(graph.pos)[:, 0] if placed and graph.geographic else [], "<f8"),
        "axes": "none" if not placed else "degrees" if graph.geographic else "plane",
        "edges": packed(edge_ends(graph) if is_street_network(graph) else [], "<i4"),
    }


def layers(fields: dict[str, np.ndarray], shown: np.ndarray) -> dict[str, Any]:
    """The fields at the steps shown, and their colour ranges and means over all the steps."""
    estimate = fields["estimate"]
    ranges, means = {"value": colours.colour_limits(estimate)}, {"estimate": _mean(estimate)}
    if "std" in fields:
        ranges["std"] = 0, colours.colour_limits(fields["std"])[1]
    if "truth" in fields:
        error = estimate.astype(np.float32) - fields["truth"]
        largest = colours.colour_limits(np.abs(error))[1]
        ranges["error"] = -largest, largest
        means |= {"truth": _mean(fields["truth"]), "rmse": np.sqrt(_mean(np.square(error, dtype=float)))}
    return {
        "fields": {name: packed(values[shown], "<f4") for name, values in fields.items()},
        "means": {name: packed(values, "<f4") for name, values in means.items()},
        "ranges": ranges,
        "palettes": {name: table.split() for name, table in _PALETTES.items()},
    }


def step_labels(time: Any, steps: int, zone: str) -> list[str]:
    if time is None:
        return [f"Step {step}" for step in range(steps)]
    if np.shape(time) != (steps,):
        raise ValueError(f"time must have shape [{steps}], got {list(np.shape(time))}")
    return time_labels(np.asarray(time), zone)


def time_labels(time: np.ndarray, zone: str) -> list[str]:
    """Dates are as short as they all allow, and name their zone."""
    if time.dtype.kind != "M":
        return [str(label) for label in time]
    if offset := _OFFSET.fullmatch(zone):
        if len(time) > 1 and _unit(time) == "D":
            zone = "UTC"  # These steps are days in UTC, which are no days at the offset.
        else:
            time = time + np.timedelta64(int(offset[1] + "1") * (60 * int(offset[2]) + int(offset[3])), "m")
    unit, suffix = _unit(time), f" {zone}" if zone else ""
    return [label.replace("T", " ") + suffix for label in time.astype(f"M8[{unit}]").astype(str).tolist()]


def checked_readings(table: pd.DataFrame | None, graph: Graph, steps: int) -> Rows:
    """The finite readings in order of step."""
    if table is None or not len(table):
        return {name: np.zeros(0, kind) for name, kind in _READING_TYPES.items()}
    if missing := [column for column in ("step", "node", "value") if column not in table]:
        raise ValueError(f"readings need the columns step, node and value; missing: {', '.join(missing)}")
    step, node = table["step"].to_numpy(int), table["node"].to_numpy()
    value = table["value"].to_numpy(float, na_value=np.nan)
    suspect = np.zeros(len(step), bool)
    if "suspect" in table:
        suspect = table["suspect"].to_numpy(float, na_value=0) > 0
    if node.dtype.kind not in "iu":
        node = np.array(graph.index_of(node))
    check_range("the readings' steps", step, 0, steps - 1)
    check_range("the readings' nodes", node, 0, graph.num_nodes - 1)
    kept = np.flatnonzero(np.isfinite(value))
    kept = kept[np.argsort(step[kept], kind="stable")]
    return {"step": step[kept], "node": node[kept], "value": value[kept], "suspect": suspect[kept]}


def kept_readings(rows: Rows, shown: np.ndarray) -> Rows:
    kept = np.isin(rows["step"], shown) | (rows["suspect"] > 0)
    return {name: column[kept] for name, column in rows.items()}


def readings(rows: Rows, shown: np.ndarray) -> dict[str, Any]:
    """The readings, and where those of each step shown start."""
    starts = [0, *np.searchsorted(rows["step"], shown, side="right").tolist()]
    return {"starts": starts} | {name: packed(rows[name], kind) for name, kind in _READING_TYPES.items()}


def check_range(name: str, values: np.ndarray, low: int, high: int) -> None:
    if len(outside := values[(values < low) | (values > high)]):
        raise ValueError(f"{name} must be indices from {low} to {high}, got {outside[0]}")


def packed(values: Any, dtype: str) -> str:
    return base64.b64encode(np.asarray(values, dtype).tobytes()).decode()


def _unit(time: np.ndarray) -> str:
    return next((unit for unit in ("D", "m", "s") if (time == time.astype(f"M8[{unit}]")).all()), "ms")


def _mean(values: np.ndarray) -> np.ndarray:
    known = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return values.sum(axis=0, where=known, dtype=float) / known.sum(axis=0)
