"""Edges from an edge list or an adjacency matrix."""

from pathlib import Path

import numpy as np
import pandas as pd

from dsp_torch._wording import listed
from dsp_torch.data.files.frames import load_table
from dsp_torch.data.graph_files.edges import Edges, length_column, weight_column
from dsp_torch.data.nodes.ids import match_ids
from dsp_torch.data.text import headings
from dsp_torch.data.text.cells import is_number, is_words
from dsp_torch.data.text.numbers import parse_numbers
from dsp_torch.data.text.options import TextOptions
from dsp_torch.data.text.table import Table

_WIDEST_BARE_LIST = 3
_FORWARDS, _BACKWARDS = ("yes", "true", "t", "1"), ("-1", "reverse")
_BOTH_WAYS = ("no", "false", "f", "0", "")


def read_edge_table(path: Path, options: TextOptions, distances: bool, directed: bool) -> Edges:
    table = load_table(path, options, lambda keys: _end_columns(keys) is not None)
    return _matrix(table, distances) or _edge_list(table, distances, directed)


def _end_columns(keys: list[str]) -> list[int] | None:
    return next(([keys.index(u), keys.index(v)] for u, v in headings.ENDS if u in keys and v in keys), None)


def _edge_list(table: Table, distances: bool, directed: bool) -> Edges:
    first = table.first_row
    ends = _end_columns([headings.key(cell) for cell in first])
    if ends is None and not 2 <= table.width <= _WIDEST_BARE_LIST:
        raise ValueError(
            f"{len(table.cells)} rows of {table.width} cells are neither a square matrix nor an edge list; "
            "an edge list has the columns source, target and, if wanted, weight"
        )
    below = table.cells[min(1, len(table.cells) - 1)].tolist()
    if ends or (
        is_words(first[-1]) and not is_number(first[0]) and not any(map(is_words, below[2:] or below))
    ):
        table = table.with_header()
    ends, keys = ends or [0, 1], table.keys
    column = weight_column(keys, distances)
    if column is None:
        unwanted = headings.COUNTER + headings.NODE + ("edgeid", "key") + (("oneway",) if directed else ())
        others = [c for c in range(table.width) if c not in ends and not (keys and keys[c] in unwanted)]
        others = [c for c in others if any(map(is_number, table.cells[:, c]))]
        if len(others) > 1:
            raise ValueError(f"name one of the columns {listed([table.header[c] for c in others])} weight")
        column = others[0] if others else None
    elif keys[column] in headings.DISTANCE:
        distances = True
    codes, ids = pd.factorize(np.concatenate([table.names(end) for end in ends]))
    weight = None if column is None else parse_numbers(table, [column])[:, 0]
    column = length_column(keys, column, distances)
    length = weight if distances else None if column is None else _lengths(table, column)
    pairs, two_way = codes.reshape(2, -1), None
    if "oneway" in keys:
        backwards, two_way = ways(table, keys.index("oneway"), directed)
        pairs = np.where(backwards, pairs[::-1], pairs)
    return Edges([ids], pairs, weight, distances, "list", None, length, two_way)


def _lengths(table: Table, column: int) -> np.ndarray:
    """Unreadable lengths do not stop the file from being used for its weights."""
    try:
        return parse_numbers(table, [column])[:, 0]
    except ValueError:
        return np.full(len(table.cells), np.nan)


def ways(table: Table, column: int, strict: bool) -> tuple[np.ndarray, np.ndarray]:
    """Which rows run backwards and which both ways, by OpenStreetMap's words for `oneway`."""
    words = np.array([str(cell).casefold().removesuffix(".0") for cell in table.cells[:, column]])
    if strict and (unknown := ~np.isin(words, _FORWARDS + _BACKWARDS + _BOTH_WAYS)).any():
        row = int(unknown.argmax())
        raise ValueError(
            f"{table.place(row, column)} holds {str(table.cells[row, column])!r}; write yes, no, "
            "or -1 for an edge that runs from its target to its source"
        )
    return np.isin(words, _BACKWARDS), np.isin(words, _BOTH_WAYS)


def _matrix(table: Table, distances: bool) -> Edges | None:
    """The edges, if the table is a square of numbers with or without labels above it and beside it."""
    height, width = table.cells.shape
    is_list = _end_columns([headings.key(name) for name in table.first_row]) is not None
    if abs(height - width) > 1 or min(height, width) < 2 or (is_list and height != width):
        return None
    if width > _WIDEST_BARE_LIST and is_words(table.cells[-1, -1]) and not is_words(table.cells[-1, 0]):
        table = table.take(slice(None), np.roll(np.arange(width), 1))  # The labels are on the right.
    top, side = table.cells[0].astype(object), table.cells[:, 0].astype(object)
    bare_corner = not top[0] and len(set(top)) == width and all(name.isdecimal() for name in top[1:])
    labelled = height == width and (is_words(top[0]) or bare_corner or any(map(is_words, top[1:])))
    order = match_ids(side[1:], top[1:]) if labelled else np.arange(min(height, width))
    body = table.take(slice(int(labelled or height > width), None))
    columns = range(int(labelled or width > height), width)
    if labelled and width == 2:
        return None
    if labelled and sorted(order) != list(range(width - 1)):
        if width <= _WIDEST_BARE_LIST or is_list:
            return None
        raise ValueError(
            f"rows and columns must name the same nodes once each, unlike {listed(side[1:][order < 0])}"
        )
    if not labelled and (is_list or (width <= _WIDEST_BARE_LIST and not _is_small_matrix(body, columns))):
        return None

    weight = parse_numbers(body, columns)
    absent = (weight == 0) | (body.cells[:, columns] == "") | (distances & (weight == np.inf))
    absent[np.arange(len(order)), order] = True
    row, column = np.nonzero(~absent)
    ids = top[1:] if labelled else top if height > width else side if width > height else order
    kind = "bare matrix" if ids is order else "matrix"
    ends, weight = np.stack([order[row], column]), weight[row, column]
    return Edges([ids], ends, weight, distances, kind, length=weight if distances else None)


def _is_small_matrix(body: Table, columns: range) -> bool:
    """Tell a matrix of 2 or 3 nodes from a list of as many edges."""
    if not all(map(is_number, body.cells[:, columns].ravel())):
        return False
    square = parse_numbers(body, columns)
    odd_list = (square[:, 0] == square[:, 1]).any() or (square[:, :2] % 1 != 0).any()
    return len(set(square.diagonal())) == 1 and bool(odd_list or (square == square.T).all())
