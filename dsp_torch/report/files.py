"""The result files of a run."""

import codecs
import csv
import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dsp_torch.data import Field
from dsp_torch.data.nodes.ids import protected
from dsp_torch.graph import Graph
from dsp_torch.storage.atomic import replacing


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


def write_estimate(
    path: Path, graph: Graph, estimate: np.ndarray, std: np.ndarray | None, variables: Sequence[str] = ()
) -> None:
    """Write a row for each node of `[N]`, or with the names of `variables`, for each entry of `[N, V]`."""
    _write_csv(path, _estimate_columns(graph, estimate, std, variables))


def write_forecast(
    path: Path,
    graph: Graph,
    time: np.ndarray | None,
    estimate: np.ndarray,
    std: np.ndarray,
    variables: Sequence[str] = (),
) -> None:
    """Write the rows of `write_estimate` for each step ahead."""
    step = np.arange(len(estimate)).reshape((-1, 1, 1) if variables else (-1, 1))
    columns = {"ahead": step + 1} | ({} if time is None else {"time": _cells(time)[step]})
    _write_csv(path, columns | _estimate_columns(graph, estimate, std, variables))


def write_chance(path: Path, field: Field, chance: np.ndarray, step: np.ndarray, node: np.ndarray) -> None:
    """Write a row for each of those entries of `chance` `[T, N]`."""
    columns = {"step": step} | ({} if field.time is None else {"time": _cells(field.time)[step]})
    places = {"node_id": field.graph.node_id} | coordinates(field.graph, slice(None))
    columns |= {name: _cells(values)[node] for name, values in places.items()}
    _write_csv(path, columns | {"chance": chance[step, node]})


def write_readings_form(path: Path, graph: Graph, stops: np.ndarray, variables: Sequence[str] = ()) -> None:
    """Write a row for each of the sensors' nodes, `[K]` or `[K, L]` padded with −1.

    It has a blank `reading`, or a blank column for each of the `variables`.
    """
    stops = stops.reshape(len(stops), -1)
    nodes = stops[stops >= 0]
    columns = {"sensor": (stops >= 0).nonzero()[0], "node_id": _cells(graph.node_id[nodes])}
    if taken := [name for name in variables if name in columns]:
        raise ValueError(f"the form has its own column {taken[0]!r}; give that variable another name")
    places = {name: values for name, values in coordinates(graph, nodes).items() if name not in variables}
    _write_csv(path, columns | places | dict.fromkeys(variables or ["reading"], np.array("")))


def _estimate_columns(
    graph: Graph, estimate: np.ndarray, std: np.ndarray | None, variables: Sequence[str]
) -> dict[str, np.ndarray]:
    shape = (graph.num_nodes, len(variables)) if variables else (graph.num_nodes,)
    if estimate.shape[-len(shape) :] != shape:
        raise ValueError(f"the estimate's shape must end in {list(shape)}, got {list(estimate.shape)}")
    places = {name: _cells(values) for name, values in coordinates(graph, slice(None)).items()}
    columns = {"node_id": _cells(graph.node_id)} | places
    if variables:
        columns = {name: cells[:, None] for name, cells in columns.items()} | {"variable": _cells(variables)}
    return columns | {"estimate": estimate} | ({} if std is None else {"std": std})


def coordinates(graph: Graph, nodes: np.ndarray | slice) -> dict[str, np.ndarray]:
    names = ("longitude", "latitude") if graph.geographic else ("x", "y", "z")
    return {} if graph.pos is None else dict(zip(names, graph.pos[nodes].T, strict=False))


def write_metrics(path: Path, metrics: dict[str, Any]) -> None:
    path.write_text(json.dumps(_without_nan(metrics), indent=2) + "\n", encoding="utf-8")


def _write_csv(path: Path, columns: Mapping[str, np.ndarray]) -> None:
    """Write a row for each entry of the columns, broadcast together. Only one row is in memory at a time."""
    heading = _cells(list(columns))
    texts = [heading, *(column for column in columns.values() if column.dtype.kind in "OU")]
    with replacing(path) as file:
        # Without a byte-order mark, Excel takes accented names for a legacy code page.
        if not all(cell.isascii() for text in texts for cell in text.flat):
            file.write(codecs.BOM_UTF8)
        writer = csv.writer(codecs.getwriter("utf-8")(file))
        writer.writerow(heading)
        writer.writerows(
            zip(*(column.flat for column in np.broadcast_arrays(*columns.values())), strict=True)
        )


def _cells(labels: np.ndarray | Sequence[str]) -> np.ndarray:
    return np.array([protected(label) for label in labels], dtype=object)


def _without_nan(value: Any) -> Any:
    """JSON has no NaN, so it becomes null."""
    if isinstance(value, dict):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
