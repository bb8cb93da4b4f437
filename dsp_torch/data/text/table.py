"""The rows and columns of a table, from a text file or from a DataFrame."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dsp_torch.data.nodes.ids import one_spelling
from dsp_torch.data.text.cells import is_words
from dsp_torch.data.text.headings import key
from dsp_torch.data.text.options import TextOptions

TEXT = np.dtypes.StringDType()
_HEAD_ROWS = 100
_RDB_WIDTH = re.compile(r"\d+[sdn]")
_RDB_GAPS = ("ice", "eqp", "ssn", "bkw", "dis", "rat", "mnt", "fld", "***")
_BLANKS = " \t\r\n\xa0\u202f\u3000\u200b\ufeff\x1a"


@dataclass(frozen=True, eq=False)
class Table:
    """Cells as text, so that the id 007 stays 007 and the decimal mark is chosen from all the numbers.

    Attributes:
        columns: An array for each: trimmed text, or numbers, dates and categories that pandas has parsed.
        rows: Each row's number in the file, from 1.
        lengths: How many cells each row really had; the others are filled in as empty.
        options: How to read what is ambiguous.
        delimiter: What separated the cells.
        header: The columns' names, once `with_header` has taken them from the first row.
    """

    columns: tuple[Any, ...]
    rows: np.ndarray
    lengths: np.ndarray
    options: TextOptions
    delimiter: str = ","
    header: tuple[str, ...] = ()
    _coded: dict[int, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict, init=False)

    @cached_property
    def cells(self) -> np.ndarray:
        """Everything as text. For a large table, prefer `head` and `coded`."""
        texts = [x if is_text(x) else _as_text(x) for x in self.columns]
        return np.stack(texts).T if texts else np.empty((len(self.rows), 0), TEXT)

    @cached_property
    def head(self) -> np.ndarray:
        return self.take(slice(_HEAD_ROWS)).cells

    @property
    def width(self) -> int:
        return len(self.columns)

    @property
    def first_row(self) -> list[str]:
        return self.take(slice(1)).cells[0].tolist()

    @property
    def keys(self) -> list[str]:
        return [key(name) for name in self.header]

    def column(self, column: int) -> pd.Series:
        values = self.columns[column]
        values = values.astype(object) if is_text(values) else values
        return pd.Series(values, dtype=values.dtype, copy=False)

    def coded(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        """Each row's index into the column's distinct texts, and those texts."""
        if column not in self._coded:
            codes, distinct = pd.factorize(self.column(column), use_na_sentinel=False)
            merged, texts = pd.factorize(_as_text(distinct).astype(object))
            self._coded[column] = codes if len(texts) == len(merged) else merged[codes], texts
        return self._coded[column]

    def labels(self, column: int) -> pd.Categorical:
        return pd.Categorical.from_codes(*one_spelling(*self.coded(column)))

    def take(self, rows: Any, columns: Any = slice(None)) -> "Table":
        chosen = tuple(self.columns[column][rows] for column in np.arange(self.width)[columns])
        return replace(self, columns=chosen, rows=self.rows[rows], lengths=self.lengths[rows])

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
        named = extent(header)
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


def table_of(frame: pd.DataFrame, options: TextOptions, header: Iterable[str], rows: np.ndarray) -> Table:
    return Table(columns_of(frame), rows, np.full(len(frame), frame.shape[1]), options, header=tuple(header))


def columns_of(frame: pd.DataFrame) -> tuple[Any, ...]:
    kinds = set(frame.dtypes)
    if len(kinds) == 1 and isinstance(kinds.pop(), np.dtype):  # Much quicker for a column for each node.
        return tuple(frame.to_numpy().T)
    columns = (
        x.array.__arrow_array__().to_pandas()
        if isinstance(x.dtype, pd.ArrowDtype) and x.dtype.kind not in "biuf"
        else x
        for _, x in frame.items()
    )
    return tuple(x.to_numpy() if isinstance(x.dtype, np.dtype) else x.array for x in columns)


def is_text(column: Any) -> bool:
    return isinstance(column.dtype, np.dtypes.StringDType)


def _as_text(values: Any) -> np.ndarray:
    return trimmed(pd.Series(values, dtype=values.dtype, copy=False).to_numpy(object))


def trimmed(objects: np.ndarray) -> np.ndarray:
    return np.strings.strip(np.where(pd.isna(objects), "", objects).astype(TEXT), _BLANKS)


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


def extent(row: list[str]) -> int:
    """The length of a row without its trailing empty cells."""
    return next((i + 1 for i in reversed(range(len(row))) if row[i]), 0)
