"""The files of live use: new readings, and lists of nodes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dsp_torch._wording import listed, naming
from dsp_torch.data.checks.fills import LEAST_HUGE, without_fills
from dsp_torch.data.checks.fixes import drop_bad_fixes
from dsp_torch.data.files.frames import load_table
from dsp_torch.data.nodes.ids import find_ids, match_ids
from dsp_torch.data.nodes.place_names import find_nodes
from dsp_torch.data.nodes.projection import Crs, in_one_system
from dsp_torch.data.nodes.snapping import snap_to_graph
from dsp_torch.data.pipeline.observations import Observations, for_each_variable, stacked
from dsp_torch.data.pipeline.wanted import parse_wanted
from dsp_torch.data.tables.columns import TableHints, by_heading, dated_columns, named_columns, with_roles
from dsp_torch.data.tables.long_table import node_column, read_log, select_rows, with_noise
from dsp_torch.data.tables.positions import with_position
from dsp_torch.data.tables.qualifiers import qualify
from dsp_torch.data.tables.variables import quantity_column, split_variables
from dsp_torch.data.text import headings
from dsp_torch.data.text.cells import is_words
from dsp_torch.data.text.delimited import read_rows
from dsp_torch.data.text.numbers import parse_measurements, parse_numbers
from dsp_torch.data.text.options import TextOptions
from dsp_torch.data.text.table import Table
from dsp_torch.data.text.times import parse_times
from dsp_torch.graph import Graph


def read_readings(
    path: str | Path,
    graph: Graph,
    variable: str | Sequence[str] | None = None,
    columns: Mapping[str, Any] | None = None,
    select: Mapping[str, Any] | None = None,
    crs: Crs = None,
    **text_options: Any,
) -> Observations:
    """Read a table of node and reading, or a piece of a log. Options are as for `read_field`.

    In the rows, `node` is an index into `graph`, and `sensor` the number that the file gives, if any.
    With a list of variables, `variable` is an index into it; the file may lack all but one.
    `rows.attrs["name"]` says what was read: the value column's heading, or the quantity column's entry.
    """
    one, wanted = parse_wanted(variable)
    options, hints = (
        TextOptions(**text_options),
        TableHints(
            graph.node_id,
            projected=not graph.geographic,
            select=select,
            columns=named_columns(columns, one),
            wanted=wanted,
        ),
    )
    with naming(path):
        table = load_table(Path(path).expanduser(), options, _is_header, graph.node_id)
        first = table.first_row
        keys = [headings.key(cell) for cell in first]
        titled = _is_header(keys) and headings.find(keys, headings.VALUE) is not None
        if titled or ((match_ids(first, graph.node_id) < 0).all() and all(is_words(c) for c in first if c)):
            table = table.with_header()
        table, hints = with_position(*by_heading(table, hints))

        if wanted.is_plain:
            readings = _read_variable(table, hints, graph)
            names = [readings.rows.attrs["name"]]
        else:
            parts = list(split_variables(table, hints.wanted.variables, hints))
            found = {
                part.number: (_read_variable(part.table, part.hints, graph), part.units) for part in parts
            }
            readings = stacked(found, wanted.variables)
            names = [part.rows.attrs["name"] for part, _ in found.values()]
        readings = _without_fills(readings)
        if readings.is_log:
            readings = in_one_system(readings, crs if graph.geographic else None, graph)[0]
            readings = snap_to_graph(drop_bad_fixes(readings), graph)
        readings.rows.attrs["name"] = ", ".join(names)
        return readings


def _read_variable(table: Table, hints: TableHints, graph: Graph) -> Observations:
    keys = with_roles(table, table.keys, hints.columns)
    table = select_rows(table, keys, hints.select)
    clock = dated_columns(table, keys, hints.columns)
    if headings.coordinates(keys) is None or _names_nodes(table, keys, graph):
        readings = _by_node(table, keys, clock, graph, hints)
    else:
        readings = read_log(table, keys, clock if (table.cells[:, clock] != "").any() else [], hints)
    if (quantity := quantity_column(table)) is not None and len(entries := table.coded(quantity)[1]) == 1:
        readings.rows.attrs["name"] = entries[0] if is_words(entries[0]) else readings.rows.attrs["name"]
    return readings


def read_node_list(path: str | Path, graph: Graph, **text_options: Any) -> list[int]:
    """Read node ids from one column, from one row, or from the id column of a table."""
    options = TextOptions(**text_options)
    with naming(path):
        path = Path(path).expanduser()
        table = read_rows(path, options, split_at_spaces=False)
        cells = table.cells[table.cells != ""].tolist()
        lines = [table.delimiter.join(filter(None, row)) for row in table.cells.tolist()]
        rejoined = [line.replace(",", ", ") for line in lines]  # "Paris, TX", without quotes.
        for names in (cells, lines, rejoined, " ".join(cells).split()):
            if ((found := match_ids(names, graph.node_id)) >= 0).all():
                return found.tolist()
        for row, heading in enumerate(table.cells.tolist()):
            if (column := headings.find([headings.key(cell) for cell in heading], headings.NODE)) is not None:
                if (match_ids(table.cells[:row, column].tolist(), graph.node_id) >= 0).any():
                    break
                return find_ids(table.take(slice(row + 1, None)).names(column), graph.node_id).tolist()
        return find_nodes(cells, graph)


def _without_fills(readings: Observations) -> Observations:
    """A few readings cannot show whether 999 is a peak, so such values are left for the model to judge."""

    def cleaned(value: np.ndarray) -> np.ndarray:
        high = (value > 0) & (value < LEAST_HUGE)
        return np.where(high, value, without_fills(np.where(high, np.nan, value)))

    value = for_each_variable(readings.rows, cleaned)
    return replace(readings, rows=readings.rows.assign(value=value))


def _is_header(keys: list[str]) -> bool:
    return len(keys) > 1 and any(key in headings.NODE + headings.LATITUDE for key in keys)


def _names_nodes(table: Table, keys: list[str], graph: Graph) -> bool:
    """Whether rows that have coordinates also have the ids of nodes, rather than of vehicles or sensors."""
    node = node_column(table, keys, graph.node_id)
    if node is None or keys[node] in ("node", "nodeid"):
        return node is not None
    ids = pd.unique(table.cells[:, node].astype(object))
    numbered = keys[node] == "sensor" and all(name.isdecimal() for name in ids) and graph.pos is not None
    return not numbered and bool((match_ids(ids, graph.node_id) >= 0).any())


def _by_node(
    table: Table, keys: list[str], clock: list[int], graph: Graph, hints: TableHints
) -> Observations:
    node, value = _node_and_value(table, keys, clock, graph)
    rows = pd.DataFrame({"node": find_ids(table.names(node), graph.node_id)}, table.rows)
    rows["value"] = parse_measurements(table, [value])[:, 0]
    if (sensor := headings.find(keys, ["sensor"])) not in (None, node):
        rows["sensor"] = _sensors(table, keys.index("sensor"))
    elif sensor is None and (vehicle := headings.find(keys, headings.VEHICLE)) not in (None, node, value):
        rows["vehicle"] = table.cells[:, vehicle].astype(object)
    if (time := _times(table, clock)) is not None:
        rows["time"] = time
    rows.attrs["name"] = table.header[value] if table.header else ""
    qualify(rows, table, value, [*clock, node], hints.select)
    return with_noise(Observations(rows), table, keys)


def _node_and_value(table: Table, keys: list[str], clock: list[int], graph: Graph) -> tuple[int, int]:
    node, value = headings.find(keys, headings.NODE), headings.find(keys, headings.VALUE)
    unwanted: tuple[str, ...] = (
        headings.COUNTER + headings.NODE + headings.PLACE + headings.TIME + headings.NOISE
    )
    if table.width > 2 + len(clock):
        unwanted += headings.VEHICLE
    free = [
        c for c in range(table.width) if c not in (*clock, node, value) and not (keys and keys[c] in unwanted)
    ]
    # A column named sensor numbers the sensors, unless nothing else can be nodes.
    if node is not None and keys[node] == "sensor":
        if len(free) > (value is None):
            node = None
        elif all(cell.isdecimal() and int(cell) < len(table.cells) for cell in table.cells[:, node]):
            raise ValueError("the sensors are numbered, but not placed; add a column named node")
    if node is not None and value is not None:
        return node, value
    if len(free) != [node, value].count(None):
        raise ValueError(
            f"expected a column of nodes and one of readings, got {listed(table.header or table.first_row)}; "
            "name them node and reading in a header"
        )
    if node is not None:
        return node, free[0]
    if value is not None:
        return free[0], value
    # The node comes first, unless only the second column can be nodes.
    first, second = (match_ids(table.cells[:, column].tolist(), graph.node_id) >= 0 for column in free)
    swapped = not first.any() and second.any() and not any(map(is_words, table.cells[:, free[0]]))
    return (free[1], free[0]) if swapped else (free[0], free[1])


def _sensors(table: Table, column: int) -> list[int]:
    if (bad := ~np.strings.isdecimal(np.strings.replace(table.cells[:, column], ".0", ""))).any():
        row = int(bad.argmax())
        raise ValueError(
            f"{table.place(row, column)} holds {table.cells[row, column]!r}, not a sensor's number"
        )
    return [int(number) for number in parse_numbers(table, [column])[:, 0]]


def _times(table: Table, clock: list[int]) -> np.ndarray | None:
    dated = (table.cells[:, clock] != "").any(axis=1)
    if not dated.any():
        return None
    times = parse_times(table.take(dated), clock)
    if times.dtype.kind not in "Miuf":
        raise ValueError(
            f"the time {listed(np.unique(times))} is not a date or a number; write it like 2024-01-31 18:00"
        )
    if (times == times[0]).all():  # People fill it in once.
        return np.repeat(times[:1], len(dated))
    return parse_times(table, clock)
