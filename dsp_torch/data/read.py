"""One way in for every source of data."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from dsp_torch._checks import real_number
from dsp_torch.data.bundled import BUNDLED
from dsp_torch.data.field import Field
from dsp_torch.data.graph_files.files import GraphFiles
from dsp_torch.data.npz import read_npz
from dsp_torch.data.sampling import join_nodes, sample_nodes
from dsp_torch.data.selection import drop_empty_nodes, select_period, select_region
from dsp_torch.data.stage.finish import finished
from dsp_torch.data.stage.observations import Observations, joined
from dsp_torch.data.stage.spread import to_field
from dsp_torch.data.stage.steps import parse_every
from dsp_torch.data.tables.columns import named_columns
from dsp_torch.data.tables.field_file import TableHints, read_field_table
from dsp_torch.data.text.options import TextOptions, check_choice
from dsp_torch.data.wording import naming
from dsp_torch.graph import Graph

_NETCDF_SUFFIXES = (".nc", ".nc3", ".nc4", ".cdf", ".netcdf")
_NETCDF_STARTS = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_NOTHING_TO_DIRECT = "directed describes the edges of an edges file or an .npz, but none are given"


def read_field(
    source: str | Path | Sequence[str | Path],
    *,
    nodes: str | Path | None = None,
    edges: str | Path | None = None,
    distances: bool = False,
    directed: bool | None = None,
    variable: str | None = None,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    select: Mapping[str, Any] | None = None,
    every: str | float | timedelta | np.timedelta64 | None = None,
    cell: float | None = None,
    region: Sequence[float] | None = None,
    period: Sequence[str | int] | None = None,
    num_nodes: int | None = None,
    neighbours: int = 6,
    seed: int = 0,
    layout: str | None = None,
    header: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    missing: Sequence[str | float] = (),
) -> Field:
    """Read a field and its graph. Nodes that never have a value are left out, as `Field.summary` reports.

    A log, whose rows have a time, a position and a value, is cut into steps and put on a grid. With
    `nodes` or `edges` its positions snap to the nearest node instead, and every node is kept.

    Args:
        source: A CSV, TSV, NetCDF or `.npz` file, or the name of a bundled data set. Several logs
            or long tables are read as one.
        nodes: A table of id with longitude and latitude, or x and y.
        edges: An edge list, an adjacency matrix or GraphML.
        distances: Whether the weights in `edges` are distances rather than affinities.
        directed: Whether sensors travel an edge only from its source to its target. By default one-way
            edges are made two-way, with a warning.
        variable: The NetCDF variable, or the value column of a long table, if there are several.
        columns: The heading of any of `time`, `node`, `value`, `vehicle`, `longitude`, `latitude`, `x`, `y`.
        select: Keep a table's rows that have these entries, such as `{"parameter": "pm25"}`.
        every: The length of a step, such as `"1h"`. Repeats are averaged, and absent steps become gaps.
        cell: The side of a log's grid cells, in metres.
        region: South, north, west and east edges in degrees, all included.
        period: The first and last year, month or day, such as `("2016-01", "2020-12")`.
        num_nodes: Keep only this many nodes, drawn at random.
        neighbours: How many nearest nodes each one is joined to, if no edges are given.
        seed: For the draw of `num_nodes`.
        layout: `"wide"` for a column for each node, `"long"` for rows of time, node and value.
        header: `"yes"` or `"no"`: whether a first row of numbers holds the node ids.
        encoding: The code page of text files that are not Unicode.
        decimal: `"point"` or `"comma"`: the decimal mark in 1.234 or 1,234.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`: the order in 01/02/03.
        missing: Markers of a missing value in a table, besides the usual ones.
    """
    paths = [_path(one) for one in (source if isinstance(source, list | tuple) else [source])]
    if not paths:
        raise ValueError("source is an empty list; give at least one file")
    path, step = paths[0], None if every is None else parse_every(every)
    if cell is not None:
        real_number("cell", cell, positive=True)
    if cell is not None and (nodes is not None or edges is not None):
        raise ValueError("cell makes a grid, but positions snap to the given nodes or edges; give only one")
    options = TextOptions(encoding, decimal, date_order, missing)
    check_choice("layout", layout, "wide", "long")
    check_choice("header", header, "yes", "no")
    if distances and edges is None:
        raise ValueError("distances describes the weights of an edges file, but none is given")
    if num_nodes is not None and edges is not None:
        raise ValueError("num_nodes joins its sample by nearness, which would ignore edges; give only one")
    files = GraphFiles(nodes, edges, distances, directed, options)

    kind, ordered, snapped = _kind(path), True, False
    if directed and edges is None and kind != "npz":
        raise ValueError(_NOTHING_TO_DIRECT)
    if paths[1:] and (other := next((one for one in paths if _kind(one) != "text"), None)):
        raise ValueError(f"only logs and long tables can be read together, and {other.name} is neither")
    if kind != "text":
        _refuse(path, "a text table", layout=layout, header=header)
        _refuse(path, "a text table", columns=columns, select=select, cell=cell)
    if kind == "netcdf":
        from dsp_torch.data.grids.netcdf import read_netcdf  # xarray is slow to load.

        if nodes is None and edges is None:
            field = read_netcdf(
                path,
                variable=variable,
                region=region,
                period=period,
                num_nodes=num_nodes,
                neighbours=neighbours,
                seed=seed,
            )
            with naming(path):
                return drop_empty_nodes(finished(field, every=step, missing=missing))
        field = read_netcdf(path, variable=variable, period=period, build_graph=False)
        # The files' graph takes the place of the grid.
        field = Field(field.x, field.graph, field.time, field.name, field.units, field.dropped)
    elif kind == "npz":
        _refuse(path, "NetCDF or a long table", variable=variable)
        field = read_npz(path, directed if edges is None else False)
        if directed and edges is None and not field.graph.num_edges:
            raise ValueError(_NOTHING_TO_DIRECT)
    else:
        named = named_columns(columns, variable)
        hints = TableHints(files.known_ids(), files.given, cell is not None, layout, header, select, named)
        table = _read_tables(paths, options, hints)
        name = path.stem + (f" and {len(paths) - 1} more" if paths[1:] else "")
        if isinstance(table, Field) or not table.is_log:
            _refuse(path, "a log with coordinates in its rows", cell=cell)
        if isinstance(table, Field):
            field = replace(table, name=name)
        else:
            ordered, snapped = False, table.is_log and files.given
            graph = files.graph(neighbours) if snapped else None
            with naming(", ".join(map(str, paths))):
                field = to_field(table, name, step, cell, graph)

    if period is not None and kind != "netcdf":
        field = select_period(field, period)
    with naming(path):
        field = finished(field, every=step, missing=() if kind == "text" else missing)
    if not snapped:
        field = files.attach(field, ordered)
    has_edges = edges is not None or field.graph.num_edges > 0
    if not has_edges and field.graph.pos is None:
        raise ValueError(
            f"{path}: there is no graph; give --nodes or --edges"
            + (", or add edge_index [2, edges] or pos [node, 2]" if kind == "npz" else "")
            + (". If it is a log, give --columns longitude=NAME latitude=NAME" if kind == "text" else "")
        )
    if not snapped:
        field = drop_empty_nodes(field)
    if region is not None:
        field = select_region(field, region)
    if num_nodes is not None:
        return sample_nodes(field, num_nodes, neighbours, seed)
    with naming(path):
        return field if has_edges else join_nodes(field, np.arange(field.graph.num_nodes), neighbours)


def read_graph(
    nodes: str | Path | None = None,
    edges: str | Path | None = None,
    distances: bool = False,
    neighbours: int = 6,
    *,
    directed: bool | None = None,
    **text_options: Any,
) -> Graph:
    """The graph alone, for a fleet that has no readings yet. Arguments as for `read_field`."""
    if directed and edges is None:
        raise ValueError(_NOTHING_TO_DIRECT)
    return GraphFiles(nodes, edges, distances, directed, TextOptions(**text_options)).graph(neighbours)


def _path(source: Any) -> Path:
    path = BUNDLED[str(source)].path if str(source) in BUNDLED else Path(source).expanduser()
    if not path.is_file():
        raise ValueError(f"{source} is neither a file nor a bundled data set ({', '.join(BUNDLED)})")
    return path


def _read_tables(paths: list[Path], options: TextOptions, hints: TableHints) -> Field | Observations:
    parts = []
    for path in paths:
        with naming(path):
            table = read_field_table(path, options, hints)
        if not paths[1:]:
            return table
        if isinstance(table, Field):
            raise ValueError(f"only logs and long tables can be read together, and {path.name} is neither")
        parts.append(table)
    return joined(parts, [path.name for path in paths])


def _kind(path: Path) -> str:
    with naming(path), path.open("rb") as file:
        start = file.read(4)
    if path.suffix.lower() in _NETCDF_SUFFIXES or start in _NETCDF_STARTS:
        return "netcdf"
    return "npz" if path.suffix.lower() in (".npz", ".npy") else "text"


def _refuse(path: Path, needs: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"{name} is for {needs}, which {path.name} is not")
