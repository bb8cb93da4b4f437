"""Reading a field from a CSV or TSV file."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from dsp_torch.data.ids import Names, match_ids
from dsp_torch.data.limits import check_values
from dsp_torch.data.tables.layout import A_NODE, has_header, is_long, starts_with_units, unnamed_time
from dsp_torch.data.tables.snapshots import Snapshots, from_long, from_wide
from dsp_torch.data.text import headings
from dsp_torch.data.text.cells import MISSING, is_date, is_number, is_words
from dsp_torch.data.text.numbers import parse_measurements
from dsp_torch.data.text.options import TextOptions
from dsp_torch.data.text.table import Table, read_table
from dsp_torch.data.text.times import parse_times, time_columns
from dsp_torch.data.wording import listed


def read_snapshots(
    path: Path,
    options: TextOptions,
    known: Names = (),
    layout: str | None = None,
    header: str | None = None,
    variable: str | None = None,
) -> Snapshots:
    """Read a text table. `known`, the graph's ids, tells a numeric header from data, and nodes from times."""
    names = {headings.key(name) for name in known} - {""}

    def is_header(keys: list[str]) -> bool:
        return any(key in headings.TIME for key in keys) or (len(keys) > 1 and names.issuperset(keys))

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
    clock = time_columns(table, keys) or unnamed_time(table, keys, is_node)
    if clock and starts_with_units(table, clock[0]):
        table = table.take(slice(1, None))
    if layout == "long" or (layout is None and is_long(table, keys, clock)):
        return _long(table, keys, clock or [0], variable)
    if variable is not None:
        raise ValueError(
            "--variable chooses a column of a long table, but this one has a column for each node"
        )
    return _wide(table, keys, clock)


def _transposed(table: Table) -> Table:
    cells = table.cells.T.copy()
    cells[0, 0] = "time"
    return replace(
        table, cells=cells, rows=np.arange(len(cells)) + 1, lengths=np.full(len(cells), cells.shape[1])
    )


def _long(table: Table, keys: list[str], clock: list[int], variable: str | None) -> Snapshots:
    others = [column for column in range(table.width) if column not in clock]
    node = headings.find(keys, headings.NODE)
    if node in clock or len(others) < 2:
        raise ValueError(f"a long table needs columns of time, node and value, got {listed(table.header)}")
    node = others[0] if node is None else node
    others.remove(node)
    if variable is not None:
        found = match_ids([variable], [table.header[column] for column in others if table.header])[0]
        candidates = [others[found]] if found >= 0 else []
    elif (named := headings.find(keys, headings.VALUE)) is not None:
        candidates = [named]
    elif len(others) > 1 and keys:
        unwanted = headings.PLACE + headings.COUNTER + headings.NODE + headings.TIME
        candidates = [c for c in others if keys[c] not in unwanted and _holds_numbers(table.cells[:, c])]
    else:
        candidates = others
    if len(candidates) != 1:
        names = [table.header[column] if table.header else column + 1 for column in others]
        raise ValueError(f"name the column of values with --variable: one of {listed(names)}")
    return from_long(
        parse_times(table, clock), table.names(node), parse_measurements(table, candidates)[:, 0]
    )


def _holds_numbers(cells: np.ndarray) -> bool:
    return is_number(next((cell for cell in cells if cell.casefold() not in MISSING), ""))


def _is_annotation(table: Table, column: int) -> bool:
    """Whether a column holds row ids or remarks."""
    cells = table.cells[:, column].tolist()
    return headings.key(table.header[column]) in headings.NODE or (
        not any(map(is_number, cells)) and any(map(is_words, cells))
    )


def _wide(table: Table, keys: list[str], clock: list[int]) -> Snapshots:
    columns = [column for column in range(table.width) if column not in clock]
    if keys:
        for column in columns[1:]:
            if not table.header[column] and (table.cells[:, column] != "").any():
                raise ValueError(f"column {column + 1} has values but no name; put its node's id above them")
        unwanted = {*headings.TIME, *headings.COUNTER[1:]} if clock else set()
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
