"""A delimited text file as a grid of text, without the titles, notes and empty rows around it."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice, takewhile
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd

from dsp_torch.data.ids import Names, match_ids
from dsp_torch.data.text.cells import is_date, is_number, is_words
from dsp_torch.data.text.encoding import find_encoding
from dsp_torch.data.text.headings import key
from dsp_torch.data.text.options import TextOptions

_TEXT = np.dtypes.StringDType()
_DELIMITERS = "\t;|,"  # In a tie the comma loses, since it may be a decimal mark.
_SAMPLE_LINES = 200
_HEADER_CELLS = 1000
_SAMPLE_CHARACTERS = 2**22
_CHUNK_CELLS = 2_000_000
_MOST_FRAME_COLUMNS = 1000  # pandas pays for every column of every chunk, so wider rows go around it.
_HEAD_ROWS = 100
_RDB_WIDTH = re.compile(r"\d+[sdn]")
_RDB_GAPS = ("ice", "eqp", "ssn", "bkw", "dis", "rat", "mnt", "fld", "***")
_BLANKS = " \t\r\n\xa0\u202f\u3000\u200b\ufeff\x1a"


@dataclass(frozen=True, eq=False)
class Table:
    """Cells as text, so that the id 007 stays 007 and the decimal mark is chosen from all the numbers.

    Attributes:
        data: Trimmed text, `[rows, columns]`; or a DataFrame, whose numbers and dates need no parsing.
        rows: Each row's number in the file, from 1.
        lengths: How many cells each row really had; the others are filled in as empty.
        options: How to read what is ambiguous.
        delimiter: What separated the cells.
        header: The columns' names, once `with_header` has taken them from the first row.
    """

    data: np.ndarray | pd.DataFrame
    rows: np.ndarray
    lengths: np.ndarray
    options: TextOptions
    delimiter: str = ","
    header: tuple[str, ...] = ()
    _coded: dict[int, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict, init=False)

    @cached_property
    def cells(self) -> np.ndarray:
        """Everything as text. For a large table, prefer `head` and `coded`."""
        return self.data if isinstance(self.data, np.ndarray) else _as_text(self.data)

    @cached_property
    def head(self) -> np.ndarray:
        return self.take(slice(_HEAD_ROWS)).cells

    @property
    def width(self) -> int:
        return self.data.shape[1]

    @property
    def first_row(self) -> list[str]:
        return self.take(slice(1)).cells[0].tolist()

    @property
    def keys(self) -> list[str]:
        return [key(name) for name in self.header]

    def column(self, column: int) -> pd.Series:
        if isinstance(self.data, pd.DataFrame):
            return self.data.iloc[:, column]
        return pd.Series(self.data[:, column].astype(object), dtype=object)

    def coded(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        """Each row's index into the column's distinct texts, and those texts."""
        if column not in self._coded:
            codes, distinct = pd.factorize(self.column(column), use_na_sentinel=False)
            merged, texts = pd.factorize(_as_text(distinct).astype(object))
            self._coded[column] = codes if len(texts) == len(merged) else merged[codes], texts
        return self._coded[column]

    def labels(self, column: int) -> pd.Categorical:
        return pd.Categorical.from_codes(*self.coded(column))

    def take(self, rows: Any, columns: Any = slice(None)) -> "Table":
        data = (
            self.data[rows][:, columns]
            if isinstance(self.data, np.ndarray)
            else self.data.iloc[rows, columns]
        )
        return replace(self, data=data, rows=self.rows[rows], lengths=self.lengths[rows])

    def with_header(self) -> "Table":
        """The first row as names. Where files were joined end to end, its repeats are left out."""
        header = self.first_row
        body = self.take(slice(1, None))
        if len(body.rows) and all(map(_RDB_WIDTH.fullmatch, body.first_row)):
            body = _without_rdb_headers(self)
        if any(map(is_words, header)) and (repeats := (body.cells == self.cells[0]).all(axis=1)).any():
            body = body.take(~repeats)
        if not len(body.cells):
            raise ValueError("there are no rows below the header")
        named = _extent(header)
        if (beyond := (body.cells[:, named:] != "").any(axis=1)).any():
            raise ValueError(
                f"row {body.rows[beyond.argmax()]} has more cells than the {named} of the header in row "
                f"{self.rows[0]}; name every column, and quote any cell that holds {self.delimiter!r}"
            )
        header[0] = header[0].removeprefix("# ")  # As numpy.savetxt writes it.
        return replace(body, header=tuple(header))

    def place(self, row: int, column: int) -> str:
        name = repr(self.header[column]) if self.header and self.header[column] else column + 1
        return f"row {self.rows[row]}, column {name}"

    def names(self, column: int) -> np.ndarray:
        """A column of node ids, none of which may be empty."""
        if (empty := self.labels(column) == "").any():
            raise ValueError(f"{self.place(empty.argmax(), column)} is empty, but must name a node")
        (codes, texts), given = self.coded(column), self.column(column)
        return given.to_numpy(object) if given.dtype.kind in "iu" else texts[codes]


def _as_text(data: pd.DataFrame | pd.Index) -> np.ndarray:
    return np.strings.strip(np.where(pd.isna(data), "", data.to_numpy(object)).astype(_TEXT), _BLANKS)


def _without_rdb_headers(table: Table) -> Table:
    """USGS puts a row of widths below the header, and repeats both for each site."""
    widths = np.array([_RDB_WIDTH.fullmatch(cell) is not None for cell in table.cells[:, 0]])
    headers = np.roll(widths, -1)
    # Before its parameter's code, a value column has a number that differs from site to site.
    if len({re.sub(r"\t\d+_", "\t", "\t".join(row)) for row in table.cells[headers].tolist()}) > 1:
        raise ValueError("the sites have different columns; download one parameter at a time")
    body = table.take(~(widths | headers | np.strings.startswith(table.cells[:, 0], "#")))
    options = replace(table.options, missing=[*table.options.markers, *_RDB_GAPS])
    return replace(body, options=options, lengths=np.maximum(body.lengths, table.width))


def read_table(
    path: Path,
    options: TextOptions,
    is_header: Callable[[list[str]], bool],
    ids: Names = (),
    most_rows: int | None = None,
) -> Table:
    """Read from the header, or else from the first row that is not a title, to the last row of the table.

    Args:
        path: A text file.
        options: How to read what is ambiguous.
        is_header: Recognises a header by its cells' `key`s.
        ids: Names that mark a row as data, however short it is.
        most_rows: Read only so many, for `read_rest` to go on from.
    """
    table = read_rows(path, options, most_rows=most_rows)
    top = table.cells[: np.clip(_SAMPLE_CHARACTERS // table.width, 8, _SAMPLE_LINES)].tolist()
    usual = _commonest(map(_extent, top))[0]

    def is_remark(row: list[str]) -> bool:
        first = next(cell for cell in row if cell)
        return _extent(row) < usual and is_words(first) and match_ids([first], ids)[0] < 0

    headers = (
        i
        for i, row in enumerate(top)
        if _extent(row) >= usual
        and is_header([key(cell) for cell in row[:_HEADER_CELLS] if cell and not is_number(cell)])
    )
    start = next(headers, None)
    if start is None:
        start = next(i for i, row in enumerate(top) if not is_remark(row))
        above = [cell for cell in top[start - 1] if cell] if start else []
        if len(above) > 1 and all(map(is_words, above)) and is_header([key(cell) for cell in above]):
            start -= any(map(is_number, top[start]))  # A header that is too short for its rows is no title.
    stop = len(table.cells)
    while _extent(last := table.cells[stop - 1].tolist()) == 1 and " " in last[0] and is_remark(last):
        stop -= 1
    table = table.take(slice(start, stop))
    used = np.flatnonzero((table.cells != "").any(axis=0))
    return replace(table, data=table.cells[:, used[0] : used[-1] + 1], lengths=table.lengths - used[0])


def read_rest(path: Path, top: Table, floats: list[int]) -> Table | None:
    """The whole of a table that begins as `top`, by pandas' C parser; `None` if the file is irregular."""
    encoding, skipped = find_encoding(path, top.options.encoding), int(top.rows[0]) - 1
    if top.width > _MOST_FRAME_COLUMNS or (top.lengths != top.width).any():
        return None
    # Categories are the quickest to read, but only if they stay few.
    few = [2 * len(set(cells)) < len(cells) and not is_date(cells[0]) for cells in top.cells.T.tolist()]
    labels = ["category" if repeats else object for repeats in few]
    try:
        frame = pd.read_csv(
            path,
            sep=top.delimiter,
            encoding=encoding,
            header=None,
            skiprows=skipped,
            dtype=dict(enumerate(labels)) | dict.fromkeys(floats, float),
            keep_default_na=False,
            na_values={column: ["", "NA", "NaN", "nan", "N/A", "null", "NULL"] for column in floats},
            skipinitialspace=True,
        )
    except ValueError:
        return None
    if frame.shape[1] != top.width or (top.header and not floats and frame[0].eq(top.header[0]).any()):
        return None
    last = frame[top.width - 1]
    if (last.isna() if top.width - 1 in floats else last.isin([""])).any():
        # The parser pads a short row with empty cells, which would hide a damaged file.
        with path.open(encoding=encoding, newline="") as file:
            if set(map(len, islice(_split(file, top.delimiter), skipped, None))) - {0, top.width}:
                return None
    rows = np.arange(len(frame)) + top.rows[0]
    return replace(top, data=frame, rows=rows, lengths=np.broadcast_to(top.width, len(frame)))


