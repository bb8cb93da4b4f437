"""Fields and graphs from files, and from the names of bundled data."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from dsp_torch._checks import whole_number
from dsp_torch.data.checks.limits import within_memory
from dsp_torch.data.datasets.bundled import BUNDLED, SIMULATED_STEPS, is_simulated
from dsp_torch.data.datasets.simulation import DEFAULT_NODES, realisation
from dsp_torch.data.field import Field
from dsp_torch.data.files.formats import parse_file
from dsp_torch.data.files.sources import Unpacker, expanded
from dsp_torch.data.graph_files.files import GraphFiles
from dsp_torch.data.nodes.projection import graph_in_degrees
from dsp_torch.data.pipeline.assemble import assemble
from dsp_torch.data.pipeline.request import Request
from dsp_torch.data.text.options import TextOptions
from dsp_torch.graph import Graph

_NOTHING_TO_DIRECT = "directed describes the edges of an edges file or an .npz, but none are given"


def read_field(
    source: str | Path | Sequence[str | Path],
    *,
    nodes: str | Path | None = None,
    edges: str | Path | None = None,
    distances: bool = False,
    directed: bool | None = None,
    variable: str | Sequence[str] | None = None,
    covariates: Sequence[str] | None = None,
    covariate_file: str | Path | None = None,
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
    districts: str | None = None,
    time_format: str | None = None,
    crs: str | int | None = None,
    area: Any = None,
) -> Field:
    """Read a field and its graph. Nodes that never have a value are left out, as `Field.summary` reports.

    A log, whose rows have a time, a position and a value, is cut into steps and put on a grid. With
    `nodes` or `edges` its positions snap to the nearest street or node instead, and every node is kept.

    Args:
        source: A CSV, TSV, NetCDF, `.npz`, Parquet, Excel or vector file (GPX, GeoJSON, KML, GeoPackage,
            Shapefile), which may be in gzip, zip or tar, or the name of a bundled data set.
            A list of files, or a pattern such as `"sst-*.nc"`, is joined in time.
            The name of a simulation gives 2,500 steps on the graph of `simulate` with that size and seed.
            Their events are independent of that call's, so they can test a model trained on it.
        nodes: A table of id with longitude and latitude, or x and y; or a vector file of points.
        edges: An edge list, an adjacency matrix, GraphML or a vector file of lines.
        distances: Whether the weights in `edges` are distances rather than affinities.
        directed: Whether sensors travel an edge only from its source to its target. By default one-way
            edges are made two-way, with a warning.
        variable: The NetCDF variable, or the value column of a long table, if there are several. A list
            reads them all, as `x` `[T, N, V]`; it may also name entries of a column such as `parameter`.
        covariates: Names to look up in `nodes` or GraphML, then in the source, then in `covariate_file`.
            A node that has covariates and coordinates is kept even if it has no values.
        covariate_file: A long table or NetCDF, matched to the nodes by id or place and to the steps by time.
        columns: The heading of any of `time`, `node`, `value`, `vehicle`, `longitude`, `latitude`, `x`, `y`.
        select: Keep a table's rows that have these entries, such as `{"parameter": "pm25"}`; or
            one level of a NetCDF dimension; or a workbook's `sheet`; or a vector file's `layer`.
        every: The length of a step, such as `"1h"`. Repeats are averaged.
        cell: The side of a log's grid cells, in metres.
        region: South, north, west and east edges in degrees, all included.
        period: The first and last year, month or day, such as `("2016-01", "2020-12")`.
        num_nodes: Keep only this many nodes, drawn at random.
        neighbours: How many nearest nodes each one is joined to, if no edges are given.
        seed: For the draw of `num_nodes`, or for a simulation.
        layout: `"wide"` for a column for each node, `"long"` for rows of time, node and value.
        header: `"yes"` or `"no"`: whether a first row of numbers holds the node ids.
        encoding: The code page of text files that are not Unicode.
        decimal: `"point"` or `"comma"`: the decimal mark in 1.234 or 1,234.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`: the order in 01/02/03.
        missing: Markers of a missing value, besides the usual ones.
        districts: The column of `nodes`, or node attribute in GraphML, that names each node's district.
            By default it is `district`, if there is one.
        time_format: How the times are written, in the codes of `strptime`, such as `"%Y.%m.%d_%H.%M"`.
        crs: The system of projected x and y, such as `"EPSG:32633"`. They become longitude and latitude.
        area: A box like `region`, or a polygon, to fill with a log's cells, whether it passed them or not.
    """
    if is_simulated(name := source[0] if isinstance(source, list | tuple) and len(source) == 1 else source):
        for_files: dict[str, Any] = {"nodes": nodes, "edges": edges, "distances": distances or None}
        for_files |= {"directed": directed, "neighbours": None if neighbours == 6 else neighbours}
        for_files |= {"variable": variable, "columns": columns, "select": select, "every": every}
        for_files |= {"cell": cell, "region": region, "period": period, "layout": layout, "header": header}
        for_files |= {
            "covariates": covariates or None,
            "covariate_file": covariate_file,
            "districts": districts,
            "crs": crs,
            "area": area,
        }
        return _simulated(str(name), num_nodes, seed, **for_files)
    sources, options = expanded(source), TextOptions(encoding, decimal, date_order, missing, time_format)
    if distances and edges is None:
        raise ValueError("distances describes the weights of an edges file, but none is given")
    if num_nodes is not None and edges is not None:
        raise ValueError("num_nodes joins its sample by nearness, which would ignore edges; give only one")
    label = source if isinstance(source, str) and source in BUNDLED else _and_more(str(sources[0]), sources)

    with Unpacker() as unpacker, within_memory(label):
        paths = [path for one in sources for path in unpacker.files(one)]
        request = Request.of(
            GraphFiles(unpacker.one_file(nodes), unpacker.one_file(edges), distances, directed, options, crs),
            variable=variable,
            covariates=covariates,
            covariate_file=covariate_file,
            columns=columns,
            select=select,
            every=every,
            cell=cell,
            region=region,
            period=period,
            num_nodes=num_nodes,
            neighbours=neighbours,
            seed=seed,
            options=options,
            layout=layout,
            header=header,
            districts=districts,
            crs=crs,
            area=area,
            directed=directed if edges is None else False,
        )
        # One of several files may lie wholly outside the period.
        parts = [parse_file(path, replace(request, period=None) if paths[1:] else request) for path in paths]
        if request.directed and not any(isinstance(x, Field) and x.graph.num_edges for x, *_ in parts):
            raise ValueError(_NOTHING_TO_DIRECT)
        name = paths[0].name if parts[0].kind == "netcdf" else paths[0].stem
        return assemble(parts, request, _and_more(name, paths), label)


def _and_more(first: str, paths: Sequence[Path]) -> str:
    return f"{first} and {len(paths) - 1} more" if paths[1:] else first


def _simulated(name: str, num_nodes: int | None, seed: int, **for_files: Any) -> Field:
    if given := [option for option, value in for_files.items() if value is not None]:
        raise ValueError(f"{name} is simulated, so {given[0]} does not apply; it takes num_nodes and seed")
    nodes = DEFAULT_NODES if num_nodes is None else whole_number("num_nodes", num_nodes, 1)
    with within_memory(name):
        return realisation(name, nodes, SIMULATED_STEPS, seed, number=1)


def read_graph(
    nodes: str | Path | None = None,
    edges: str | Path | None = None,
    distances: bool = False,
    neighbours: int = 6,
    *,
    directed: bool | None = None,
    crs: str | int | None = None,
    **text_options: Any,
) -> Graph:
    """The graph alone, for a fleet that has no readings yet. Arguments as for `read_field`."""
    if directed and edges is None:
        raise ValueError(_NOTHING_TO_DIRECT)
    with Unpacker() as unpacker, within_memory(edges or nodes):
        plain = unpacker.one_file(nodes), unpacker.one_file(edges)
        files = GraphFiles(*plain, distances, directed, TextOptions(**text_options), crs)
        return graph_in_degrees(files.graph(neighbours), crs and (files.crs or crs))
