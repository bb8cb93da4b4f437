"""A table of node ids and coordinates."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from dsp_torch._wording import listed
from dsp_torch.data.checks.fills import without_fills
from dsp_torch.data.files.frames import load_table
from dsp_torch.data.nodes.ids import match_ids
from dsp_torch.data.tables.columns import TableHints
from dsp_torch.data.tables.positions import with_position
from dsp_torch.data.text import headings
from dsp_torch.data.text.numbers import parse_coordinates, parse_measurements
from dsp_torch.data.text.options import TextOptions


class Nodes(NamedTuple):
    """Where nodes are.

    Attributes:
        ids: One or more `[N]` arrays that may be the ids, the likeliest first. A file often has both a
            code and a name for each node, and only the data can tell which is meant.
        pos: `[N, 2]`, with NaN where unknown.
        geographic: Whether `pos` is longitude and latitude.
        column: Gives the numbers under a heading, `[N]`, or `None` if there is no such heading.
        text: Likewise for the cells as they are written, with `""` for a blank.
        crs: The system of x and y, if the file declares one.
    """

    ids: list[np.ndarray]
    pos: np.ndarray
    geographic: bool
    column: Callable[[str], np.ndarray | None]
    text: Callable[[str], np.ndarray | None]
    crs: str | None = None


def read_nodes(path: Path, options: TextOptions) -> Nodes:
    """Read ids with longitude and latitude, or x and y, in columns of any order."""
    table = load_table(path, options, lambda keys: headings.coordinates(keys) is not None, as_nodes=True)
    header, row = table.first_row, table.rows[0]
    table = with_position(table.with_header(), TableHints())[0]
    keys = table.keys
    found = headings.coordinates(keys)
    if found is None:
        raise ValueError(
            f"the header must name columns id, longitude and latitude, or id, x and y; "
            f"row {row} has {listed(header)}"
        )
    axes, geographic = found
    table = table.take(~pd.DataFrame(table.cells.astype(object)).duplicated().to_numpy())

    others = [column for column in range(table.width) if column not in axes]
    named = [keys.index(name) for name in headings.NODE if name in keys]
    unnamed = [column for column in others if column not in named and keys[column] not in headings.COUNTER]
    # Beside a named id, a row counter is no candidate, or data could be matched by row order.
    candidates = named + unnamed if named else others
    if not candidates:
        raise ValueError("there is no column of ids; add one named id, since nodes are matched by id")
    pos = parse_coordinates(table, axes)
    if geographic and (beyond := np.abs(pos) > [360, 90]).any():
        row, axis = np.argwhere(beyond)[0]
        raise ValueError(
            f"{table.place(row, axes[axis])} holds {pos[row, axis]:g}, which is not a "
            f"{('longitude', 'latitude')[axis]} in degrees; are the columns swapped, or are they x and y?"
        )

    def numbers(name: str) -> np.ndarray | None:
        column = int(match_ids([name], table.header)[0])
        return (
            None if column < 0 else without_fills(parse_measurements(table, [column])[:, 0], name=path.name)
        )

    def text(name: str) -> np.ndarray | None:
        column = int(match_ids([name], table.header)[0])
        return None if column < 0 else table.cells[:, column].astype(object)

    return Nodes([table.cells[:, c].astype(object) for c in candidates], pos, geographic, numbers, text)
