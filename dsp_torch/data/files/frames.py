"""Parquet files and Excel workbooks as DataFrames."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from dsp_torch._wording import listed
from dsp_torch.data.checks.limits import MAX_TEXT_BYTES, check_file, check_memory, check_unpacked

_BYTES_PER_CELL = 16
_HEADER_WITHIN = 50


def read_parquet(path: Path) -> pd.DataFrame:
    check_file(path, MAX_TEXT_BYTES)
    with _engine("Parquet", "parquet"):
        from pyarrow import parquet

        about = parquet.read_metadata(path)
    size = about.num_rows * about.num_columns * _BYTES_PER_CELL
    check_memory(size, f"its {about.num_rows:,} rows", "split the file, or keep fewer columns")
    with _engine("Parquet", "parquet"):
        return parquet.ParquetFile(path).read(use_threads=False).to_pandas(use_threads=False)


def read_excel(path: Path, sheet: str | None = None) -> pd.DataFrame:
    """The table on one sheet, by default the first that has any, without the titles above it."""
    check_file(path, MAX_TEXT_BYTES)
    if zipfile.is_zipfile(path):
        with _engine("Excel", "excel"), zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        check_unpacked(size, path.stat().st_size)
        check_memory(2 * size, "its sheets", "save the table as CSV")
    with _engine("Excel", "excel"), pd.ExcelFile(path) as book:
        names = list(map(str, book.sheet_names))
        wanted = (name for name in names if sheet in (None, name))
        sheets = (
            (name, pd.read_excel(book, name, header=None, dtype=object, na_filter=False)) for name in wanted
        )
        name, cells = next(((name, cells) for name, cells in sheets if len(cells) > 1), ("", None))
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
    return cells.iloc[top + 1 :].set_axis(header, axis=1).reset_index(drop=True).infer_objects()


@contextmanager
def _engine(kind: str, extra: str) -> Iterator[None]:
    try:
        yield
    except ImportError:
        raise ValueError(f'reading {kind} needs an extra: pip install "dsp-torch[{extra}]"') from None
    except MemoryError:
        raise
    except Exception as error:  # Each engine has its own errors for a damaged file.
        raise ValueError(f"cannot be read as {kind} ({error})") from None
