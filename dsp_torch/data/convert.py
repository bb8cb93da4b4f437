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

from dsp_torch._checks import real_number
from dsp_torch.data.covariates import with_covariates
from dsp_torch.data.field import Field, checked_values
from dsp_torch.data.grids.gridded_field import GriddedField
from dsp_torch.data.grids.variable import from_dataset
from dsp_torch.data.ids import match_ids
from dsp_torch.data.limits import check_values
from dsp_torch.data.sampling import sample_nodes
from dsp_torch.data.selection import drop_empty_nodes, select_period, select_region
from dsp_torch.data.stage.fills import Missing
from dsp_torch.data.stage.finish import finished
from dsp_torch.data.stage.steps import parse_every
from dsp_torch.data.tables.dataframe import from_dataframe
from dsp_torch.data.wanted import parse_wanted
from dsp_torch.data.wording import listed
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
    one_variable, wanted = parse_wanted(variable, covariates)
    names, attributes = wanted.covariates, pd.DataFrame()
    if isinstance(graph, nx.Graph):
        attributes = pd.DataFrame(list(graph.nodes.values()) if names else [])
        graph = Graph.from_networkx(graph, directed=directed)
    elif directed is not None:
        raise ValueError("directed is for a NetworkX graph; a dsp_torch Graph takes it when it is built")
    if graph is not None and not isinstance(graph, Graph):
        raise ValueError(f"graph must be a dsp_torch or NetworkX Graph, got {type(graph).__name__}")

    of_nodes = {
        name: pd.to_numeric(attributes[name], errors="coerce").to_numpy(float)
        for name in names
        if name in attributes
    }
    wanted = wanted._replace(covariates=tuple(name for name in names if name not in of_nodes))
    if cell is not None:
        real_number("cell", cell, positive=True)
    for option, given in (("columns", columns), ("select", select)):
        if not isinstance(given, Mapping | None):
            raise ValueError(f"{option} must be a dict, got {given!r}")
    step = None if every is None else parse_every(every)
    options: dict[str, Any] = {"columns": columns, "select": select, "cell": cell}

    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name="field" if data.name is None else data.name)
    if isinstance(data, xr.Dataset):
        options |= {
            "variable": one_variable,
            "wanted": wanted,
            "every": step,
            "missing": missing,
            "period": period,
        }
        if graph is None:
            options |= {"region": region, "num_nodes": num_nodes, "neighbours": neighbours, "seed": seed}
            field, static = with_covariates(
                finished(from_dataset(data, **options), every=step), wanted, names, {}
            )
            return static.put_on(field)
        field, period = from_dataset(data, build_graph=False, snap_to=graph, **options), None
        if field.graph is not graph:  # Its empty places come back as the graph's, and are reported then.
            field = replace(field, dropped=())
    elif isinstance(data, pd.DataFrame | pd.Series):
        frame = pd.DataFrame(data)
        options |= {"every": step, "missing": missing, "wanted": wanted}
        field = from_dataframe(frame, one_variable, graph, neighbours, **options)
    else:
        field = _from_array(data, graph, variable=variable, **options)

    snapped = field.graph is graph and field.every is not None  # A log keeps the nodes that it never passed.
    if graph is not None and field.graph is not graph:
        field = _on_graph(field, graph)
    if period is not None:
        field = select_period(field, period)
    field = finished(field, every=step, missing=missing)
    field, static = with_covariates(field, wanted, names, of_nodes)
    if region is not None:
        field = select_region(field, region)
    known = static.known[static.graph.index_of(field.graph.node_id)] if names else None
    measured = field if snapped else drop_empty_nodes(field, known)
    if measured is not field:
        warnings.warn(f"dropped {measured.dropped[-1]}; build the model on field.graph", stacklevel=2)
    return static.put_on(
        measured if num_nodes is None else sample_nodes(measured, num_nodes, neighbours, seed)
    )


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


def _on_graph(field: Field, graph: Graph) -> Field:
    """The columns in the graph's order. A node that the data do not mention gets only gaps."""
    ids = field.graph.node_id
    node = match_ids(ids, graph.node_id)
    if (node < 0).any():
        raise ValueError(
            f"the graph has no node {listed(ids[node < 0])}; nodes are matched by id, "
            f"and the graph's are {listed(graph.node_id)}"
        )
    if (twice := pd.Index(node).duplicated(keep=False)).any():
        raise ValueError(f"{listed(ids[twice])} do not name different nodes of the graph")
    check_values(len(field.x), graph.num_nodes)
    x = np.full((len(field.x), graph.num_nodes, *field.x.shape[2:]), np.nan, dtype=field.x.dtype)
    x[:, node] = field.x
    if isinstance(field, GriddedField):  # The graph may spell the ids otherwise.
        field = replace(
            field, cell_of=dict(zip(graph.node_id[node].tolist(), field.cells.tolist(), strict=True))
        )
    log = None if field.log is None else replace(field.log, node=node[field.log.node])
    return replace(field, x=x, graph=graph, log=log)
