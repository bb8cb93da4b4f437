"""Fields in NumPy's `.npz` format."""

import math
import zipfile
import zlib
from pathlib import Path

import numpy as np

from dsp_torch._wording import naming
from dsp_torch.data.checks.limits import (
    MAX_UNPACKED_BYTES,
    MAX_VALUES,
    check_memory,
    check_unpacked,
    check_values,
)
from dsp_torch.data.field import Field, checked_values
from dsp_torch.data.times.order import in_time_order
from dsp_torch.graph import Graph
from dsp_torch.graph.directions import count_one_way, warn_two_way

_NUMBERS: tuple[str, ...] = ("x", "edge_index", "edge_weight", "edge_length", "directed", "pos", "geographic")
_NUMBERS += ("covariates", "static", "edge_attr")
_LABELS = ("node_id", "time", "units", "variables", "covariate_names")


def read_npz(path: Path, directed: bool | None = None) -> Field:
    """Read `x` and whatever the file has of a graph. Without `edge_index` it has no edges yet."""
    with naming(path):
        arrays = _load(path)
        x = checked_values(arrays["x"])
        if directed is None and "directed" in arrays:
            directed = bool(_single(arrays, "directed", False))
        graph = _graph(arrays, x.shape[1], bool(directed))
        if directed is None and graph.num_edges:
            one_way = count_one_way(arrays["edge_index"], arrays.get("edge_weight"), arrows=False)
            warn_two_way(one_way, path.name, flags=True)
        changing = arrays.get("covariates")
        if changing is not None:
            if changing.ndim != 3 or np.isinf(changing).any():
                raise ValueError("covariates must be [time, node, covariate] and finite, with NaN for a gap")
            changing = changing.astype(np.result_type(changing.dtype, np.float32), copy=False)
        count = sum(part.shape[-1] for part in (graph.covariates, changing) if part is not None)
        of_each = x.ndim == 3 and np.size(arrays.get("units", "")) > 1
        field = Field(
            x,
            graph,
            arrays.get("time"),
            path.stem,
            "" if of_each else str(_single(arrays, "units", "")),
            variables=_names(arrays, "variables", x.shape[2]) if x.ndim == 3 else (),
            variable_units=_names(arrays, "units", x.shape[2]) if of_each else (),
            covariates=changing,
            covariate_names=_names(arrays, "covariate_names", count) if count else (),
        )
        return in_time_order(field)


def _names(arrays: dict[str, np.ndarray], name: str, count: int) -> tuple[str, ...]:
    if name in arrays and arrays[name].shape != (count,):
        raise ValueError(f"{name} must have {count} entries, got shape {list(arrays[name].shape)}")
    return tuple(map(str, arrays.get(name, ())))


def _load(path: Path) -> dict[str, np.ndarray]:
    if not zipfile.is_zipfile(path):
        raise ValueError("not an .npz file, or cut short; write one with numpy.savez(path, x=..., pos=...)")
    try:
        with np.load(path, allow_pickle=False) as archive:
            if "x" not in archive:
                raise ValueError(f"no array is named x (found {archive.files}); save the values as x")
            names = [name for name in _NUMBERS + _LABELS if name in archive]
            size = sum(_checked_size(archive.zip, name) for name in names)
            # The limit on values, not that on an archive's size, says how large the arrays may be.
            check_unpacked(min(size, MAX_UNPACKED_BYTES), path.stat().st_size, "save it with numpy.savez")
            check_memory(size, "its arrays", "use fewer snapshots or nodes")
            return {name: _array(archive, name) for name in names}
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise ValueError(f"the file is damaged ({error}); save it again") from None


def _checked_size(archive: zipfile.ZipFile, name: str) -> int:
    """Refuse an array that is too large, before any of it is decompressed."""
    member = archive.getinfo(name if name in archive.namelist() else f"{name}.npy")
    with archive.open(member) as stream:
        old = np.lib.format.read_magic(stream) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(stream)
    if name == "x" and len(shape) == 2:
        check_values(*shape)
    size = math.prod(shape) * dtype.itemsize
    if math.prod(shape) > MAX_VALUES or size > 8 * MAX_VALUES:
        raise ValueError(
            f"{name} has shape {list(shape)} and {size:,} bytes, past the limit of {MAX_VALUES:,} values"
        )
    if size > member.file_size and not dtype.hasobject:
        raise EOFError(f"{name} is cut short")
    return size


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


def _graph(arrays: dict[str, np.ndarray], nodes: int, directed: bool) -> Graph:
    pos, node_id = arrays.get("pos"), arrays.get("node_id")
    for name, array, axes in (("pos", pos, 2), ("node_id", node_id, 1)):
        if array is not None and (array.ndim != axes or len(array) != nodes):
            raise ValueError(
                f"{name} has shape {list(array.shape)}, but x has {nodes} columns; "
                f"x is [time, node] and {name} has a row for each node"
            )
    geographic = bool(_single(arrays, "geographic", False))
    ends = arrays.get("edge_index", np.zeros((2, 0)))
    if np.isfinite(ends).all() and (ends % 1 == 0).all():  # numpy.loadtxt gives indices as floats.
        ends = ends.astype(np.int64)
    return Graph(
        ends,
        arrays.get("edge_weight"),
        nodes,
        pos=pos,
        node_id=node_id,
        geographic=geographic,
        directed=directed,
        edge_length=arrays.get("edge_length"),
        covariates=arrays.get("static"),
        edge_attr=arrays.get("edge_attr"),
    )
