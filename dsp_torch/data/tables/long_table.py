"""A table with a row for each reading, placed by a node's id or by a position."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dsp_torch.data.ids import Names, match_ids
from dsp_torch.data.stage.observations import POSITION, Observations
from dsp_torch.data.stage.places import in_metres
from dsp_torch.data.stage.select import check_one_quantity, selected
from dsp_torch.data.tables.columns import is_id, value_column
from dsp_torch.data.text import headings
from dsp_torch.data.text.cells import MISSING
from dsp_torch.data.text.numbers import parse_measurements, parse_numbers
from dsp_torch.data.text.table import Table
from dsp_torch.data.text.times import parse_times
from dsp_torch.data.wording import counted, listed

_NODE_OR_VEHICLE = {"id", "name", "sensor", "sensorid", "code", "label"}
_STANDING_SCATTER = 100  # Metres.
_RELOCATIONS = 3


def select_rows(table: Table, keys: list[str], select: Mapping[str, Any] | None) -> Table:
    """The rows that `select` picks. It comes before parsing, since the others may hold anything."""
    if select:
        if not isinstance(select, Mapping):
            raise ValueError(f"select must map headings to entries, as in {{'site': 'a'}}, got {select!r}")
        wanted = {headings.named("--select", name, table.header) for name in select}
        table = table.take(selected(_labels(table, sorted(wanted)), select))
    chosen = {headings.key(name) for name in select or ()}
    check_one_quantity(_labels(table, [c for c, k in enumerate(keys) if k in headings.QUANTITY - chosen]))
    return table


def node_column(table: Table, keys: list[str], known: Names) -> int | None:
    """The column of node ids. Ids whose coordinates keep changing name vehicles instead."""
    node, found = headings.find(keys, headings.NODE), headings.coordinates(keys)
    if node is None and found is not None:  # Such as buoy_id.
        spare = (c for c, key in enumerate(keys) if is_id(table.header[c]) and key not in headings.VEHICLE)
        node = next((c for c in spare if match_ids([table.cells[0, c]], known)[0] >= 0), None)
    if node is None or found is None or keys[node] in ("node", "nodeid"):
        return node
    ids = table.cells[:, node].astype(object)
    in_graph = (match_ids(pd.unique(ids), known) >= 0).any()
    if in_graph and keys[node] in set(headings.NODE) - _NODE_OR_VEHICLE:
        return node
    if headings.find(keys, headings.VEHICLE) is not None and not in_graph:
        return None
    try:
        return None if _moves(ids, parse_numbers(table, found[0]), found[1]) else node
    except ValueError:
        if in_graph:  # The coordinates are not needed, so they may be written in any way.
            return node
        raise


def read_long(
    table: Table, keys: list[str], clock: list[int], node: int | None, placed: bool
) -> Observations:
    """Rows of time, node and value. With `placed`, any coordinates in the rows go with them."""
    others = [column for column in range(table.width) if column not in clock]
    if node in clock or len(others) < 2:
        raise ValueError(f"a long table needs columns of time, node and value, got {listed(table.header)}")
    node = others[0] if node is None else node
    value = value_column(table, keys, [column for column in others if column != node])
    rows = pd.DataFrame(
        {"time": parse_times(table, clock), "value": parse_measurements(table, [value])[:, 0]}, table.rows
    )
    rows["node"] = table.names(node)
    if not placed or (found := headings.coordinates(keys)) is None:
        return Observations(rows)
    rows[POSITION] = parse_numbers(table, found[0])
    return Observations(rows, found[1])


def read_log(table: Table, keys: list[str], clock: list[int]) -> Observations:
    """Rows of position and value, with any time, vehicle and noise."""
    axes, geographic = headings.coordinates(keys) or ([], False)
    vehicle = headings.find(keys, headings.VEHICLE + headings.NODE)
    value = value_column(table, keys, [c for c in range(table.width) if c not in (*clock, *axes, vehicle)])

    dropped: tuple[str, ...] = ()
    if clock:
        entries = pd.Series(table.cells[:, clock[0]].astype(object))
        undated = entries.isin([text for text in entries.unique() if text.casefold() in MISSING]).to_numpy()
        if undated.all():
            raise ValueError(
                f"column {table.header[clock[0]]!r} is empty; name another with --columns time=NAME"
            )
        if undated.any():
            table, dropped = table.take(~undated), (f"{counted(int(undated.sum()), 'row')} with no time",)
    rows = pd.DataFrame(parse_numbers(table, axes), table.rows, POSITION)
    rows["value"] = parse_measurements(table, [value])[:, 0]
    if clock:
        rows["time"] = parse_times(table, clock)
    if vehicle is not None:
        rows["vehicle"] = table.cells[:, vehicle].astype(object)
    roles = {
        "time": clock,
        "position": axes,
        "value": [value],
        "vehicle": [] if vehicle is None else [vehicle],
    }
    used = (f"{role} {listed([table.header[c] for c in found])}" for role, found in roles.items() if found)
    return with_noise(Observations(rows, geographic, (", ".join(used),), dropped), table, keys)


def with_noise(readings: Observations, table: Table, keys: list[str]) -> Observations:
    """Add the table's column `noise_std`, if it has one."""
    if (column := headings.find(keys, headings.NOISE)) is None:
        return readings
    noise = parse_measurements(table, [column])[:, 0]
    if (bad := noise < 0).any():
        raise ValueError(f"{table.place(int(bad.argmax()), column)} is negative; leave it empty if unknown")
    return replace(readings, rows=readings.rows.assign(noise_std=noise))


def _labels(table: Table, columns: list[int]) -> pd.DataFrame:
    return pd.DataFrame(table.cells[:, columns].astype(object), columns=[table.header[c] for c in columns])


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
