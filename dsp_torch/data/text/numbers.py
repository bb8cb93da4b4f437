"""Numbers as people write them: either decimal mark, digit groups, and markers for a missing value."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dsp_torch.data.checks.fills import marked_numbers
from dsp_torch.data.text.cells import MISSING
from dsp_torch.data.text.headings import X, key
from dsp_torch.data.text.table import Table, is_text

_BLOCK_CELLS = 5_000_000
_GROUP_GAP = re.compile(r"(?<=\d)[\s'’](?=\d{3}(?!\d))")
_ASCII = str.maketrans("−－＋．，０１２３４５６７８９", "--+.,0123456789")
_CODED = re.compile(r"[+\-\d]\d{4,},\w")
_PART = r"(\d+(?:\.\d+)?)"
_DEGREES = rf"^([-+NSEW])? ?{_PART}(?:[°º: ]+{_PART}(?:['′’: ]+{_PART})?)?[°º'′’\"″” ]*([NSEW])?$"
_SPELLINGS = [
    (
        re.compile(rf"[+-]?(?=\{mark}?\d)(\d*|[1-9]\d{{0,2}}(\{group}\d{{3}})+)(\{mark}\d*)?(e[+-]?\d+)?"),
        group,
    )
    for mark, group in (".,", ",.")
]


def parse_numbers(table: Table, columns: Sequence[int] | np.ndarray) -> np.ndarray:
    """These columns as floats, `[rows, columns]`, with NaN for a missing value."""
    given = [table.columns[column] for column in columns]
    # Semicolons suggest a locale where 1.234 is a whole number.
    if all(x.dtype.kind in "biuf" for x in given) or (
        table.delimiter != ";" and table.options.decimal != "comma"
    ):
        with suppress(ValueError, TypeError):
            values = np.empty((len(given), len(table.rows)))
            for row, column in zip(values, given, strict=True):
                row[:] = _plain_numbers(column)
            return values.T
    cells = table.take(slice(None), columns).cells

    def quote(flagged: np.ndarray) -> str:
        row, column = divmod(int(flagged.argmax()), len(columns))
        return f"{table.place(row, columns[column])} holds {cells[row, column][:60]!r}"

    point, comma, blank = _both_readings(cells.ravel(), MISSING.union(table.options.markers))
    is_point, is_comma = ~np.isnan(point), ~np.isnan(comma)
    if (bad := ~(is_point | is_comma | blank)).any():
        raise ValueError(f"{quote(bad)}, which is not a number; if it marks a gap, name it with --missing")
    values = np.where(is_point, point, comma)
    if (unclear := is_point & is_comma & (point != comma)).any():
        shown = {"point": (is_point & ~is_comma).any(), "comma": (is_comma & ~is_point).any()}
        marks = [mark for mark in shown if shown[mark]]
        decimal = marks[0] if len(marks) == 1 else table.options.decimal
        if decimal is None and not marks:
            with_point = np.abs(point[unclear]) < np.abs(comma[unclear])
            if table.delimiter == ";" and not with_point.any():
                decimal = "comma"
            elif table.delimiter != ";" and with_point.all():
                decimal = "point"
        if decimal is None:
            raise ValueError(
                f"{quote(unclear)}, which may be {point[unclear][0]:g} or {comma[unclear][0]:g}; "
                "give --decimal point or --decimal comma"
            )
        if decimal == "comma":
            values[unclear] = comma[unclear]
    return values.reshape(cells.shape)


def _plain_numbers(column: Any) -> np.ndarray:
    if is_text(column):
        if (np.strings.find(column, "_") >= 0).any():
            raise ValueError("Python would read 1_2 as 12")
        return np.where(column == "", "nan", column).astype(float)
    if column.dtype.kind in "biuf":
        return column if isinstance(column, np.ndarray) else column.to_numpy(float, na_value=np.nan)
    codes, distinct = pd.factorize(column)
    return np.append(pd.to_numeric(np.asarray(distinct, object)).astype(float), np.nan)[codes]


def parse_coordinates(table: Table, columns: Sequence[int]) -> np.ndarray:
    """As `parse_numbers`, but degrees may have minutes, seconds and a compass point."""
    if not any(
        re.search(r"(?i)[°º:]|^[nsew] ?\d|\d\W*[nsew]$", cell) for cell in table.head[:, columns].flat
    ):
        in_metres = not table.header or key(table.header[columns[0]]) in X
        if not (in_metres or any("," in cell for cell in table.head[:, columns].flat)):
            table = replace(
                table, options=replace(table.options, decimal="point")
            )  # Degrees have no thousands.
        return parse_numbers(table, columns)
    degrees = []
    for column in columns:
        codes, texts = table.coded(column)
        parts = pd.Series(texts).str.upper().str.replace(",", ".").str.extract(_DEGREES)
        whole, minutes, seconds = (parts[i].astype(float) for i in (1, 2, 3))
        bad = (
            (whole.isna() & ~pd.Series(texts).str.casefold().isin(MISSING)) | (minutes >= 60) | (seconds > 60)
        )
        if bad.any():
            place = table.place(int((codes == bad.argmax()).argmax()), column)
            raise ValueError(f"{place} holds {texts[bad.argmax()]!r}; write degrees like -1.5 or 1°30'W")
        sign = np.where(parts[[0, 4]].isin(["-", "S", "W"]).any(axis=1), -1, 1)
        degrees.append((sign * (whole + minutes.fillna(0) / 60 + seconds.fillna(0) / 3600)).to_numpy()[codes])
    return np.column_stack(degrees)


def parse_measurements(table: Table, columns: Sequence[int] | np.ndarray) -> np.ndarray:
    """As `parse_numbers`, but the user's markers of a gap become NaN, and infinity is an error."""
    values = parse_numbers(_without_codes(table, columns[0]) if len(columns) == 1 else table, columns)
    if markers := marked_numbers(table.options.missing):
        values[np.isin(values, markers)] = np.nan
    if np.isinf(values).any():
        row, column = np.argwhere(np.isinf(values))[0]
        raise ValueError(f"{table.place(row, columns[column])} is infinite; leave a missing value empty")
    return values


