"""Telling how a table is laid out: its header, its column of times, and whether it is wide or long."""

import numpy as np

from dsp_torch._wording import listed
from dsp_torch.data.nodes.ids import match_ids
from dsp_torch.data.tables.columns import TableHints
from dsp_torch.data.text import headings
from dsp_torch.data.text.cells import is_date, is_number, is_words
from dsp_torch.data.text.numbers import parse_numbers
from dsp_torch.data.text.table import Table

_SAMPLE_ROWS = 100
A_NODE = "<node>"  # Stands for the key of a column that is known to be a node's.


def has_header(table: Table, hints: TableHints) -> bool:
    first, known, layout = table.first_row, hints.known, hints.layout
    given = [str(name) for role, names in hints.columns.items() if role != "time" for name in names]
    by_number = given and all(name.isdecimal() and name not in first for name in given)
    if is_date(first[0]) or (
        any(map(is_number, first)) and (by_number or any(map(is_date, first[:_SAMPLE_ROWS])))
    ):
        return False
    names = [cell for cell in first if is_words(cell) and cell.casefold() not in table.options.markers]
    if names:  # Unless it is only the node of a long table's first row.
        return not (table.width == 3 and names == [first[1]] and is_number(first[0]) and is_number(first[2]))
    if layout == "long":
        return False
    if not first[0] and len(first) > 2 and len(table.cells) > 1 and all(map(is_words, table.cells[1, 1:])):
        return True  # The upper of two header rows.
    if not first[0] and len(table.cells) > 1 and (table.cells[1:, 0] != "").all():  # Above an index.
        first = first[1:]
        if all(cell.isdecimal() for cell in first) and len(set(first)) == len(first):
            return True
    if len(set(first)) <= len(first) / 2:
        return False
    if (match_ids(first, known) >= 0).mean() > 0.5 and len(set(first)) == len(first):
        return True
    if not all(cell.isdecimal() for cell in first):
        return False
    numbers = np.array(first, dtype=float)
    below = parse_numbers(table.take(slice(1, _SAMPLE_ROWS)), range(table.width))
    below = below[np.isfinite(below)]
    counts_up = len(first) > 2 and (np.diff(numbers) == 1).all() and (below % 1 != 0).any()
    if counts_up or np.median(numbers) > 10 * np.abs(below).max(initial=0):
        return True
    raise ValueError(
        f"row {table.rows[0]} ({listed(first)}) may hold node ids or values; give --header yes or --header no"
    )


def unnamed_time(table: Table, keys: list[str], is_node: np.ndarray) -> list[int]:
    """A first column of dates, or an index, or evenly spaced numbers that are no node's."""
    for column in range(min(2, table.width)):
        if is_date(table.first_row[column]):
            return [column]
    if keys and keys[0] in headings.COUNTER and (table.head[:, 0] != "").any():
        return [0]
    if len(is_node) > 1 and not is_node[0] and is_node[1:].all() and len(table.rows) > 2:
        steps = np.diff(np.unique(parse_numbers(table, [0])))
        if len(steps) == len(table.rows) - 1 and np.allclose(steps, steps[0]):
            return [0]
    return []


def starts_with_units(table: Table) -> bool:
    """Whether a row without numbers or dates stands above one that has them."""
    filled = [any(is_number(cell) or is_date(cell) for cell in row) for row in table.cells[:2].tolist()]
    return filled == [False, True] and (
        any(map(is_date, table.cells[1])) or any(map(is_words, table.first_row))
    )


def is_long(table: Table, keys: list[str], clock: list[int]) -> bool:
    if any(key in headings.NODE for key in keys) and keys.count(A_NODE) < 2:
        return True
    if table.width != 3 or A_NODE in keys:
        return False
    (_, times), (_, nodes) = (table.coded(column) for column in ((1, 0) if clock == [1] else (0, 1)))
    whole = all(is_words(node) or node.isdecimal() for node in nodes)
    return len(clock) < 2 and whole and max(len(times), len(nodes)) <= 0.6 * len(table.rows)
