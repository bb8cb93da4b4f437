"""Fields in NumPy's `.npz` format."""

import zipfile
import zlib
from pathlib import Path

import numpy as np

from dsp_torch.data.field import Field
from dsp_torch.graph import Graph

_NUMBERS = ("x", "edge_index", "edge_weight", "pos", "geographic")
_LABELS = ("node_id", "time", "units")


def read_npz(path: Path) -> Field:
    """Read `x` `[T, N]` and a graph, given as `edge_index` or built from `pos`."""
    try:
        arrays = _load(path)
        x = _values(arrays["x"])
        graph = _graph(arrays, x.shape[1])
        return Field(x, graph, arrays.get("time"), path.stem, str(_single(arrays, "units", "")))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _load(path: Path) -> dict[str, np.ndarray]:
    if not zipfile.is_zipfile(path):
        raise ValueError("not an .npz file, or cut short; write one with numpy.savez(path, x=..., pos=...)")
    try:
        with np.load(path, allow_pickle=False) as archive:
            if "x" not in archive:
                raise ValueError(f"no array is named x (found {archive.files}); save the values as x")
            return {name: _array(archive, name) for name in _NUMBERS + _LABELS if name in archive}
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise ValueError(f"the file is damaged ({error}); save it again") from None


def _array(archive: np.lib.npyio.NpzFile, name: str) -> np.ndarray:
    try:
        array = np.asarray(archive[name])
    except ValueError as error:
        kind = "float" if name in _NUMBERS else "str"
        raise ValueError(
            f"{name} cannot be read ({error}); save it as numpy.asarray({name}, dtype={kind})"
        ) from None
    if name in _NUMBERS and array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, got values of type {array.dtype}")
    return np.strings.decode(array, "utf-8") if array.dtype.kind == "S" else array


def _single(arrays: dict[str, np.ndarray], name: str, default: object) -> object:
    value = np.asarray(arrays.get(name, default))
    if value.size != 1:
        raise ValueError(f"{name} must be a single value, got shape {list(value.shape)}")
    return value.item()


def _values(x: np.ndarray) -> np.ndarray:
    if x.ndim != 2 or not x.size:
        raise ValueError(f"x must have shape [time, node] and not be empty, got {list(x.shape)}")
    if np.isinf(x).any():
        step, node = np.argwhere(np.isinf(x))[0]
        raise ValueError(f"x[{step}, {node}] is infinite; mark a missing value with NaN")
    return x.astype(np.result_type(x.dtype, np.float32), copy=False)


def _graph(arrays: dict[str, np.ndarray], nodes: int) -> Graph:
    pos, node_id = arrays.get("pos"), arrays.get("node_id")
    for name, array, axes in (("pos", pos, 2), ("node_id", node_id, 1)):
        if array is not None and (array.ndim != axes or len(array) != nodes):
            raise ValueError(
                f"{name} has shape {list(array.shape)}, but x has {nodes} columns; "
                f"x is [time, node] and {name} has a row for each node"
            )
    geographic = bool(_single(arrays, "geographic", False))
    if "edge_index" not in arrays:
        if pos is None:
            raise ValueError("there is no graph; add edge_index [2, edges], or pos [node, 2] to build one")
        return Graph.from_points(pos, geographic=geographic, node_id=node_id)
    ends = arrays["edge_index"]
    if np.isfinite(ends).all() and (ends % 1 == 0).all():  # numpy.loadtxt gives indices as floats.
        ends = ends.astype(np.int64)
    return Graph(ends, arrays.get("edge_weight"), nodes, pos=pos, node_id=node_id, geographic=geographic)