def _without_codes(table: Table, column: int) -> Table:
    """NOAA writes +0215,1 for 215 with the quality code 1, in files whose other numbers have points."""
    cells = [cell for cell in table.head[:, column] if cell]
    if table.options.decimal == "comma" or not (cells and all(map(_CODED.fullmatch, cells))):
        return table
    if table.delimiter != "," or not any(
        re.fullmatch(r"-?\d+\.\d+|[+-]0\d+,\w", cell) for cell in table.head.flat
    ):
        return table
    warnings.warn(
        f"values such as {cells[0]!r} are read as {int(cells[0][:-2])}, without the quality code after the "
        "comma, and may be in tenths; if the comma is a decimal mark, give --decimal comma",
        stacklevel=2,
    )
    codes, texts = table.coded(column)
    plain = np.array([text[:-2] if _CODED.fullmatch(text) else text for text in texts], object)[codes]
    return replace(table, columns=(*table.columns[:column], plain, *table.columns[column + 1 :]))


def _both_readings(cells: np.ndarray, missing: frozenset[str]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cell's value with a decimal point and with a decimal comma, and whether it marks a gap."""
    values, blank = np.empty((len(cells), 2)), np.empty(len(cells), bool)
    for start in range(0, len(cells), _BLOCK_CELLS):
        block = slice(start, start + _BLOCK_CELLS)
        codes, distinct = pd.factorize(cells[block].astype(object))
        texts = [text.casefold() for text in distinct]
        values[block] = np.array([_readings(text) for text in texts])[codes]
        blank[block] = np.array([text in missing for text in texts])[codes]
    return values[:, 0], values[:, 1], blank


def _readings(text: str) -> list[float]:
    text = _GROUP_GAP.sub("", text.translate(_ASCII).removeprefix("'"))
    if text.lstrip("+-") in ("inf", "infinity"):
        return [-np.inf if text[0] == "-" else np.inf] * 2
    return [
        float(text.replace(group, "").replace(",", ".")) if spelling.fullmatch(text) else np.nan
        for spelling, group in _SPELLINGS
    ]
