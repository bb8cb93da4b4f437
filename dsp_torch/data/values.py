"""A wide or a long table as snapshots of named nodes."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from dsp_torch.data import _columns
from dsp_torch.data._cells import MISSING, is_date, is_number, is_words
from dsp_torch.data._numbers import parse_measurements, parse_numbers
from dsp_torch.data._times import parse_times, time_columns
from dsp_torch.data._wording import counted, listed
from dsp_torch.data.ids import Names, match_ids
from dsp_torch.data.limits import check_values
from dsp_torch.data.table import Table, read_table
from dsp_torch.data.text import TextOptions

_SAMPLE_ROWS = 100
_A_NODE = "<node>"  # Stands for the key of a column that is known to be a node's.


@dataclass(frozen=True, eq=False)
class Values:
    """A field that has no graph yet.

    Attributes:
        x: `[T, N]`, with NaN for a gap.
        node_id: `[N]`.
        time: `[T]`, if known.
        dropped: As for `Field`.
        ordered: Whether the source gave the nodes an order, as columns do and a long table's rows do not.
    """

    x: np.ndarray
    node_id: np.ndarray
    time: np.ndarray | None = None
    dropped: tuple[str, ...] = ()
    ordered: bool = True


def from_wide(x: np.ndarray, node_id: np.ndarray, time: np.ndarray | None) -> Values:
    """Put the rows in time order. A row may be repeated, but not contradicted."""
    if (twice := pd.Index(node_id).duplicated()).any():
        raise ValueError(f"more than one column is named {listed(node_id[twice])}")
    if time is None:
        return Values(x, node_id)
    step, times = _steps(time)
    first = np.unique(step, return_index=True)[1]
    for row in np.setdiff1d(np.arange(len(x)), first):
        if not np.array_equal(x[row], x[first[step[row]]], equal_nan=True):
            raise ValueError(
                f"the time {time[row]} has two rows with different values; keep one, add the UTC offset "
                "if clocks went back, or give --layout long if rows are time, node, value"
            )
    return Values(x[first], node_id, times, _repeats(len(x) - len(first)))


def from_long(time: np.ndarray, node: np.ndarray, value: np.ndarray) -> Values:
    """Spread rows of time, node and value into snapshots. Nodes keep the order in which they first appear."""
    step, times = _steps(time)
    column, node_id = pd.factorize(node)
    check_values(len(times), len(node_id))
    x = np.full((len(times), len(node_id)), np.nan)
    seen = ~np.isnan(value)
    x[step[seen], column[seen]] = value[seen]
    if (clash := seen & (x[step, column] != value)).any():
        row = clash.argmax()
        raise ValueError(
            f"node {str(node[row])!r} has two values at time {time[row]}, "
            f"{value[row]:g} and {x[step[row], column[row]]:g}; keep one"
        )
    return Values(x, node_id, times, _repeats(int(seen.sum() - (~np.isnan(x)).sum())), ordered=False)


def read_values(
    path: Path,
    options: TextOptions,
    known: Names = (),
    layout: str | None = None,
    header: str | None = None,
    variable: str | None = None,
) -> Values:
    """Read a text table. `known`, the graph's ids, tells a numeric header from data, and nodes from times."""
    names = {_columns.key(name) for name in known} - {""}

    def is_header(keys: list[str]) -> bool:
        return any(key in _columns.TIME for key in keys) or (len(keys) > 1 and names.issuperset(keys))

    table = read_table(path, options, is_header, known)
    if table.width > 2 and all(map(is_date, table.first_row[1:])):  # A row for each node.
        table = _transposed(table)
    if header == "yes" or (header is None and _has_header(table, known, layout)):
        table = table.with_header()
    if (short := table.lengths < table.width).any():
        raise ValueError(
            f"row {table.rows[short.argmax()]} has {table.lengths[short.argmax()]} cells, not {table.width}; "
            "if the file is whole, leave an empty cell for each missing value"
        )
    # A node may be called "t" or "site".
    is_node = match_ids(table.header, known) >= 0
    keys = [_A_NODE if node else key for key, node in zip(table.keys, is_node, strict=True)]
    clock = time_columns(table, keys) or _unnamed_time(table, keys, is_node)
    if clock and _starts_with_units(table, clock[0]):
        table = table.take(slice(1, None))
    if layout == "long" or (layout is None and _is_long(table, keys, clock)):
        return _long(table, keys, clock or [0], variable)
    if variable is not None:
        raise ValueError(
            "--variable chooses a column of a long table, but this one has a column for each node"
        )
    return _wide(table, keys, clock)


