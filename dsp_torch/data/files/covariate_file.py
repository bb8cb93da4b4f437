"""Covariates from a file of their own, on a graph's nodes and a field's steps."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy

from dsp_torch._wording import listed, naming
from dsp_torch.data.checks.fills import marked_numbers, without_fills
from dsp_torch.data.checks.limits import check_values
from dsp_torch.data.files.frames import load_table
from dsp_torch.data.files.kinds import kind_of
from dsp_torch.data.files.sources import Unpacker
from dsp_torch.data.grids.gridded_field import GriddedField
from dsp_torch.data.nodes.ids import match_ids
from dsp_torch.data.nodes.snapping import in_metres
from dsp_torch.data.tables.columns import TableHints, dated_columns, value_column
from dsp_torch.data.tables.long_table import node_column
from dsp_torch.data.tables.variables import split_variables
from dsp_torch.data.text import headings
from dsp_torch.data.text.numbers import parse_coordinates, parse_measurements
from dsp_torch.data.text.options import TextOptions
from dsp_torch.data.text.table import Table
from dsp_torch.data.text.times import parse_times
from dsp_torch.data.times.order import as_moments
from dsp_torch.data.times.steps import from_unix, parse_every
from dsp_torch.graph import Graph


def read_covariates(
    path: str | Path, graph: Graph, names: Sequence[str], times: Any, every: Any, **text_options: Any
) -> np.ndarray:
    """Read a long table or a NetCDF file as `[len(times), N, C]`, with NaN where it has nothing.

    Nodes are matched by id, or else take the nearest place. Values in one step are averaged. A file
    without places holds for all nodes, and one without times for all steps.

    Args:
        times: When the steps begin. With `None`, the whole file is one step.
        every: The length of a step. By default it is the usual time between the starts.
    """
    found = find_covariates(path, graph, names, times, every, TextOptions(**text_options))
    shape = (1 if times is None else len(times), graph.num_nodes)
    return np.stack([np.broadcast_to(found.get(name, np.nan), shape) for name in names], axis=-1)


def find_covariates(
    path: str | Path, graph: Graph, names: Sequence[str], times: Any, every: Any, options: TextOptions
) -> dict[str, np.ndarray]:
    """Those of `names` that the file has, at least one, as `[T, N]`, or as `[N]` if it has no times."""
    if not Path(path).expanduser().is_file():
        raise ValueError(f"{path}: no such file")
    times = None if times is None else np.asarray(times)
    check_values(1 if times is None else len(times), graph.num_nodes)
    with Unpacker() as unpacker:
        plain = Path(unpacker.one_file(path) or path).expanduser()
        with naming(plain):
            read = _from_netcdf if kind_of(plain) == "netcdf" else _from_table
        return read(plain, graph, names, times, None if every is None else parse_every(every), options)


def _from_table(
    path: Path, graph: Graph, names: Sequence[str], times: Any, every: Any, options: TextOptions
) -> dict[str, np.ndarray]:
    found, keys = {}, {*map(headings.key, names), *headings.TIME, *headings.NODE}
    with naming(path):
        whole = load_table(path, options, lambda row: bool(keys.intersection(row))).with_header()
        for number, table, hints, _ in split_variables(whole, names, TableHints(), "--covariates"):
            last = table.width - 1
            column = last if hints.columns else value_column(table, table.keys, range(table.width))
            value = without_fills(parse_measurements(table, [column])[:, 0], name=path.name)
            roles = ["value" if c == column else key for c, key in enumerate(table.keys)]
            clock = dated_columns(table, roles, {})
            place, of_node = _table_places(table, roles, graph)
            step = _steps(parse_times(table, clock), times, every) if clock else np.zeros(len(value), int)
            kept = (step >= 0) & np.isin(place, of_node)
            means = pd.Series(value[kept]).groupby([step[kept], place[kept]]).mean().unstack()
            rows = range(len(times) if clock and times is not None else 1)
            values = means.reindex(index=rows, columns=of_node).to_numpy(float)
            found[names[number]] = values if clock else values[0]
    return found


def _table_places(table: Table, keys: list[str], graph: Graph) -> tuple[np.ndarray, np.ndarray]:
    """The place of each row, and the place of each node or −1."""
    node, axes = node_column(table, keys, graph.node_id), headings.coordinates(keys)
    if node is not None:
        place, ids = table.coded(node)
        if (of_node := match_ids(graph.node_id, ids)).max() >= 0:
            return place, of_node
        if axes is None:
            raise ValueError(
                f"none of {listed(ids)} is a node; use the ids {listed(graph.node_id)}, or add coordinates"
            )
    if axes is None:
        return np.zeros(len(table.rows), int), np.zeros(graph.num_nodes, int)
    points, place = np.unique(parse_coordinates(table, axes[0]), axis=0, return_inverse=True)
    return place.ravel(), _nearest(points, axes[1], graph)


def _from_netcdf(
    path: Path, graph: Graph, names: Sequence[str], times: Any, every: Any, options: TextOptions
) -> dict[str, np.ndarray]:
    from dsp_torch.data.grids.netcdf import open_netcdf  # xarray is slow to load.
    from dsp_torch.data.grids.variable import covariate_field

    found = {}
    with open_netcdf(path) as dataset:
        if not (present := [name for name in names if name in dataset.variables]):
            raise ValueError(f"there is no {listed(names)}; the variables are {listed(list(dataset))}")
        for name in present:
            field = covariate_field(dataset, name, marked_numbers(options.missing))
            places = field.graph
            of_node = match_ids(graph.node_id, places.node_id)
            if places.num_nodes == 1:
                of_node[:] = 0
            elif places.pos is not None and (isinstance(field, GriddedField) or of_node.max() < 0):
                of_node = _nearest(places.pos, places.geographic, graph)
            values = np.where(of_node >= 0, field.x[:, of_node], np.nan)
            if field.time is None:
                found[name] = values[0]
            else:
                means = pd.DataFrame(values).groupby(_steps(field.time, times, every)).mean()
                found[name] = means.reindex(range(1 if times is None else len(times))).to_numpy(float)
    return found


def _nearest(points: np.ndarray, geographic: bool, graph: Graph) -> np.ndarray:
    """The nearest of `points` to each node, or −1 for a node without coordinates."""
    known = np.flatnonzero(np.isfinite(points).all(axis=1))
    if graph.pos is None or graph.geographic != geographic or not len(known):
        kind = "longitude and latitude" if geographic else "x and y"
        raise ValueError(f"its places have {kind}, but the nodes do not; name the nodes by their ids")
    placed, nearest = np.isfinite(graph.pos).all(axis=1), np.full(graph.num_nodes, -1)
    tree = scipy.spatial.KDTree(in_metres(points[known], geographic))
    nearest[placed] = known[tree.query(in_metres(graph.pos[placed, :2], geographic))[1]]
    return nearest


def _steps(time: np.ndarray, times: np.ndarray | None, every: Any) -> np.ndarray:
    """The step that each time falls in, or −1."""
    if times is None:
        return np.zeros(len(time), int)
    starts, moments = as_moments(times), as_moments(time)
    if starts is None or moments is None:
        return match_ids(time, times)
    if (starts.dtype.kind == "M") != (moments.dtype.kind == "M"):
        starts, moments = from_unix(starts), from_unix(moments)
    if (dated := starts.dtype.kind == "M") != (moments.dtype.kind == "M"):
        raise ValueError(f"it has times such as {time[0]}, but the steps have times such as {times[0]}")
    if dated:
        starts, moments = starts.astype("datetime64[us]"), moments.astype("datetime64[us]")
    if every is None:
        ends = np.r_[starts[1:], starts[-1] + (np.median(np.diff(starts)) if starts[1:].size else 0)]
    elif getattr(every, "dtype", None) == "timedelta64[M]":
        ends = starts.astype("datetime64[M]") + every
    else:
        ends = starts + every
    step = starts.searchsorted(moments, "right") - 1
    return np.where((moments < ends[step]) | (moments == starts[step]), step, -1)