def read_rows(
    path: Path, options: TextOptions, *, split_at_spaces: bool = True, most_rows: int | None = None
) -> Table:
    """Every row of the file that is not empty."""
    encoding = find_encoding(path, options.encoding)
    with path.open(encoding=encoding) as file:
        lines = file.readlines(_SAMPLE_CHARACTERS)
        comments = list(takewhile(re.compile(r"#+\s").match, lines))
        # The last two may be a header and its units.
        skipped = len(comments) - len(list(takewhile(lambda line: line.strip("#\t\n "), comments[:-3:-1])))
        lines = lines[skipped : skipped + _SAMPLE_LINES]
        lines += islice(file, 3 if len(lines) < _SAMPLE_LINES else 0)  # A very wide table has long lines.
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE) if lines else None
    parts, lengths = [], []
    try:
        delimiter = declared[1] if declared else _delimiter(lines, split_at_spaces)
        width = max(map(len, _split(lines, delimiter)), default=0) + 1
        with path.open(encoding=encoding, newline="") as file:
            for _ in range(skipped):
                file.readline()
            for block in _blocks(file, delimiter, width, most_rows):
                absent = pd.isna(block)
                parts.append(np.strings.strip(np.where(absent, "", block).astype(_TEXT), _BLANKS))
                lengths.append(width - absent.sum(axis=1))
    except (csv.Error, pd.errors.ParserError) as error:
        raise ValueError(f"not a well-formed table ({error}); look for a stray quote or delimiter") from None
    except pd.errors.EmptyDataError:
        parts = []
    cells = np.concatenate(parts or [np.empty((0, 1), _TEXT)])
    filled = (cells != "").any(axis=1)
    filled[:1] &= not declared
    if not filled.any():
        raise ValueError("the file is empty")
    table = Table(cells, np.arange(len(cells)) + skipped + 1, np.concatenate(lengths), options, delimiter)
    return table if filled.all() else table.take(filled)