def _steps(time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's snapshot, and the snapshots' times."""
    if time.dtype.kind in "Miuf":
        return np.unique(time, return_inverse=True)[::-1]
    warnings.warn(
        f"times such as {str(time[0])!r} are not dates or numbers, so they keep their order", stacklevel=2
    )
    step, labels = pd.factorize(time)
    return step, np.array(labels, dtype=str)


def _repeats(count: int) -> tuple[str, ...]:
    return (counted(count, "repeated row"),) if count else ()


def _transposed(table: Table) -> Table:
    cells = table.cells.T.copy()
    cells[0, 0] = "time"
    return replace(
        table, cells=cells, rows=np.arange(len(cells)) + 1, lengths=np.full(len(cells), cells.shape[1])
    )


def _has_header(table: Table, known: Names, layout: str | None) -> bool:
    first = table.first_row
    if is_date(first[0]):
        return False
    names = [cell for cell in first if is_words(cell) and cell.casefold() not in table.options.markers]
    if names:  # Unless it is only the node of a long table's first row.
        return not (table.width == 3 and names == [first[1]] and is_number(first[0]) and is_number(first[2]))
    if layout == "long":
        return False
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


def _unnamed_time(table: Table, keys: list[str], is_node: np.ndarray) -> list[int]:
    """A first column of dates, or an index, or evenly spaced numbers that are no node's."""
    for column in range(min(2, table.width)):
        if is_date(table.cells[0, column]):
            return [column]
    if keys and keys[0] in _columns.COUNTER and (table.cells[:, 0] != "").any():
        return [0]
    if len(is_node) > 1 and not is_node[0] and is_node[1:].all() and len(table.cells) > 2:
        steps = np.diff(np.unique(parse_numbers(table, [0])))
        if len(steps) == len(table.cells) - 1 and np.allclose(steps, steps[0]):
            return [0]
    return []


def _starts_with_units(table: Table, clock: int) -> bool:
    if len(table.cells) < 2 or any(is_number(cell) or is_date(cell) for cell in table.first_row):
        return False
    return not is_words(table.cells[1, clock])


def _is_long(table: Table, keys: list[str], clock: list[int]) -> bool:
    if any(key in _columns.NODE for key in keys) and keys.count(_A_NODE) < 2:
        return True
    if table.width != 3 or _A_NODE in keys:
        return False
    times, nodes = (table.cells[:, column].tolist() for column in (0, 1))
    if clock == [1]:
        times, nodes = nodes, times
    whole = all(is_words(node) or node.isdecimal() for node in set(nodes))
    return whole and len(set(times)) <= 0.6 * len(times) and len(set(nodes)) <= 0.6 * len(nodes)


def _long(table: Table, keys: list[str], clock: list[int], variable: str | None) -> Values:
    others = [column for column in range(table.width) if column not in clock]
    node = _columns.find(keys, _columns.NODE)
    if node in clock or len(others) < 2:
        raise ValueError(f"a long table needs columns of time, node and value, got {listed(table.header)}")
    node = others[0] if node is None else node
    others.remove(node)
    if variable is not None:
        found = match_ids([variable], [table.header[column] for column in others if table.header])[0]
        candidates = [others[found]] if found >= 0 else []
    elif (named := _columns.find(keys, _columns.VALUE)) is not None:
        candidates = [named]
    elif len(others) > 1 and keys:
        unwanted = _columns.PLACE + _columns.COUNTER + _columns.NODE + _columns.TIME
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
    return _columns.key(table.header[column]) in _columns.NODE or (
        not any(map(is_number, cells)) and any(map(is_words, cells))
    )


def _wide(table: Table, keys: list[str], clock: list[int]) -> Values:
    columns = [column for column in range(table.width) if column not in clock]
    if keys:
        for column in columns[1:]:
            if not table.header[column] and (table.cells[:, column] != "").any():
                raise ValueError(f"column {column + 1} has values but no name; put its node's id above them")
        unwanted = {*_columns.TIME, *_columns.COUNTER[1:]} if clock else set()
        columns = [column for column in columns if table.header[column] and keys[column] not in unwanted]
        if _A_NODE in keys:
            columns = [c for c in columns if keys[c] == _A_NODE or not _is_annotation(table, c)]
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
