"""Parquet files, Excel workbooks and vector files as tables."""

import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dsp_torch._wording import counted, listed
from dsp_torch.data.checks.limits import (
    MAX_GRAPHML_BYTES,
    MAX_TEXT_BYTES,
    check_file,
    check_memory,
    check_unpacked,
)
from dsp_torch.data.files.features import layers
from dsp_torch.data.files.kinds import VECTOR, kind_of
from dsp_torch.data.nodes.ids import Names
from dsp_torch.data.nodes.projection import is_degrees, to_degrees
from dsp_torch.data.tables.dataframe import SHEET_ROW
from dsp_torch.data.text import headings
from dsp_torch.data.text.delimited import read_table
from dsp_torch.data.text.options import TextOptions
from dsp_torch.data.text.table import Table, columns_of, trimmed

_BYTES_PER_CELL = 16
_LONG_CELL = 200  # Bytes. Short cells may well repeat so often that a file shrinks past any ratio.
_PARSED_SIZE = 10  # As Python objects, in multiples of the file's.
_HEADER_WITHIN = 50
_FORMATS = {"geojson": "GeoJSON", "gpx": "GPX", "kml": "KML", "gpkg": "GeoPackage", "shp": "a Shapefile"}
# The lines of a GPX file are drawn through its points.
_SHAPES = {"points": ("Point", "Absent"), "lines": ("LineString", "Track")}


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


def as_table(frame: pd.DataFrame, options: TextOptions) -> Table:
    rows, widths = np.arange(1, len(frame) + 1), np.full(len(frame), frame.shape[1])
    return Table(columns_of(frame), rows, widths, options, header=tuple(frame.columns))


def read_shapes(
    path: Path, wanted: str, select: dict[str, Any] | None = None, as_nodes: bool = False
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray, bool]:
    """The attributes of the `points` or `lines`; each vertex's row in them, and place; whether in degrees."""
    check_file(path, MAX_GRAPHML_BYTES)
    check_memory(_PARSED_SIZE * path.stat().st_size, "its features", "split the file")
    kind = kind_of(path)
    with _engine(_FORMATS[kind], "geo"):
        found = {
            name: ([(about, *part) for about, shape in features for part in _parts(shape)], crs)
            for name, features, crs in layers(path, kind)
        }
    names = [name for name, (parts, _) in found.items() if any(part[1] in _SHAPES[wanted] for part in parts)]
    if not names:
        others = sorted({part[1] for parts, _ in found.values() for part in parts})
        raise ValueError(
            f"it has no {wanted}{f', only {listed(others)}' if others else ''}; "
            "readings and --nodes are points, and --edges are lines"
        )
    name = "waypoints" if as_nodes and "waypoints" in names else names[0]
    if select and str(select.get("layer")) in found:
        name = str(select.pop("layer"))
    elif names[1:]:
        mend = (
            "choose with --select layer=NAME"
            if wanted == "points" and not as_nodes
            else "for another, save it alone"
        )
        warnings.warn(f"{path.name}: read the layer {name!r} of {listed(names)}; {mend}", stacklevel=2)
    parts, crs = found[name]
    kept = [(about, places) for about, shape, places in parts if shape in _SHAPES[wanted]]
    if not kept:
        raise ValueError(f"the layer {name!r} has no {wanted}; choose one of {listed(names)}")
    if kind != "gpx" and (spare := len(parts) - len(kept)):
        warnings.warn(
            f"{path.name}: read the {wanted}, and left out {counted(spare, 'other shape')}", stacklevel=2
        )
    points = np.concatenate([places for _, places in kept])
    if kind == "geojson" and is_degrees(crs) and (np.abs(points) > 360).any(axis=1).mean() > 0.5:
        crs = None  # Projected, against the standard.
    frame = pd.DataFrame([about for about, _ in kept], range(len(kept)))
    frame = frame.drop(columns=[c for c in ("<id>", "name", "time") if c in frame and frame[c].isna().all()])
    row = np.repeat(np.arange(len(kept)), [len(places) for _, places in kept])
    return frame, row, to_degrees(points, crs) if crs else points, bool(crs)


def _parts(shape: Any) -> Iterator[tuple[str, np.ndarray]]:
    """The type and the vertices of each part of a GeoJSON geometry."""
    kind, places = (shape["type"], shape.get("coordinates")) if shape else ("Point", None)
    if kind == "GeometryCollection":
        yield from (part for one in shape["geometries"] for part in _parts(one))
    elif kind in ("MultiPoint", "MultiLineString"):
        yield from (part for one in places or () for part in _parts({"type": kind[5:], "coordinates": one}))
    elif kind == "Point":
        yield (
            ("Point", np.array([places[:2]], float).reshape(1, 2))
            if places
            else ("Absent", np.full((1, 2), np.nan))
        )
    elif kind not in _SHAPES["lines"]:
        yield kind, np.empty((0, 2))
    elif places and places[1:]:
        yield kind, np.array([place[:2] for place in places], float).reshape(len(places), 2)


def read_parquet(path: Path) -> pd.DataFrame:
    check_file(path, MAX_TEXT_BYTES)
    with _engine("Parquet", "parquet"):
        from pyarrow import compute, parquet

        about, schema = parquet.read_metadata(path), parquet.read_schema(path)
    cells, mend = about.num_rows * about.num_columns, "split the file, or keep fewer columns"
    check_memory(cells * _BYTES_PER_CELL, f"its {about.num_rows:,} rows", mend)

    def check(size: int) -> None:
        if size > _LONG_CELL * cells:
            check_unpacked(size, path.stat().st_size, "save it without its columns of long text")
        check_memory(size, "its columns", mend)

    check(sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups)))
    with _engine("Parquet", "parquet"):  # Each distinct text is held once, until its repeats are counted.
        texts = [one.name for one in schema if str(one.type).removeprefix("large_") in ("string", "binary")]
        table = parquet.ParquetFile(path, read_dictionary=texts).read(use_threads=False)
        chunks = (chunk for name in texts for chunk in table[name].chunks)
        size = sum(
            compute.sum(compute.binary_length(c.dictionary).take(c.indices)).as_py() or 0 for c in chunks
        )
    check(size)
    with _engine("Parquet", "parquet"):
        return table.cast(schema).to_pandas(use_threads=False)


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
    check_memory(len(rows) * len(columns) * _BYTES_PER_CELL, "its cells", "clear those outside the table")
    return pd.DataFrame(rows, numbers, columns, dtype=object)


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
