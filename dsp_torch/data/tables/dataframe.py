"""A pandas DataFrame, read by the rules of a table in a file."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dsp_torch.data.field import Field
from dsp_torch.data.pipeline.observations import Observations
from dsp_torch.data.tables.columns import TableHints
from dsp_torch.data.tables.contents import one_channel, read_cells
from dsp_torch.data.text import headings
from dsp_torch.data.text.options import TextOptions
from dsp_torch.data.text.table import table_of

SHEET_ROW = "<row>"
"""The name of an index that holds a spreadsheet's row numbers, which only serve in messages."""


def read_frame(frame: pd.DataFrame, options: TextOptions, hints: TableHints) -> Field | Observations:
    """As `read_field_table`. The index counts as the first columns."""
    if frame.empty:
        raise ValueError(f"the DataFrame is empty: its shape is {list(frame.shape)}")
    rows = np.arange(len(frame))
    if frame.index.name == SHEET_ROW:
        rows, frame = frame.index.to_numpy(), frame.reset_index(drop=True)
    index, columns = frame.index, frame.columns
    counts_rows = isinstance(index, pd.RangeIndex) and index.name is None
    names = [] if counts_rows else ["" if name is None else str(name) for name in index.names]
    if len(names) == 1 and index.dtype.kind in "iufm" and not hints.columns.keys() & {"time", "node"}:
        names = names if headings.key(names[0]) in headings.TIME + headings.NODE else [""]
    if names:
        frame = pd.concat(
            [index.to_frame(index=False), frame.reset_index(drop=True)], axis=1, ignore_index=True
        )
    levels = [[*names, *map(str, columns.get_level_values(level))] for level in range(columns.nlevels)]
    table = table_of(frame, options, levels[0], rows)
    if levels[1:]:
        table, hints = one_channel(table, levels, hints, kept=len(names))
    found = read_cells(table, hints)
    return replace(found, time=index.to_numpy()) if isinstance(found, Field) and found.time is None else found
