"""NumPy, pandas and xarray objects as fields."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import torch
import xarray as xr

from dsp_torch.data.checks.fills import Missing, with_gaps
from dsp_torch.data.field import Field, checked_values
from dsp_torch.data.files.formats import dataset_options, table_hints
from dsp_torch.data.grids.variable import parse_dataset
from dsp_torch.data.nodes.given_graph import GivenGraph
from dsp_torch.data.pipeline.assemble import assemble
from dsp_torch.data.pipeline.request import Parsed, Request
from dsp_torch.data.tables.dataframe import read_frame
from dsp_torch.data.text.options import TextOptions
from dsp_torch.graph import Graph


def as_field(
    data: Any,
    graph: Graph | nx.Graph | None = None,
    *,
    directed: bool | None = None,
    variable: str | Sequence[str] | None = None,
    covariates: Sequence[str] | None = None,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    select: Mapping[str, Any] | None = None,
    every: str | float | timedelta | np.timedelta64 | None = None,
    cell: float | None = None,
    missing: Missing = (),
    region: Sequence[float] | None = None,
    period: Sequence[str | int] | None = None,
    num_nodes: int | None = None,
    neighbours: int = 6,
    seed: int = 0,
    time_format: str | None = None,
    crs: str | int | None = None,
    area: Any = None,
) -> Field:
    """Make a field of data in memory, as `read_field` does of a file, and with the same options.

    Args:
        data: A wide or long DataFrame; a DataArray or Dataset, gridded or time × node; or an array
            `[T, N]` or `[T, N, V]`, which has no ids, so that its nodes must be in the graph's order.
        graph: The field's nodes take its order, and are matched to it by id. Without one, the data
            need coordinates to build it from.
        directed: Whether to keep the one-way edges of a NetworkX graph.
        covariates: Names to look up among a NetworkX graph's node attributes, and then in the data.
    """
    source = GivenGraph(graph, directed)
    request = Request.of(
        source,
        variable=variable,
        covariates=covariates,
        columns=columns,
        select=select,
        every=every,
        cell=cell,
        region=region,
        period=period,
        num_nodes=num_nodes,
        neighbours=neighbours,
        seed=seed,
        options=TextOptions(missing=missing, time_format=time_format),
        crs=crs,
        area=area,
    )
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name="field" if data.name is None else data.name)
    if isinstance(data, xr.Dataset):
        content, kind = parse_dataset(data, **dataset_options(request)), "netcdf"
        if source.given and isinstance(content, Field):  # Its empty places come back as the graph's.
            content = replace(content, dropped=())
    elif isinstance(data, pd.DataFrame | pd.Series):
        content, kind = read_frame(pd.DataFrame(data), request.options, table_hints(request, select)), "table"
    else:
        nodes = source.graph(neighbours) if source.given else None
        array = _from_array(data, nodes, variable=variable, columns=columns, select=select, cell=cell)
        content, kind = with_gaps(array, missing, ""), "array"

    name = content.name if isinstance(content, Field) else str(content.rows.attrs.get("name", ""))
    field = assemble(
        [Parsed(content, "the data", kind)], request, name or ("" if kind == "array" else "field")
    )
    if source.given or kind == "table":
        for note in (note for note in field.dropped if "without values" in note):
            warnings.warn(f"dropped {note}; build the model on field.graph", stacklevel=2)
    return field


def _from_array(data: Any, graph: Graph | None, **labelled: object) -> Field:
    if isinstance(data, torch.Tensor):
        data = data.detach().cpu().numpy()
    array = np.ma.asarray(data)
    if array.dtype.kind not in "biuf":
        raise ValueError(
            f"data must hold numbers, got {type(data).__name__} of {array.dtype}; read_field reads files"
        )
    for option, value in labelled.items():
        if value is not None:
            raise ValueError(f"an array has no variables or labels, got {option}={value!r}")
    if graph is None:
        raise ValueError("an array needs a graph; Graph.from_points builds one from coordinates")
    floats = array.astype(np.result_type(array.dtype, np.float32))
    return Field(checked_values(np.ma.filled(floats, np.nan)), graph)
