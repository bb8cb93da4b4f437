"""A delimited text file as a table, without the titles, notes and empty rows around it."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import islice, takewhile
from pathlib import Path
from typing import TextIO

import numpy as np
import pandas as pd

from dsp_torch.data.nodes.ids import Names, match_ids
from dsp_torch.data.text.cells import is_date, is_number, is_words
from dsp_torch.data.text.encoding import find_encoding
from dsp_torch.data.text.headings import key
from dsp_torch.data.text.options import TextOptions
from dsp_torch.data.text.table import TEXT, Table, columns_of, extent, trimmed

_DELIMITERS = "\t;|,"  # In a tie the comma loses, since it may be a decimal mark.
_CLOSING = re.compile(r"(?i) |^\W*(eof|end(.?(of.?)?(data|file))?)?\W*$")
_SAMPLE_LINES = 200
_HEADER_CELLS = 1000
_SAMPLE_CHARACTERS = 2**22
_CHUNK_CELLS = 2_000_000
_MOST_FRAME_COLUMNS = 1000  # pandas pays for every column of every chunk, so wider rows go around it.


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
    usual = _commonest(map(extent, top))[0]

    def is_remark(row: list[str]) -> bool:
        first = next(cell for cell in row if cell)
        return extent(row) < usual and is_words(first) and match_ids([first], ids)[0] < 0

    headers = (
        i
        for i, row in enumerate(top)
        if extent(row) >= usual
        and is_header([key(cell) for cell in row[:_HEADER_CELLS] if cell and not is_number(cell)])
    )
    start = next(headers, None)
    if start is None:
        start = next(i for i, row in enumerate(top) if not is_remark(row))
        above = [cell for cell in top[start - 1] if cell] if start else []
        if len(above) > 1 and all(map(is_words, above)) and is_header([key(cell) for cell in above]):
            start -= any(map(is_number, top[start]))  # A header that is too short for its rows is no title.
    stop = len(table.cells)
    while extent(last := table.cells[stop - 1].tolist()) == 1 and is_remark(last):
        # One word may be what is left of a row that was cut short.
        if not (_CLOSING.search(last[0]) or (last[0].isalpha() and not is_words(table.cells[stop - 2, 0]))):
            break
        stop -= 1
    table = table.take(slice(start, stop))
    used = np.flatnonzero((table.cells != "").any(axis=0))
    return replace(table, columns=table.columns[used[0] : used[-1] + 1], lengths=table.lengths - used[0])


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
    return replace(top, columns=columns_of(frame), rows=rows, lengths=np.broadcast_to(top.width, len(frame)))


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
                parts.append(trimmed(block))
                lengths.append(width - absent.sum(axis=1))
    except (csv.Error, pd.errors.ParserError) as error:
        raise ValueError(f"not a well-formed table ({error}); look for a stray quote or delimiter") from None
    except pd.errors.EmptyDataError:
        parts = []
    cells = np.concatenate(parts or [np.empty((0, 1), TEXT)])
    filled = (cells != "").any(axis=1)
    filled[:1] &= not declared
    if not filled.any():
        raise ValueError("the file is empty")
    table = Table(
        tuple(cells.T), np.arange(len(cells)) + skipped + 1, np.concatenate(lengths), options, delimiter
    )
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
