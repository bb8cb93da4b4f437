"""Reading a field from a CSV or TSV file."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from dsp_torch.data.field import Field
from dsp_torch.data.ids import Names, match_ids
from dsp_torch.data.limits import check_values
from dsp_torch.data.stage.observations import Observations
from dsp_torch.data.tables.columns import dated_columns, with_roles
from dsp_torch.data.tables.layout import A_NODE, has_header, is_long, starts_with_units, unnamed_time
from dsp_torch.data.tables.long_table import node_column, read_log, read_long, select_rows
from dsp_torch.data.tables.snapshots import from_wide
from dsp_torch.data.text import headings
from dsp_torch.data.text.cells import is_date, is_number, is_words
from dsp_torch.data.text.numbers import parse_measurements
from dsp_torch.data.text.options import TextOptions
from dsp_torch.data.text.table import Table, read_table
from dsp_torch.data.text.times import parse_times, time_columns
from dsp_torch.data.wording import listed

_SELECTOR = "<selector>"  # Stands for the key of a column that only picks rows.


@dataclass(frozen=True)
class TableHints:
    """What the user and the graph's files say about a table.

    Attributes:
        known: The graph's ids, which tell a numeric header from data, and nodes from times.
        has_graph: Whether there are such files. If not, coordinates in the rows place the nodes.
        by_position: Whether rows are to be placed by their coordinates even if they name a node.
        layout, header, select: As for `read_field`.
        columns: From `named_columns`.
    """

    known: Names = ()
    has_graph: bool = False
    by_position: bool = False
    layout: str | None = None
    header: str | None = None
    select: Mapping[str, Any] | None = None
    columns: dict[str, list[str]] = field(default_factory=dict)


def read_field_table(path: Path, options: TextOptions, hints: TableHints) -> Field | Observations:
    """A wide table as a field without edges; a long table or a log as its readings."""
    known, layout, header = hints.known, hints.layout, hints.header
    times = {*headings.TIME, *map(headings.key, hints.columns.get("time", ()))}
    names = {headings.key(name) for name in known} - {""}

    def is_header(keys: list[str]) -> bool:
        return bool(times.intersection(keys)) or (len(keys) > 1 and names.issuperset(keys))

    table = read_table(path, options, is_header, known)
    if table.width > 2 and all(map(is_date, table.first_row[1:])):  # A row for each node.
        table = _transposed(table)
    if header == "yes" or (header is None and has_header(table, known, layout)):
        table = table.with_header()
    if (short := table.lengths < table.width).any():
        raise ValueError(
            f"row {table.rows[short.argmax()]} has {table.lengths[short.argmax()]} cells, not {table.width}; "
            "if the file is whole, leave an empty cell for each missing value"
        )
    # A node may be called "t" or "site".
    is_node = match_ids(table.header, known) >= 0
    keys = [A_NODE if node else key for key, node in zip(table.keys, is_node, strict=True)]
    keys = with_roles(table, keys, hints.columns)
    clock = time_columns(table, keys) or unnamed_time(table, keys, is_node)
    if clock and starts_with_units(table, clock[0]):
        table = table.take(slice(1, None))

    found = headings.coordinates(keys) if layout != "wide" else None
    # Beside a matrix without labels, x and y may well be nodes.
    positioned = found is not None and (found[1] or len(known) > 0 or not hints.has_graph)
    if positioned or layout == "long" or (layout is None and is_long(table, keys, clock)):
        table = select_rows(table, keys, hints.select)
        clock = dated_columns(table, keys) or clock
        node = None if positioned and hints.by_position else node_column(table, keys, known)
        if node is not None or not positioned:
            return read_long(table, keys, clock or [0], node, placed=not hints.has_graph)
        if not clock:
            raise ValueError(f"none of {listed(table.header)} is a time; name it with --columns time=NAME")
        return read_log(table, keys, clock)
    if hints.columns.keys() - {"time"}:
        raise ValueError(
            "--variable and --columns choose columns of a long table or a log, but this table seems to have "
            "a column for each node; if not, add --columns node=NAME, or longitude=NAME latitude=NAME"
        )
    if hints.select:
        table = select_rows(table, [], hints.select)
        for name in hints.select:
            keys[headings.named("--select", name, table.header)] = _SELECTOR
    return _wide(table, keys, clock)


def _transposed(table: Table) -> Table:
    cells = table.cells.T.copy()
    cells[0, 0] = "time"
    return replace(
        table, cells=cells, rows=np.arange(len(cells)) + 1, lengths=np.full(len(cells), cells.shape[1])
    )


def _is_annotation(table: Table, column: int) -> bool:
    """Whether a column holds row ids or remarks."""
    cells = table.cells[:, column].tolist()
    return headings.key(table.header[column]) in headings.NODE or (
        not any(map(is_number, cells)) and any(map(is_words, cells))
    )


def _wide(table: Table, keys: list[str], clock: list[int]) -> Field:
    columns = [column for column in range(table.width) if column not in clock]
    if keys:
        for column in columns[1:]:
            if not table.header[column] and (table.cells[:, column] != "").any():
                raise ValueError(f"column {column + 1} has values but no name; put its node's id above them")
        unwanted = {_SELECTOR, *headings.TIME, *headings.COUNTER[1:]} if clock else {_SELECTOR}
        columns = [column for column in columns if table.header[column] and keys[column] not in unwanted]
        if A_NODE in keys:
            columns = [c for c in columns if keys[c] == A_NODE or not _is_annotation(table, c)]
    if not columns:
        raise ValueError("there is no column of values")
    check_values(len(table.cells), len(columns))
    node_id = (
        np.array([table.header[column] for column in columns], object) if keys else np.arange(len(columns))
    )
    values = from_wide(
        parse_measurements(table, columns), node_id, parse_times(table, clock) if clock else None
    )
    used = {*columns, *clock}
    spare = [name for column, name in enumerate(table.header) if name and column not in used]
    return replace(values, dropped=(*values.dropped, f"column {listed(spare)}")) if spare else values
