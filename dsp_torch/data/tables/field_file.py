"""Reading a field from a CSV or TSV file."""

import re
from pathlib import Path

import numpy as np

from dsp_torch.data.field import Field
from dsp_torch.data.pipeline.observations import Observations
from dsp_torch.data.tables.columns import TableHints, by_heading
from dsp_torch.data.tables.contents import one_channel, read_cells
from dsp_torch.data.tables.layout import has_header, starts_with_units
from dsp_torch.data.text import headings
from dsp_torch.data.text.cells import is_date, is_number
from dsp_torch.data.text.delimited import read_rest, read_table
from dsp_torch.data.text.options import TextOptions
from dsp_torch.data.text.table import Table

_LARGE_BYTES = 2**20
_TOP_ROWS = 2000


def read_field_table(path: Path, options: TextOptions, hints: TableHints) -> Field | Observations:
    """A wide table as a field without edges; a long table or a log as its readings."""
    if path.stat().st_size > _LARGE_BYTES:
        top = _read(path, options, hints, _TOP_ROWS)
        if top:
            top, named = by_heading(_without_units(top), hints)
            if top.header and (table := read_rest(path, top, _fraction_columns(top, named))):
                return read_cells(table, named, path.stem)
    table = _read(path, options, hints)
    assert table is not None
    if table.header and _has_levels(table):
        levels = [list(table.header), table.first_row]
        # pandas gives the index's name a row of its own.
        table = table.take(slice(1 if any(table.cells[1, 1:]) else 2, None))
        table, hints = one_channel(table, levels, hints, kept=1)
    return read_cells(_without_units(table), hints, path.stem)


def _read(path: Path, options: TextOptions, hints: TableHints, most_rows: int | None = None) -> Table | None:
    """The rows below the header. `None` if `most_rows` cannot show what the rest is like."""
    times = {*headings.TIME, "yy", "yyyy", *map(headings.key, hints.columns.get("time", ()))}
    names = {headings.key(name) for name in hints.known} - {""}

    def is_header(keys: list[str]) -> bool:
        return bool(times.intersection(keys)) or (len(keys) > 1 and names.issuperset(keys))

    table = read_table(path, options, is_header, hints.known, most_rows)
    if table.width > 2 and all(map(is_date, table.first_row[1:])):  # A row for each node.
        if most_rows:
            return None
        cells = table.cells.T.copy()
        cells[0, 0] = "time"
        table = Table(
            tuple(cells.T),
            np.arange(len(cells)) + 1,
            np.full(len(cells), cells.shape[1]),
            options,
            table.delimiter,
        )
    if hints.header == "yes" or (hints.header is None and has_header(table, hints)):
        table = table.with_header()
    if (short := table.lengths < table.width).any():
        raise ValueError(
            f"row {table.rows[short.argmax()]} has {table.lengths[short.argmax()]} cells, not {table.width}; "
            "if the file is whole, leave an empty cell for each missing value"
        )
    irregular = most_rows and (_has_levels(table) or table.options is not options)
    return None if irregular else table


def _without_units(table: Table) -> Table:
    return table.take(slice(1, None)) if table.header and starts_with_units(table) else table


def _has_levels(table: Table) -> bool:
    """Whether the header goes on in the next row, as when each node has several quantities."""
    names = table.header[1:]
    repeated = len(set(names)) < len(names) and all(names) and len(table.rows) > 2
    return (
        repeated
        and all(table.first_row[1:])
        and not is_date(table.first_row[0])
        and not is_number(table.first_row[0])
    )


def _fraction_columns(top: Table, hints: TableHints) -> list[int]:
    """Columns that pandas may read as floats. Ids and times stay text, since 1.10 is not 1.1."""
    if top.delimiter == ";" or top.options.decimal == "comma":
        return []
    labels = {*headings.NODE, *headings.VEHICLE, *headings.TIME, *map(headings.key, hints.select or ())}
    labels |= {headings.key(n) for role in ("time", "node", "vehicle") for n in hints.columns.get(role, ())}
    fraction = re.compile(r"-?\d*\.\d+").fullmatch
    return [c for c, key in enumerate(top.keys) if key not in labels and any(map(fraction, top.head[:, c]))]
