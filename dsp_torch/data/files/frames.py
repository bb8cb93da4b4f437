"""Parquet files, Excel workbooks and vector files as tables."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dsp_torch.data.files.excel import read_excel
from dsp_torch.data.files.kinds import VECTOR, kind_of
from dsp_torch.data.files.parquet import read_parquet
from dsp_torch.data.files.shapes import read_shapes
from dsp_torch.data.nodes.ids import Names
from dsp_torch.data.text import headings
from dsp_torch.data.text.delimited import read_table
from dsp_torch.data.text.options import TextOptions
from dsp_torch.data.text.table import Table, trimmed


def load_frame(path: Path, select: dict[str, Any], as_nodes: bool = False) -> pd.DataFrame:
    """The table in a file that is not plain text. Any `sheet` or `layer` is taken out of `select`."""
    kind = kind_of(path)
    if kind == "parquet":
        return read_parquet(path)
    if kind == "excel":
        return read_excel(path, str(select.pop("sheet")) if "sheet" in select else None)
    if kind not in VECTOR:
        raise ValueError("this is GraphML; give it as --edges" if kind == "graphml" else "it is not a table")
    frame, _, points, geographic = read_shapes(path, "points", select, as_nodes)
    ids = frame.pop("<id>") if "<id>" in frame else pd.Series(range(1, len(frame) + 1))
    axes = headings.LONGITUDE + headings.LATITUDE + headings.X + headings.Y
    frame = frame[[name for name in frame if headings.key(name) not in axes]]
    named = any(headings.key(name) in headings.NODE for name in frame)
    if as_nodes and not named:
        distinct = any(column.dtype.kind != "f" and column.is_unique for _, column in frame.items())
        frame = frame if distinct and pd.api.types.is_integer_dtype(ids) else frame.assign(id=ids)
    return frame.assign(**dict(zip(("longitude", "latitude") if geographic else "xy", points.T, strict=True)))


def load_table(
    path: Path,
    options: TextOptions,
    is_header: Callable[[list[str]], bool],
    ids: Names = (),
    as_nodes: bool = False,
) -> Table:
    """As `read_table`, for a file of any format that holds a table."""
    if kind_of(path) == "text":
        return read_table(path, options, is_header, ids)
    frame = load_frame(path, {}, as_nodes)
    frame = frame.reset_index(drop=frame.index.names == [None])
    # Such as GeoParquet's geometry.
    frame = frame.loc[:, [not any(isinstance(cell, bytes) for cell in x.head()) for _, x in frame.items()]]
    cells = trimmed(np.vstack([frame.columns.to_numpy(object), frame.to_numpy(object)]))
    return Table(tuple(cells.T), np.arange(len(cells)), np.full(len(cells), frame.shape[1]), options)
