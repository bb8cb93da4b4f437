"""Handing each file to the reader of its format, and making one field of what they return."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from dsp_torch.data.field import Field
from dsp_torch.data.frames import read_excel, read_parquet
from dsp_torch.data.graph_files.files import GraphFiles
from dsp_torch.data.npz import read_npz
from dsp_torch.data.selection import drop_unplaced_nodes
from dsp_torch.data.sources import kind_of
from dsp_torch.data.stage.fills import marked_numbers
from dsp_torch.data.stage.finish import with_gaps
from dsp_torch.data.stage.join import joined_fields
from dsp_torch.data.stage.observations import Observations, joined
from dsp_torch.data.stage.spread import to_field
from dsp_torch.data.stage.steps import Every
from dsp_torch.data.tables.columns import TableHints, named_columns
from dsp_torch.data.tables.dataframe import read_frame
from dsp_torch.data.tables.field_file import read_field_table
from dsp_torch.data.text.options import TextOptions
from dsp_torch.data.wanted import Wanted
from dsp_torch.data.wording import naming
from dsp_torch.graph import Graph


@dataclass(frozen=True, kw_only=True)
class Request:
    """The options of `read_field` that a reader needs, checked."""

    files: GraphFiles
    options: TextOptions
    variable: str | None
    wanted: Wanted
    columns: Mapping[str, Any] | None
    select: Mapping[str, Any] | None
    every: Every | None
    cell: float | None
    region: Sequence[float] | None
    period: Sequence[str | int] | None
    layout: str | None
    header: str | None
    neighbours: int
    directed: bool | None


def read_files(paths: Sequence[Path], request: Request, label: str) -> tuple[Field, bool, bool]:
    """The field; whether the source gave its nodes an order; and whether it is on the files' graph."""
    files, kinds = request.files, [kind_of(path) for path in paths]
    graph = None
    if files.given and "netcdf" in kinds:
        with suppress(ValueError):  # Only a track needs every node of the files to have a place.
            graph = files.graph(request.neighbours)
    if paths[1:]:  # One of the files may lie wholly outside it.
        request = replace(request, period=None)
    parts = [
        _read_netcdf(path, request, graph) if kind == "netcdf" else _read_one(path, kind, request)
        for path, kind in zip(paths, kinds, strict=True)
    ]
    names = [path.name for path in paths]
    name = (names[0] if kinds[0] == "netcdf" else paths[0].stem) + (
        f" and {len(paths) - 1} more" if paths[1:] else ""
    )
    lists = [part for part in parts if isinstance(part, Observations)]
    logs = [isinstance(part, Observations) and part.is_log for part in parts]
    if not any(logs) and "netcdf" not in kinds:
        _refuse(paths[0], "a log with coordinates in its rows", cell=request.cell)
    if len(lists) == len(parts):
        readings = joined(lists, names) if lists[1:] else lists[0]
        snapped = readings.is_log and files.given
        graph = files.graph(request.neighbours) if snapped else None
        with naming(label):
            return to_field(readings, name, request.every, request.cell, graph), False, snapped
    if any(logs):
        raise ValueError(
            f"{names[logs.index(True)]} is a log, but {names[logs.index(False)]} is not; "
            "files that are read together must be of one kind"
        )
    with naming(label):
        fields = [part if isinstance(part, Field) else to_field(part, name, request.every) for part in parts]
        field = joined_fields(fields, names, request.every is not None) if fields[1:] else fields[0]
    if (
        kinds[0] == "npz"
        and not (field.graph.num_edges or files.given)
        and any(f.graph.num_edges for f in fields)
    ):
        raise ValueError(f"{label}: no one file's edges cover all the nodes; give them with --edges")
    return replace(field, name=name), not lists, field.graph is graph


def _read_one(path: Path, kind: str, request: Request) -> Field | Observations:
    if kind == "npz":
        _refuse(path, "a text table", layout=request.layout, header=request.header)
        _refuse(path, "NetCDF or a long table", variable=request.variable or request.wanted.variables or None)
        _refuse(path, "NetCDF or a table", columns=request.columns, select=request.select)
        field = read_npz(path, request.directed)
        return with_gaps(field, request.options.missing, path.name)
    files, named = request.files, named_columns(request.columns, request.variable)
    select = dict(request.select or {})
    sheet = select.pop("sheet", None) if kind == "excel" else None
    by_position = request.cell is not None
    hints = TableHints(
        files.known_ids(),
        files.given,
        by_position,
        request.layout,
        request.header,
        select or None,
        named,
        request.wanted,
    )
    with naming(path):
        if kind == "text":
            return read_field_table(path, request.options, hints)
        frame = read_parquet(path) if kind == "parquet" else read_excel(path, sheet and str(sheet))
        return read_frame(frame, request.options, hints)


def _read_netcdf(path: Path, request: Request, graph: Graph | None) -> Field:
    from dsp_torch.data.grids.netcdf import read_netcdf  # xarray is slow to load.

    _refuse(path, "a text table", layout=request.layout, header=request.header)
    given = request.files.given
    field = read_netcdf(
        path,
        variable=request.variable,
        wanted=request.wanted,
        columns=dict(request.columns) if request.columns else None,
        select=dict(request.select) if request.select else None,
        missing=marked_numbers(request.options.missing),
        every=request.every,
        cell=request.cell,
        snap_to=graph,
        region=None if given else request.region,
        period=request.period,
        build_graph=False,
    )
    if not given:
        return drop_unplaced_nodes(field)
    # The files' graph takes the place of the grid.
    return Field(**{name: vars(field)[name] for name in Field.__dataclass_fields__})


def _refuse(path: Path, needs: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"{name} is for {needs}, which {path.name} is not")
