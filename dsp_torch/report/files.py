"""The result files of a run."""

import csv
import io
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dsp_torch.data import Field
from dsp_torch.graph import Graph
from dsp_torch.storage.atomic import replacing

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_result(path: Path, field: Field, **arrays: np.ndarray | None) -> None:
    """Write arrays with the field's labels, uncompressed: compressing takes longer than computing them."""
    arrays = {"node_id": field.graph.node_id, "time": field.time} | arrays
    if field.variables:
        arrays |= {"variables": np.array(field.variables), "variable_units": np.array(field.variable_units)}
    # NumPy would pickle an array of objects.
    plain: dict[str, Any] = {
        name: np.array([str(label) for label in array]) if array.dtype == object else array
        for name, array in arrays.items()
        if array is not None
    }
    np.savez(path, **plain)


def write_table(path: Path, table: pd.DataFrame) -> None:
    _write_csv(path, {str(name): _cells(column.to_numpy(object)) for name, column in table.items()})


def write_positions(path: Path, truth: Field, positions: np.ndarray) -> None:
    """Write a row for each step and sensor. The last step, which is yet to be read, has no time."""
    graph = truth.graph
    step, sensor = np.indices(positions.shape).reshape(2, -1)
    node = positions.ravel()
    columns = {"step": step, "sensor": sensor, "node": node, "node_id": _cells(graph.node_id[node])}
    if truth.time is not None:
        columns["time"] = np.append(_cells(truth.time), "")[step]
    _write_csv(path, columns | coordinates(graph, node))


def write_routes(
    path: Path,
    graph: Graph,
    routes: np.ndarray,
    time: np.ndarray | None = None,
    first_step: int = 0,
    vehicles: Mapping[int, str] | None = None,
) -> None:
    """Write a row for each node of the routes `[T, K, L]`. Stop 0 is where the sensor sets out."""
    step, sensor, stop = (routes >= 0).nonzero()
    node = routes[step, sensor, stop]
    columns = {"step": step + first_step, "sensor": sensor, "stop": stop, "node": node}
    columns["node_id"] = _cells(graph.node_id[node])
    if time is not None:
        columns["time"] = _cells(time)[step]
    columns |= coordinates(graph, node)
    if vehicles:  # Last, so that the other columns are in the same places with or without it.
        columns["vehicle"] = _cells(np.array([vehicles.get(k, "") for k in range(routes.shape[1])]))[sensor]
    _write_csv(path, columns)


def write_estimate(path: Path, graph: Graph, estimate: np.ndarray, std: np.ndarray | None) -> None:
    """Write a row for each node."""
    columns = {"node_id": _cells(graph.node_id), **coordinates(graph, slice(None)), "estimate": estimate}
    _write_csv(path, columns if std is None else columns | {"std": std})


def write_forecast(
    path: Path, graph: Graph, time: np.ndarray | None, estimate: np.ndarray, std: np.ndarray
) -> None:
    """Write a row for each step ahead and each node."""
    step, node = np.indices(estimate.shape).reshape(2, -1)
    columns = {"ahead": step + 1} | ({} if time is None else {"time": time[step]})
    columns |= {"node_id": _cells(graph.node_id)[node], **coordinates(graph, node)}
    _write_csv(path, columns | {"estimate": estimate.ravel(), "std": std.ravel()})


def write_readings_form(path: Path, graph: Graph, stops: np.ndarray) -> None:
    """Write a row with a blank reading for each of the sensors' nodes, `[K]` or `[K, L]` padded with −1."""
    stops = stops.reshape(len(stops), -1)
    nodes = stops[stops >= 0]
    columns = {"sensor": (stops >= 0).nonzero()[0], "node_id": _cells(graph.node_id[nodes])}
    _write_csv(path, columns | coordinates(graph, nodes) | {"reading": [""] * len(nodes)})


def coordinates(graph: Graph, nodes: np.ndarray | slice) -> dict[str, np.ndarray]:
    names = ("longitude", "latitude") if graph.geographic else ("x", "y", "z")
    return {} if graph.pos is None else dict(zip(names, graph.pos[nodes].T, strict=False))


def write_metrics(path: Path, metrics: dict[str, Any]) -> None:
    path.write_text(json.dumps(_without_nan(metrics), indent=2) + "\n", encoding="utf-8")


def _write_csv(path: Path, columns: dict[str, Any]) -> None:
    text = io.StringIO()
    csv.writer(text).writerows([list(columns), *zip(*columns.values(), strict=True)])
    # Without a byte-order mark, Excel takes accented names for a legacy code page.
    with replacing(path) as file:
        file.write(text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig"))


def _cells(labels: np.ndarray) -> np.ndarray:
    """Labels as text that a spreadsheet will not run as a formula."""
    return np.array(
        [f"'{x}" if isinstance(x, str) and x.startswith(_FORMULA_STARTS) else str(x) for x in labels]
    )


def _without_nan(value: Any) -> Any:
    """JSON has no NaN, so it becomes null."""
    if isinstance(value, dict):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
