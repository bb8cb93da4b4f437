"""The result files of a run."""

import csv
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from dsp_torch.data import Field

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_result(
    path: Path, truth: Field, estimate: np.ndarray, std: np.ndarray | None, positions: np.ndarray
) -> None:
    """Write the arrays, uncompressed: compressing a large estimate takes longer than computing it."""
    arrays: dict[str, Any] = {"estimate": estimate, "std": std, "positions": positions}
    for name, labels in (("node_id", truth.graph.node_id), ("time", truth.time)):
        if labels is not None:
            # NumPy would pickle an array of objects.
            arrays[name] = np.array([str(label) for label in labels]) if labels.dtype == object else labels
    np.savez(path, **{name: array for name, array in arrays.items() if array is not None})


def write_positions(path: Path, truth: Field, positions: np.ndarray) -> None:
    """Write a row for each step and sensor. The last step, which is yet to be read, has no time."""
    graph = truth.graph
    step, sensor = np.indices(positions.shape).reshape(2, -1)
    node = positions.ravel()
    columns = {"step": step, "sensor": sensor, "node": node, "node_id": _cells(graph.node_id[node])}
    if truth.time is not None:
        columns["time"] = np.append(_cells(truth.time), "")[step]
    if graph.pos is not None:
        names = ("longitude", "latitude") if graph.geographic else ("x", "y", "z")
        columns.update(zip(names, graph.pos[node].T, strict=False))
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([list(columns), *zip(*columns.values(), strict=True)])


def write_metrics(path: Path, metrics: dict[str, Any]) -> None:
    path.write_text(json.dumps(_without_nan(metrics), indent=2) + "\n", encoding="utf-8")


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
