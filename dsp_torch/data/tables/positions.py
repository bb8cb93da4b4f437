"""Positions that are written in one column or in four, as the two columns that the readers expect."""

import re
import shlex
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from dsp_torch.data.nodes.ids import match_ids
from dsp_torch.data.tables.columns import TableHints, first_entry, with_roles
from dsp_torch.data.text import headings
from dsp_torch.data.text.numbers import parse_coordinates
from dsp_torch.data.text.table import Table

_MOST_COLUMNS = 500
_NUMBER = r"([-+]?\d+(?:\.\d*)?(?:e[-+]?\d+)?)"
_POINT = rf"(?i)^(?:SRID=\d+;)?POINT ?Z?M? ?\( *{_NUMBER} +{_NUMBER}[^,]*\)$"
_PAIR = rf"(?i)^[(\[]? *{_NUMBER}(?: *[,;] *| +){_NUMBER} *[)\]]?$"
_PAIR_HEADING = re.compile("coord|position|location|geo|point|gps|lat.*l(on|ng)|l(on|ng).*lat")
_COMPASS = ({"E", "W", "EAST", "WEST"}, {"N", "S", "NORTH", "SOUTH"})
_COMPASS_HEADING = re.compile("^(ns|ew)|hemi|^(gps)?(lat|lon|lng)")


def with_position(table: Table, hints: TableHints) -> tuple[Table, TableHints]:
    """The table with any WKT point or pair split in two, and any columns of N, S, E and W made signs."""
    if not table.header or table.width > _MOST_COLUMNS:
        return table, hints
    roles = [role for role in hints.columns if role in ("longitude", "latitude", "x", "y")]
    named = {headings.named("--columns", hints.columns[role][0], table.header) for role in roles}
    is_named = len(roles) == 2 and len(named) == 1
    if not is_named and (found := headings.coordinates(with_roles(table, table.keys, hints.columns))):
        return _signed(table, found[0]) if found[1] else table, hints
    for column in named or range(table.width):
        first, key = first_entry(table, column).replace("\xa0", " "), table.keys[column]
        is_pair = is_named or (first.count(".") == 2 and _PAIR_HEADING.search(key))
        spelling = _PAIR if is_pair and re.match(_PAIR, first) else _POINT
        is_node = table.header[column] in hints.columns.get("node", ())
        if not re.match(spelling, first) or is_node or match_ids([first], hints.known)[0] >= 0:
            continue
        codes, texts = table.coded(column)
        cells = pd.Series(texts).str.replace("\xa0", " ").replace("POINT EMPTY", "")
        # A cell of another form is left whole, for the parser of numbers to name.
        pair = [part.fillna(cells).to_numpy(object) for _, part in cells.str.extract(spelling).items()]
        size = [pd.to_numeric(pd.Series(part), errors="coerce").abs().median() for part in pair]
        axes = ["x", "y"] if max(size) > 360 else ["longitude", "latitude"]
        east_first = spelling is _POINT or first[0] == "[" or size[0] > 90 or re.search("l(on|ng).*lat", key)
        axes = roles if is_named and spelling is _PAIR else axes if east_first else axes[::-1]
        kept = [c for c in range(table.width) if c != column]
        table = replace(
            table,
            columns=(*(table.columns[c] for c in kept), *(part[codes] for part in pair)),
            header=(*(table.header[c] for c in kept), *(f"{a} ({table.header[column]})" for a in axes)),
        )
        return table, replace(hints, columns={r: n for r, n in hints.columns.items() if r not in roles})
    return table, hints


def warn_if_degrees(table: Table, axes: list[int], points: np.ndarray) -> None:
    """A GIS heads degrees X and Y. Metres would hardly crowd into a small box away from the origin."""
    points = points[:: len(points) // 10_000 + 1]
    points = points[np.isfinite(points).all(axis=1) & points.any(axis=1)]
    if not (points % 1).any() or (np.abs(points) > (360, 90)).any():
        return
    if np.abs(points.mean(axis=0)).max() > 1.5 * np.ptp(points, axis=0).max():
        x, y = (shlex.quote(table.header[column]) for column in axes)
        warnings.warn(
            f"the columns {x} and {y} are read as metres, but look like degrees; if they are, give "
            f"--columns longitude={x} latitude={y}, and if not, --columns x={x} y={y}",
            stacklevel=2,
        )


def _signed(table: Table, axes: list[int]) -> Table:
    def holds(column: int, points: set[str]) -> bool:
        if column >= table.width or first_entry(table, column).upper() not in {"", *points}:
            return False
        return {""} != {text.upper() for text in table.coded(column)[1]} <= {"", *points}

    # One such column beside the position may be the way that the traffic runs.
    compass: list[int | None] = [axis + 1 for axis in axes]
    if not all(holds(axis + 1, points) for axis, points in zip(axes, _COMPASS, strict=True)):
        headed = [c for c, key in enumerate(table.keys) if _COMPASS_HEADING.search(key) and c not in axes]
        compass = [next((c for c in headed if holds(c, points)), None) for points in _COMPASS]
    if compass == [None, None]:
        return table
    degrees, columns = parse_coordinates(table, axes), list(table.columns)
    whole, minutes = np.divmod(np.abs(degrees), 100)
    beyond, placed = (np.abs(degrees) > (360, 90)).any(axis=1), (np.abs(degrees) > 0).any(axis=1)
    if beyond.sum() > placed.sum() / 2 and (minutes >= 60).mean() < 0.01:  # NMEA writes ddmm.mmmm.
        degrees = np.sign(degrees) * (whole + minutes / 60)
    for axis, column, values in zip(axes, compass, degrees.T, strict=True):
        columns[axis] = values
        if column is not None:
            codes, texts = table.coded(column)
            negative = np.array([text.upper().startswith(("S", "W")) for text in texts])[codes]
            columns[axis] = np.where(negative, -np.abs(values), values)
    return replace(table, columns=tuple(columns))
