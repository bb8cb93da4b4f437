"""Handing each file to the reader of its format."""

from pathlib import Path
from typing import Any

from dsp_torch._wording import naming
from dsp_torch.data.checks.fills import marked_numbers, with_gaps
from dsp_torch.data.files.frames import load_frame
from dsp_torch.data.files.kinds import kind_of
from dsp_torch.data.files.npz import read_npz
from dsp_torch.data.pipeline.request import Parsed, Request
from dsp_torch.data.tables.columns import TableHints, named_columns
from dsp_torch.data.tables.dataframe import read_frame
from dsp_torch.data.tables.field_file import read_field_table


def parse_file(path: Path, request: Request) -> Parsed:
    with naming(path):
        kind = kind_of(path)
    if kind in ("npz", "netcdf"):
        _refuse(path, "a text table", layout=request.layout, header=request.header)
    if kind == "npz":
        _refuse(path, "NetCDF or a long table", variable=request.variable or request.wanted.variables or None)
        _refuse(path, "NetCDF or a table", columns=request.columns, select=request.select)
        field = with_gaps(read_npz(path, request.directed), request.options.missing, path.name)
        return Parsed(field, path.name, "array")
    if kind == "netcdf":
        from dsp_torch.data.grids.netcdf import open_netcdf  # xarray is slow to load.
        from dsp_torch.data.grids.variable import parse_dataset

        with open_netcdf(path) as dataset:
            return Parsed(parse_dataset(dataset, path.name, **dataset_options(request)), path.name, "netcdf")
    select = dict(request.select or {})
    with naming(path):
        if kind == "text":
            return Parsed(
                read_field_table(path, request.options, table_hints(request, select)), path.name, "table"
            )
        frame = load_frame(path, select)
        return Parsed(read_frame(frame, request.options, table_hints(request, select)), path.name, "table")


def table_hints(request: Request, select: Any) -> TableHints:
    return TableHints(
        known=request.graph.known_ids(),
        has_graph=request.graph.given,
        projected=request.crs is not None,
        by_position=request.cell is not None,
        layout=request.layout,
        header=request.header,
        select=select or None,
        columns=named_columns(request.columns, request.variable),
        wanted=request.wanted,
    )


def dataset_options(request: Request) -> dict[str, Any]:
    """The keywords of `parse_dataset`. A given graph has coordinates of its own, for any region."""
    return {
        "variable": request.variable,
        "wanted": request.wanted,
        "columns": request.columns,
        "select": request.select,
        "missing": marked_numbers(request.options.missing),
        "region": None if request.graph.given or request.crs else request.region,
        "period": request.period,
        "has_graph": request.graph.given,
    }


def _refuse(path: Path, needs: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"{name} is for {needs}, which {path.name} is not")
