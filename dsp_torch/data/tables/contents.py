"""From a table with its header to a field or a list of readings, whatever its layout."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from dsp_torch._wording import listed
from dsp_torch.data.checks.limits import check_values
from dsp_torch.data.field import NO_EDGES, Field
from dsp_torch.data.nodes.ids import Names, match_ids
from dsp_torch.data.pipeline.observations import Observations, stacked
from dsp_torch.data.tables.columns import (
    TableHints,
    by_heading,
    dated_columns,
    numbered,
    used_columns,
    value_column,
    with_roles,
)
from dsp_torch.data.tables.layout import A_NODE, is_long, unnamed_time
from dsp_torch.data.tables.long_table import (
    node_column,
    read_log,
    read_long,
    select_rows,
    unnamed_node,
    without_row_ids,
)
from dsp_torch.data.tables.positions import with_position
from dsp_torch.data.tables.qualifiers import qualify
from dsp_torch.data.tables.variables import split_variables
from dsp_torch.data.text import headings
from dsp_torch.data.text.cells import is_number, is_words
from dsp_torch.data.text.numbers import parse_measurements
from dsp_torch.data.text.table import Table
from dsp_torch.data.text.times import parse_times
from dsp_torch.data.times.order import distinct_steps
from dsp_torch.graph import Graph

_SELECTOR = "<selector>"  # Stands for the key of a column that only picks rows.


def one_channel(
    table: Table, levels: list[list[str]], hints: TableHints, kept: int
) -> tuple[Table, TableHints]:
    """A header of several levels as a column for each node. The first `kept` columns hold the time."""
    wanted = [*hints.columns.get("value", ()), *(hints.select or {}).values()]
    labels = [np.array(level[kept:], object) for level in levels]
    node = max(
        range(len(labels)),
        key=lambda i: (
            (match_ids(labels[i], hints.known) >= 0).mean(),
            (match_ids(wanted, pd.unique(labels[i])) < 0).all(),
        ),
    )
    chosen = np.ones(len(labels[0]), bool)
    for level in labels[:node] + labels[node + 1 :]:
        entries = pd.unique(level[chosen])
        found = match_ids(wanted, entries)
        if (found >= 0).any():
            chosen &= level == entries[found.max()]
        elif len(entries) > 1 or (wanted and len(labels) == 2):
            raise ValueError(f"the header has the quantities {listed(entries)}; choose one with --variable")
    table = table.take(slice(None), np.r_[np.ones(kept, bool), chosen])
    hints = replace(hints, columns={}, select=None, layout="wide")
    return replace(table, header=(*["time"] * kept, *labels[node][chosen])), hints


def read_cells(table: Table, hints: TableHints, name: str = "") -> Field | Observations:
    """Find what each column holds, and read it. `name` is the node of a table that has only one."""
    names = hints.wanted.names
    table, hints = with_position(*by_heading(table, hints))
    if hints.wanted.is_plain or not (table.header or hints.wanted.variables):
        return _read_variable(table, hints, name)
    parts = {}
    for part in split_variables(table, hints.wanted.names, hints):
        found = _read_variable(part.table, part.hints, name)
        if isinstance(found, Field):  # A column for each node leaves no room for covariates.
            return _read_variable(table, hints, name)
        parts[part.number] = found, part.units
    return stacked(parts, names)


def _read_variable(table: Table, hints: TableHints, name: str) -> Field | Observations:
    known, layout, named = hints.known, hints.layout, hints.columns
    # A node may be called "t" or "site".
    is_node = match_ids(table.header, known) >= 0
    keys = [A_NODE if node else key for key, node in zip(table.keys, is_node, strict=True)]
    keys = with_roles(table, keys, named)
    clock = dated_columns(table, keys, named) or unnamed_time(table, keys, is_node)

    found = headings.coordinates(keys) if layout != "wide" else None
    # Beside a matrix without labels, x and y may well be nodes.
    positioned = found is not None and (found[1] or len(known) > 0 or not hints.has_graph)
    long = layout == "long" or (layout is None and ("node" in named or is_long(table, keys, clock)))
    if (
        positioned
        or long
        or (layout is None and not is_node.any() and unnamed_node(table, keys, known) is not None)
    ):
        table = select_rows(table, keys, hints.select)
        if clock and keys and keys[clock[0]] in headings.COUNTER and table.column(clock[0]).is_unique:
            clock = []  # It counts rows.
        keys = without_row_ids(table, keys, clock, known) if positioned else keys
        node = None if positioned and hints.by_position else node_column(table, keys, known)
        if not clock and (node == 0 or positioned or table.width > 3):
            return _survey(table, keys, node, hints, positioned)
        if node is not None or not positioned:
            return read_long(table, keys, clock or [0], node, hints)
        return read_log(table, keys, clock, hints)
    if name and clock and keys and named.keys() <= {"time", "value"} and not is_node.any():
        station = _station_in(name, known, whole_word="value" not in named)
        if "value" in named or (station and layout is None):
            return _one_station(select_rows(table, keys, hints.select), keys, clock, station or name, hints)
    if named.keys() - {"time"}:
        raise ValueError(
            "--variable and --columns choose columns of a long table or a log, but this table seems to have "
            "a column for each node; if not, add --columns node=NAME, or longitude=NAME latitude=NAME"
        )
    table = select_rows(table, keys, hints.select)
    for selector in hints.select or ():
        keys[headings.named("--select", selector, table.header)] = _SELECTOR
    return _wide(table, keys, clock)


def _survey(
    table: Table, keys: list[str], node: int | None, hints: TableHints, positioned: bool
) -> Observations:
    """Readings without a time, as one snapshot."""
    advice = f"none of {listed(table.header)} is a time; name it with --columns time=NAME"
    if not (positioned if node is None else table.column(node).is_unique):
        raise ValueError(advice)
    readings = read_log(table, keys, [], hints) if node is None else read_long(table, keys, [], node, hints)
    roles = {"row", *headings.NODE, *headings.PLACE, *headings.NOISE}
    if hints.wanted.is_plain and sum(key not in roles for key in keys) > 1:  # One of them may be a time.
        warnings.warn(f"{advice}, or else the rows are one snapshot", stacklevel=2)
    return replace(readings, rows=readings.rows.assign(time=0), notes=(*readings.notes, "no time"))


def _station_in(name: str, known: Names, whole_word: bool) -> str:
    """The id that a file's name begins with, or else holds as a word."""
    word = r"(?![^\W_])"
    ids = [node for node in map(str, known) if node.casefold() in name.casefold()]
    for before, after in (("^", word if whole_word else r"(?!\d)"), (r"[\W_]", word)):
        if found := [node for node in ids if re.search(f"(?i){before}{re.escape(node)}{after}", name)]:
            return max(found, key=len)
    return ""


