"""A table of several variables as one table for each, which the usual readers can read."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsp_torch._wording import listed
from dsp_torch.data.nodes.ids import match_ids
from dsp_torch.data.tables.columns import TableHints
from dsp_torch.data.tables.row_selection import selected_rows
from dsp_torch.data.text import headings
from dsp_torch.data.text.table import Table

_PLACES_ROWS = headings.PLACE + headings.TIME + headings.NODE


class Part(NamedTuple):
    """The rows and columns of one variable, with its number among the names asked for."""

    number: int
    table: Table
    hints: TableHints
    units: str = ""


def split_variables(
    table: Table, names: Sequence[str], hints: TableHints, flag: str = "--variable"
) -> Iterator[Part]:
    """A part for each name that heads a column, or is an entry of a column such as `parameter`.

    The empty name stands for what the others leave.
    """
    column = np.where([bool(name) for name in names], match_ids(names, table.header), -1)
    quantity = quantity_column(table)
    codes, entries = (np.zeros(0, int), np.zeros(0)) if quantity is None else table.coded(quantity)
    entry = np.where([bool(name) for name in names], match_ids(names, entries), -1)
    if all(names) and (column < 0).all() and (entry < 0).all():
        there = listed(table.header) + (f", and the quantities {listed(entries)}" if len(entries) else "")
        raise ValueError(f"{flag}: there is no {listed(names)}; the columns are {there}")
    others = [c for c, key in enumerate(table.keys) if c not in column or key in _PLACES_ROWS]
    chosen = {k: v for k, v in (hints.select or {}).items() if headings.key(k) not in headings.QUANTITY}

    for number, name in enumerate(names):
        if not name:
            rest = _columns(table, others) if (column >= 0).any() else table
            yield Part(number, rest.take(~np.isin(codes, entry)) if (entry >= 0).any() else rest, hints)
        elif column[number] >= 0:
            # Such a column holds for every quantity in its row.
            kept = [c for c in others if table.keys[c] not in headings.QUANTITY + headings.UNITS]
            part = _columns(table, [*kept, column[number]])
            heading = f"{name} values" if column[number] in kept else part.header[-1]
            part = replace(part, header=(*part.header[:-1], heading))
            select = {k: v for k, v in chosen.items() if match_ids([k], part.header)[0] >= 0}
            if select != (hints.select or {}):
                part = part.take(selected_rows(table, hints.select or {}))
            yield Part(
                number, part, replace(hints, columns=hints.columns | {"value": [heading]}, select=select)
            )
        elif entry[number] >= 0:
            part = _columns(table, others).take(codes == entry[number])
            units = headings.find(part.keys, headings.UNITS)
            unit = "" if units is None else str(part.head[0, units])
            yield Part(number, part, replace(hints, select=chosen), unit)


def quantity_column(table: Table) -> int | None:
    """The column that says what each row measures."""
    return next((table.keys.index(name) for name in headings.QUANTITY if name in table.keys), None)


def _columns(table: Table, columns: Sequence[int]) -> Table:
    return replace(table.take(slice(None), columns), header=tuple(table.header[c] for c in columns))
