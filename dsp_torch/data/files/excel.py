"""A sheet of an Excel workbook as a DataFrame."""

import warnings
import zipfile
from pathlib import Path

import pandas as pd

from dsp_torch._wording import listed
from dsp_torch.data.checks.limits import (
    MAX_TEXT_BYTES,
    check_file,
    check_memory,
    check_unpacked,
)
from dsp_torch.data.files.engines import BYTES_PER_CELL, engine
from dsp_torch.data.tables.dataframe import SHEET_ROW

_HEADER_WITHIN = 50


def read_excel(path: Path, sheet: str | None = None) -> pd.DataFrame:
    """The table on one sheet, by default the first that has any, without the titles above it."""
    check_file(path, MAX_TEXT_BYTES)
    if zipfile.is_zipfile(path):
        with engine("Excel", "excel"), zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        check_unpacked(size, path.stat().st_size)
        check_memory(2 * size, "its sheets", "save the table as CSV")
    with engine("Excel", "excel"), pd.ExcelFile(path) as book:
        names = list(map(str, book.sheet_names))
        wanted = (name for name in names if sheet in (None, name))
        sheets = ((name, _cells(book, name)) for name in wanted)
        name, cells = "", None
        for found in (found for found in sheets if len(found[1]) > 1):
            if cells is None or found[1].shape[1] > 1:  # A single column is more likely a cover sheet.
                name, cells = found
            if cells.shape[1] > 1:
                break
    if cells is None:
        raise ValueError(
            f"there is no table{f' on a sheet {sheet!r}' if sheet else ''}; it has {listed(names)}"
        )
    if sheet is None and names[1:]:
        warnings.warn(
            f"{path.name}: read the sheet {name!r} of {listed(names)}; choose with --select sheet=NAME",
            stacklevel=2,
        )
    cells = cells.mask(cells == "").dropna(how="all").dropna(how="all", axis=1)
    filled = cells.head(_HEADER_WITHIN).notna().sum(axis=1).to_numpy()
    top = int((filled >= max(filled.max() - 1, min(2, filled.max()))).argmax())  # The corner may be empty.
    header = ["" if pd.isna(cell) else str(cell).strip() for cell in cells.iloc[top]]
    return cells.iloc[top + 1 :].set_axis(header, axis=1).rename_axis(SHEET_ROW).infer_objects()


def _cells(book: pd.ExcelFile, name: str) -> pd.DataFrame:
    """pandas would fill the whole rectangle up to the farthest cell, which may be a stray one."""
    if book.engine != "openpyxl":
        cells = pd.read_excel(book, name, header=None, dtype=object, na_filter=False)
        return cells.set_axis(cells.index + 1)
    book.book[name].reset_dimensions()
    rows, numbers = [], []
    for number, row in enumerate(book.book[name].rows, 1):
        filled = {i: c.value for i, c in enumerate(row) if c.value is not None and c.data_type != "e"}
        if any(str(value).strip() for value in filled.values()):
            numbers.append(number)
            rows.append(
                {i: int(x) if isinstance(x, float) and x.is_integer() else x for i, x in filled.items()}
            )
    columns = sorted(set().union(*rows))
    check_memory(len(rows) * len(columns) * BYTES_PER_CELL, "its cells", "clear those outside the table")
    return pd.DataFrame(rows, numbers, columns, dtype=object)