def _one_station(
    table: Table, keys: list[str], clock: list[int], node: str, hints: TableHints
) -> Observations:
    """A file for each station, with a column for each quantity."""
    value = value_column(table, keys, [c for c in range(table.width) if c not in clock])
    rows = pd.DataFrame(
        {"time": parse_times(table, clock), "value": parse_measurements(table, [value])[:, 0]}, table.rows
    )
    qualify(rows, table, value, [*clock], hints.select)
    return Observations(rows.assign(node=node), notes=used_columns(table, time=clock, value=[value]))


def _is_annotation(table: Table, column: int) -> bool:
    """Whether a column holds row ids or remarks."""
    cells = table.coded(column)[1]
    return headings.key(table.header[column]) in headings.NODE or (
        not any(map(is_number, cells)) and any(map(is_words, cells))
    )


def _wide(table: Table, keys: list[str], clock: list[int]) -> Field:
    columns = [column for column in range(table.width) if column not in clock]
    if keys:
        for column in columns[1:]:
            if not table.header[column] and any(table.coded(column)[1]):
                raise ValueError(f"column {column + 1} has values but no name; put its node's id above them")
        unwanted = {_SELECTOR, *headings.TIME, *headings.COUNTER[1:]} if clock else {_SELECTOR}
        columns = [column for column in columns if table.header[column] and keys[column] not in unwanted]
        if A_NODE in keys:
            columns = [c for c in columns if keys[c] == A_NODE or not _is_annotation(table, c)]
    if not columns:
        raise ValueError("there is no column of values")
    check_values(len(table.rows), len(columns))
    headed = keys and table.header != numbered(table.width)
    node_id = np.array([table.header[c] for c in columns], object) if headed else np.arange(len(columns))
    values = _in_time_order(
        parse_measurements(table, columns), node_id, parse_times(table, clock) if clock else None
    )
    named = used_columns(table, time=clock)
    values = (
        replace(values, evident=named) if clock == [0] else replace(values, notes=(*named, *values.notes))
    )
    used = {*columns, *clock}
    spare = [name for column, name in enumerate(table.header) if name and column not in used]
    return replace(values, dropped=(*values.dropped, f"column {listed(spare)}")) if spare else values


def _in_time_order(x: np.ndarray, node_id: np.ndarray, time: np.ndarray | None) -> Field:
    """A field without edges, in time order."""
    if (twice := pd.Index(node_id).duplicated()).any():
        raise ValueError(f"more than one column is named {listed(node_id[twice])}")
    nodes = Graph(NO_EDGES, node_id=node_id)
    if time is None:
        return Field(x, nodes)
    step, times = distinct_steps(time)
    order = step.argsort(kind="stable")
    return Field(x[order], nodes, times[step[order]])
