"""A table with a row for each reading, placed by a node's id or by a position."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dsp_torch._wording import counted, listed
from dsp_torch.data.nodes.ids import Names, match_ids
from dsp_torch.data.nodes.snapping import in_metres
from dsp_torch.data.pipeline.observations import POSITION, Observations
from dsp_torch.data.tables.columns import TableHints, is_id, used_columns, value_column
from dsp_torch.data.tables.positions import warn_if_degrees
from dsp_torch.data.tables.qualifiers import qualify
from dsp_torch.data.tables.row_selection import check_one_quantity, selected_rows
from dsp_torch.data.text import headings
from dsp_torch.data.text.cells import MISSING, is_words
from dsp_torch.data.text.numbers import parse_coordinates, parse_measurements
from dsp_torch.data.text.table import Table
from dsp_torch.data.text.times import parse_times

_NODE_OR_VEHICLE = {"id", "name", "sensor", "sensorid", "code", "label"}
_STANDING_SCATTER = 100  # Metres.
_RELOCATIONS = 3
_LEAST_NEW = 0.9  # Some rows may be given twice.
_MOST_COLUMNS = 100
_MOST_JUDGED = 200_000  # Rows that are enough to tell a vehicle from a station.


def select_rows(table: Table, keys: list[str], select: Mapping[str, Any] | None) -> Table:
    """The rows that `select` picks. It comes before parsing, since the others may hold anything."""
    if select:
        table = table.take(selected_rows(table, select))
    chosen = {headings.key(name) for name in select or ()}
    columns = [
        keys.index(name) for name in headings.QUANTITY + headings.UNITS if name in keys and name not in chosen
    ]
    for column in columns:
        entries = table.coded(column)[1]
        # A "unit" may be a numbered device, and a "metric" the value itself.
        kinds = {re.sub(r"[\d\W]", "", entry.casefold()) for entry in entries if entry}
        if (
            len(kinds) > 1
            or keys[column].startswith("param")
            or (keys[column] not in headings.UNITS and any(kinds))
        ):
            check_one_quantity(pd.DataFrame({table.header[column]: table.labels(column)}))
    return table


def unnamed_node(table: Table, keys: list[str], known: Names) -> int | None:
    """A column such as buoy_id: it holds the graph's ids, or ids that each keep to a place of their own."""
    found = headings.coordinates(keys)
    for column, name in enumerate(table.header[:_MOST_COLUMNS]):
        first = table.head[0, column]
        has_role = keys[column] in (*headings.VEHICLE, "time", "value", "<node>")
        if has_role or not (is_id(name) or is_words(first)):
            continue
        if len(known) and match_ids([first], known)[0] >= 0:
            return column
        if found and not len(known) and re.search(r"(?i)station|site|buoy|gauge|monitor|well|location", name):
            codes, ids = table.coded(column)
            if 1 < len(ids) < len(codes) and "type" not in keys[column] and "num" not in keys[column]:
                return column
    return None


def without_row_ids(table: Table, keys: list[str], clock: list[int], known: Names) -> list[str]:
    """`keys`, in which an id that is new in every row of a log counts rows. It is no node and no vehicle."""

    def counts_rows(column: int) -> bool:
        ids = table.coded(column)[1]
        if len(ids) < max(3, _LEAST_NEW * len(table.rows)) or (match_ids(ids[:100], known) >= 0).all():
            return False
        # Stations that are each read once, at one time, keep their names.
        return any(len(table.coded(c)[1]) > 1 for c in clock) or (not clock and keys[column] == "id")

    return ["row" if key in _NODE_OR_VEHICLE and counts_rows(c) else key for c, key in enumerate(keys)]


