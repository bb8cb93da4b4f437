"""A pandas DataFrame, read by the rules of a table in a file."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dsp_torch.data.field import Field
from dsp_torch.data.stage.fills import Missing
from dsp_torch.data.stage.observations import Observations
from dsp_torch.data.stage.spread import to_field
from dsp_torch.data.stage.steps import Every
from dsp_torch.data.tables.columns import TableHints, named_columns
from dsp_torch.data.tables.contents import one_channel, read_cells
from dsp_torch.data.text import headings
from dsp_torch.data.text.options import TextOptions
from dsp_torch.data.text.table import Table
from dsp_torch.data.wanted import PLAIN, Wanted
from dsp_torch.graph import Graph


def read_frame(frame: pd.DataFrame, options: TextOptions, hints: TableHints) -> Field | Observations:
    """As `read_field_table`. The index counts as the first columns."""
    if frame.empty:
        raise ValueError(f"the DataFrame is empty: its shape is {list(frame.shape)}")
    index, columns = frame.index, frame.columns
    counts_rows = isinstance(index, pd.RangeIndex) and index.name is None
    names = [] if counts_rows else ["" if name is None else str(name) for name in index.names]
    if len(names) == 1 and index.dtype.kind in "iufm" and not hints.columns.keys() & {"time", "node"}:
        names = names if headings.key(names[0]) in headings.TIME + headings.NODE else [""]
    if names:
        frame = pd.concat(
            [index.to_frame(index=False), frame.reset_index(drop=True)], axis=1, ignore_index=True
        )
    levels = [[*names, *map(str, columns.get_level_values(level))] for level in range(columns.nlevels)]
    rows = np.arange(len(frame))
    table = Table(frame, rows, np.full(len(frame), frame.shape[1]), options, header=tuple(levels[0]))
    if levels[1:]:
        table, hints = one_channel(table, levels, hints, kept=len(names))
    found = read_cells(table, hints)
    return replace(found, time=index.to_numpy()) if isinstance(found, Field) and found.time is None else found


def from_dataframe(
    frame: pd.DataFrame,
    variable: str | None,
    graph: Graph | None,
    neighbours: int,
    *,
    columns: Mapping[str, Any] | None = None,
    select: Mapping[str, Any] | None = None,
    every: Every | None = None,
    cell: float | None = None,
    missing: Missing = (),
    wanted: Wanted = PLAIN,
) -> Field:
    """The frame's nodes in its own order. They get edges only if there is no `graph` to match them to."""
    known = () if graph is None else graph.node_id
    named = named_columns(columns, variable)
    hints = TableHints(
        known, graph is not None, cell is not None, select=select, columns=named, wanted=wanted
    )
    field = read_frame(frame, TextOptions(missing=missing), hints)
    if cell is not None and (graph is not None or isinstance(field, Field) or not field.is_log):
        raise ValueError("cell is for a log with coordinates in its rows and no graph")
    if isinstance(field, Observations):
        field = to_field(field, field.rows.attrs["name"], every, cell, graph if field.is_log else None)
    nodes = field.graph
    if graph is None:
        if nodes.pos is None:
            raise ValueError(
                "give a graph, or a long DataFrame with columns of longitude and latitude, or x and y"
            )
        nodes = Graph.from_points(nodes.pos, neighbours, geographic=nodes.geographic, node_id=nodes.node_id)
    return replace(field, graph=nodes, name=field.name or "field")