def _blocks(file: TextIO, delimiter: str, width: int, most_rows: int | None) -> Iterator[np.ndarray]:
    """The cells, some rows at a time, with a null wherever a row is short of `width`."""
    if width > _MOST_FRAME_COLUMNS:
        for number, row in enumerate(islice(_split(file, delimiter, strict=True), most_rows), 1):
            if len(row) > width:
                raise csv.Error(f"row {number} has too many cells")
            yield np.array([row + [None] * (width - len(row))], dtype=object)
        return
    with pd.read_csv(
        file,
        sep=delimiter,
        names=range(width),
        dtype=object,
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=True,
        engine="python",  # The C parser pads a short row with empty cells, which hides a damaged file.
        nrows=most_rows,
        chunksize=_CHUNK_CELLS // width,
    ) as chunks:
        yield from (chunk.to_numpy() for chunk in chunks)


def _split(lines: Iterable[str], delimiter: str, strict: bool = False) -> Iterable[list[str]]:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _delimiter(lines: list[str], split_at_spaces: bool) -> str:
    """The one that cuts the most lines into equally many cells."""
    lines = [line for line in lines if line.strip()]

    def agreement(delimiter: str) -> int:
        try:
            return _commonest(map(len, _split(lines, delimiter)))[1]
        except csv.Error:  # The wrong delimiter can make one over-long cell of a wide row.
            return 0

    best = max(_DELIMITERS, key=agreement)
    if any(best in line for line in lines[len(lines) // 2 :]):
        return best
    return " " if split_at_spaces and agreement(" ") > agreement(best) else best


def _commonest(lengths: Iterable[int]) -> tuple[int, int]:
    """The commonest length above 1, the longer in a tie, and how often it occurs."""
    counts = Counter(length for length in lengths if length > 1)
    return max(counts.items(), key=lambda item: item[::-1], default=(1, 0))


def _extent(row: list[str]) -> int:
    """The length of a row without its trailing empty cells."""
    return next((i + 1 for i in reversed(range(len(row))) if row[i]), 0)
