"""The small files of live use: one step's readings, and lists of nodes."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dsp_torch.data.ids import find_ids, match_ids
from dsp_torch.data.text import headings
from dsp_torch.data.text.cells import is_date, is_words
from dsp_torch.data.text.numbers import parse_measurements, parse_numbers
from dsp_torch.data.text.options import TextOptions
from dsp_torch.data.text.table import Table, read_rows, read_table
from dsp_torch.data.text.times import parse_times, time_columns
from dsp_torch.data.wording import listed, naming
from dsp_torch.graph import Graph


class Readings(NamedTuple):
    """One step's readings, in the file's order.

    Attributes:
        nodes: Where each was taken, as node indices.
        values: NaN for a missing reading.
        sensors: Which sensor took each, if the file says.
        time: One for the whole file, if it has any; in UTC if it has a time zone.
    """

    nodes: list[int]
    values: list[float]
    sensors: list[int] | None
    time: np.datetime64 | float | None


def find_nodes(names: list[str], graph: Graph) -> list[int]:
    """The indices of the nodes whose ids were typed as `names`."""
    return find_ids(names, graph.node_id).tolist()


def read_readings(path: str | Path, graph: Graph, **text_options: Any) -> Readings:
    """Read a table of node and reading, and perhaps sensor and time. Other columns are ignored."""
    options = TextOptions(**text_options)
    with naming(path):
        table = read_table(Path(path).expanduser(), options, _names_nodes, graph.node_id)
        first = table.first_row
        keys = [headings.key(cell) for cell in first]
        named = _names_nodes(keys) and headings.find(keys, headings.VALUE) is not None
        if named or ((match_ids(first, graph.node_id) < 0).all() and all(is_words(c) for c in first if c)):
            table = table.with_header()

        keys = table.keys
        clock = time_columns(table, keys) or [c for c in range(table.width) if is_date(table.cells[0, c])][:1]
        node, value = _node_and_value(table, clock, graph)
        sensor = headings.find(keys, ["sensor"])
        return Readings(
            find_ids(table.names(node), graph.node_id).tolist(),
            parse_measurements(table, [value])[:, 0].tolist(),
            None if sensor in (None, node) else _sensors(table, keys.index("sensor")),
            _one_time(table, clock),
        )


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


def _names_nodes(keys: list[str]) -> bool:
    return len(keys) > 1 and any(key in headings.NODE for key in keys)


def _node_and_value(table: Table, clock: list[int], graph: Graph) -> tuple[int, int]:
    keys = table.keys
    node, value = headings.find(keys, headings.NODE), headings.find(keys, headings.VALUE)
    unwanted = headings.COUNTER + headings.NODE + headings.PLACE + headings.TIME
    free = [
        c for c in range(table.width) if c not in (*clock, node, value) and not (keys and keys[c] in unwanted)
    ]
    if (
        node is not None and keys[node] == "sensor"
    ):  # It numbers the sensors, unless nothing else can be nodes.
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


def _one_time(table: Table, clock: list[int]) -> np.datetime64 | float | None:
    dated = table.take((table.cells[:, clock] != "").any(axis=1))  # People fill it in once.
    if not len(dated.cells):
        return None
    times = np.unique(parse_times(dated, clock))
    if times.dtype.kind not in "Miuf":
        raise ValueError(
            f"the time {listed(times)} is not a date or a number; write it like 2024-01-31 18:00"
        )
    if len(times) > 1:
        raise ValueError(f"a step has one time, but the rows have {listed(times)}; give them the same")
    return times[0] if times.dtype.kind == "M" else float(times[0])
