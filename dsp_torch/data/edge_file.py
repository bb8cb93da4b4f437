"""Edges from an edge list, an adjacency matrix or GraphML."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import ParseError

import networkx as nx
import numpy as np
import pandas as pd

from dsp_torch.data import _columns
from dsp_torch.data._cells import is_number, is_words
from dsp_torch.data._numbers import parse_numbers
from dsp_torch.data._wording import listed
from dsp_torch.data.ids import match_ids
from dsp_torch.data.limits import MAX_GRAPHML_BYTES, check_file
from dsp_torch.data.node_file import Nodes
from dsp_torch.data.table import Table, read_table
from dsp_torch.data.text import TextOptions

_WIDEST_BARE_LIST = 3


class Edges(NamedTuple):
    """Edges between named nodes.

    Attributes:
        ids: As for `Nodes`. A matrix without labels has only its row numbers.
        ends: Indices into the ids, `[2, E]`.
        weight: `[E]`, if there are any.
        distances: Whether the weights are distances.
        kind: `"list"`, which cannot mention an isolated node, `"bare matrix"`, `"matrix"` or `"graphml"`.
        nodes: Coordinates, if the file has them.
    """

    ids: list[np.ndarray]
    ends: np.ndarray
    weight: np.ndarray | None
    distances: bool
    kind: str
    nodes: Nodes | None = None


def read_edges(path: Path, options: TextOptions, distances: bool = False) -> Edges:
    """Read any of the three formats, and check the weights."""
    if path.suffix.lower() in (".graphml", ".xml"):
        edges = _graphml(path, distances)
    else:
        table = read_table(path, options, lambda keys: _end_columns(keys) is not None)
        edges = _matrix(table, distances) or _edge_list(table, distances)
    if edges.weight is None:
        if distances:
            raise ValueError("--distances is given, but the edges have no weight, distance or length")
    elif (bad := ~np.isfinite(edges.weight) | (edges.weight < 0)).any():
        source, target = map(str, edges.ids[0][edges.ends[:, bad.argmax()]])
        raise ValueError(
            f"edge ({source!r}, {target!r}) has weight {edges.weight[bad.argmax()]:g}; "
            "weights must be given, finite and not negative"
        )
    if edges.distances and not distances:
        warnings.warn(f"{path.name}: going by their name, the weights are read as --distances", stacklevel=2)
    return edges


def _end_columns(keys: list[str]) -> list[int] | None:
    return next(([keys.index(u), keys.index(v)] for u, v in _columns.ENDS if u in keys and v in keys), None)


def _weight_column(keys: list[str], distances: bool) -> int | None:
    return _columns.find(
        keys, _columns.DISTANCE + _columns.WEIGHT if distances else _columns.WEIGHT + _columns.DISTANCE
    )


def _edge_list(table: Table, distances: bool) -> Edges:
    first = table.first_row
    ends = _end_columns([_columns.key(cell) for cell in first])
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
    column = _weight_column(keys, distances)
    if column is None:
        unwanted = _columns.COUNTER + _columns.NODE + ("edgeid", "key")
        others = [c for c in range(table.width) if c not in ends and not (keys and keys[c] in unwanted)]
        others = [c for c in others if any(map(is_number, table.cells[:, c]))]
        if len(others) > 1:
            raise ValueError(f"name one of the columns {listed([table.header[c] for c in others])} weight")
        column = others[0] if others else None
    elif keys[column] in _columns.DISTANCE:
        distances = True
    codes, ids = pd.factorize(np.concatenate([table.names(end) for end in ends]))
    weight = None if column is None else parse_numbers(table, [column])[:, 0]
    return Edges([ids], codes.reshape(2, -1), weight, distances, "list")


def _matrix(table: Table, distances: bool) -> Edges | None:
    """The edges, if the table is a square of numbers with or without labels above it and beside it."""
    height, width = table.cells.shape
    is_list = _end_columns([_columns.key(name) for name in table.first_row]) is not None
    if abs(height - width) > 1 or min(height, width) < 2 or (is_list and height != width):
        return None
    if width > _WIDEST_BARE_LIST and is_words(table.cells[-1, -1]) and not is_words(table.cells[-1, 0]):
        table = replace(table, cells=np.roll(table.cells, 1, axis=1))  # The labels are on the right.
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
    return Edges([ids], np.stack([order[row], column]), weight[row, column], distances, kind)


def _is_small_matrix(body: Table, columns: range) -> bool:
    """Tell a matrix of 2 or 3 nodes from a list of as many edges."""
    if not all(map(is_number, body.cells[:, columns].ravel())):
        return False
    square = parse_numbers(body, columns)
    odd_list = (square[:, 0] == square[:, 1]).any() or (square[:, :2] % 1 != 0).any()
    return len(set(square.diagonal())) == 1 and bool(odd_list or (square == square.T).all())


def _graphml(path: Path, distances: bool) -> Edges:
    check_file(path, MAX_GRAPHML_BYTES)
    try:
        with warnings.catch_warnings(action="ignore"):
            graph = nx.read_graphml(path)
    except (ParseError, nx.NetworkXError, LookupError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"cannot be read as GraphML ({error}); export it again") from None
    labels = np.array(list(graph), dtype=object)
    pairs = list(graph.edges(data=True))
    index = {label: i for i, label in enumerate(labels)}
    ends = np.array([(index[u], index[v]) for u, v, _ in pairs], dtype=np.int64).reshape(-1, 2).T

    of_edges, keys = _attributes([data for *_, data in pairs], graph.graph.get("edge_default", {}))
    column = _weight_column(keys, distances)
    weight = None
    if column is not None:
        weight = _floats(of_edges.iloc[:, column])
        distances |= keys[column] in _columns.DISTANCE
        if not distances:  # As in NetworkX, an edge without a weight weighs 1.
            absent = np.array([of_edges.columns[column] not in data for *_, data in pairs])
            weight = np.where(absent & np.isnan(weight), 1.0, weight)

    of_nodes, keys = _attributes(list(graph.nodes.values()), graph.graph.get("node_default", {}))
    ids = [
        labels,
        *(of_nodes.iloc[:, keys.index(name)].to_numpy(object) for name in _columns.NODE if name in keys),
    ]
    nodes = None
    if found := _columns.coordinates(keys):
        pos = np.stack([_floats(of_nodes.iloc[:, axis]) for axis in found[0]], axis=1)
        nodes = Nodes(ids, pos, found[1] or "4326" in str(graph.graph.get("crs")))
    return Edges(ids, ends, weight, distances, "graphml", nodes)


def _attributes(items: list[dict[str, Any]], defaults: dict[str, Any]) -> tuple[pd.DataFrame, list[str]]:
    frame = pd.DataFrame([defaults | item for item in items])
    return frame, [_columns.key(name) for name in frame.columns]


def _floats(column: pd.Series) -> np.ndarray:
    """Some exporters declare every attribute as text."""
    return pd.to_numeric(column, errors="coerce").to_numpy(float)