def node_column(table: Table, keys: list[str], known: Names) -> int | None:
    """The column of node ids. Ids whose coordinates keep changing name vehicles instead."""
    node, found = headings.find(keys, headings.NODE), headings.coordinates(keys)
    if node is None:
        node = unnamed_node(table, keys, known)
    elif keys[node] != "node" and len(known) and (match_ids(table.coded(node)[1], known) < 0).all():
        others = (keys.index(name) for name in headings.NODE if name in keys)
        node = next((c for c in others if (match_ids(table.coded(c)[1], known) >= 0).all()), node)
    if node is None or found is None or keys[node] in ("node", "nodeid"):
        return node
    ids, names = table.coded(node)
    in_graph = (match_ids(names, known) >= 0).any()
    if in_graph and keys[node] in set(headings.NODE) - _NODE_OR_VEHICLE:
        return node
    if headings.find(keys, headings.VEHICLE) is not None and not in_graph:
        return None
    try:
        some = slice(None, None, len(ids) // _MOST_JUDGED + 1)
        return None if _moves(ids[some], parse_coordinates(table.take(some), found[0]), found[1]) else node
    except ValueError:
        if in_graph:  # The coordinates are not needed, so they may be written in any way.
            return node
        raise


def read_long(
    table: Table, keys: list[str], clock: list[int], node: int | None, hints: TableHints
) -> Observations:
    """Rows of time, node and value. Without a graph, any coordinates in the rows go with them."""
    others = [column for column in range(table.width) if column not in clock]
    if node in clock or len(others) < 2:
        raise ValueError(f"a long table needs columns of time, node and value, got {listed(table.header)}")
    node = others[0] if node is None else node
    place = (headings.coordinates(keys) or ([], False))[0]
    value = value_column(table, keys, [column for column in others if column not in (node, *place)])
    time = parse_times(table, clock) if clock else 0
    rows = pd.DataFrame({"time": time, "value": parse_measurements(table, [value])[:, 0]}, table.rows)
    rows["node"] = table.names(node)
    rows.attrs["name"] = table.header[value] if table.header else ""
    axes, geographic = (headings.coordinates(keys) if not hints.has_graph else None) or ([], False)
    if axes:
        rows[POSITION] = _points(table, axes, geographic, hints)
    roles = [key if column not in (*clock, node, value) else "" for column, key in enumerate(keys)]
    if vehicle := [roles.index(key) for key in headings.VEHICLE if key in roles][:1]:
        rows["vehicle"] = table.labels(vehicle[0])
    qualify(rows, table, value, [*clock, node, *axes, *vehicle], hints.select)
    notes = used_columns(table, time=clock, node=[node], position=axes, value=[value], vehicle=vehicle)
    readings = Observations(rows, geographic, notes)
    try:
        return with_noise(readings, table, roles)
    except ValueError as error:  # The snapshots are sound without it.
        warnings.warn(f"left out the column noise_std: {error}", stacklevel=2)
        return readings


def read_log(table: Table, keys: list[str], clock: list[int], hints: TableHints) -> Observations:
    """Rows of position and value, with any time, vehicle and noise."""
    axes, geographic = headings.coordinates(keys) or ([], False)
    vehicle = headings.find(keys, headings.VEHICLE + headings.NODE)
    others = [
        c for c, key in enumerate(keys) if c not in (*clock, *axes, vehicle) and key not in ("row", "index")
    ]
    value = value_column(table, keys, others)

    dropped: tuple[str, ...] = ()
    if clock:
        undated = np.zeros(len(table.rows), bool)
        try:
            time = parse_times(table, clock)
        except ValueError:
            codes, entries = table.coded(clock[0])
            undated = np.array([text.casefold() in MISSING for text in entries])[codes]
            if not undated.any():
                raise
        if undated.all():
            raise ValueError(
                f"column {table.header[clock[0]]!r} is empty; name another with --columns time=NAME"
            )
        if undated.any():
            table, dropped = table.take(~undated), (f"{counted(int(undated.sum()), 'row')} with no time",)
            time = parse_times(table, clock)
    rows = pd.DataFrame(_points(table, axes, geographic, hints), table.rows, POSITION, copy=False)
    rows["value"] = parse_measurements(table, [value])[:, 0]
    if clock:
        rows["time"] = time
    if vehicle is not None:
        rows["vehicle"] = table.labels(vehicle)
    rows.attrs["name"] = table.header[value]
    qualify(rows, table, value, [*clock, *axes, vehicle], hints.select)
    notes = used_columns(table, time=clock, position=axes, value=[value], vehicle=[vehicle])
    return with_noise(Observations(rows, geographic, notes, dropped), table, keys)


def with_noise(readings: Observations, table: Table, keys: list[str]) -> Observations:
    """Add the table's column `noise_std`, if it has one."""
    if (column := headings.find(keys, headings.NOISE)) is None:
        return readings
    noise = parse_measurements(table, [column])[:, 0]
    if (bad := noise < 0).any():
        raise ValueError(f"{table.place(int(bad.argmax()), column)} is negative; leave it empty if unknown")
    return replace(readings, rows=readings.rows.assign(noise_std=noise))


def _points(table: Table, axes: list[int], geographic: bool, hints: TableHints) -> np.ndarray:
    points = parse_coordinates(table, axes)
    if not (geographic or hints.projected or "x" in hints.columns):
        warn_if_degrees(table, axes, points)
    return points


def _moves(ids: np.ndarray, points: np.ndarray, geographic: bool) -> bool:
    fixed = np.isfinite(points).all(axis=1) & points.any(axis=1)
    if geographic:
        fixed &= np.abs(points[:, 1]) <= 90
    if not fixed.any():
        return False
    tracks = pd.DataFrame(in_metres(points[fixed], geographic)).groupby(ids[fixed])
    extent = (tracks.max() - tracks.min()).max(axis=1)
    restless = tracks.nunique().max(axis=1) > np.minimum(_RELOCATIONS, tracks.size() / 2)
    return bool((restless & (extent > (_STANDING_SCATTER if geographic else 0))).any())
