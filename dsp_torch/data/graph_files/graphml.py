"""Edges, and any coordinates, from GraphML."""

import warnings
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import numpy as np
import pandas as pd

from dsp_torch.data.checks.limits import MAX_GRAPHML_BYTES, check_file
from dsp_torch.data.graph_files.edges import Edges, length_column, weight_column
from dsp_torch.data.graph_files.nodes import Nodes
from dsp_torch.data.nodes.ids import match_ids
from dsp_torch.data.text import headings


def read_graphml(path: Path, distances: bool) -> Edges:
    import networkx as nx  # It is slow to load.

    check_file(path, MAX_GRAPHML_BYTES)
    try:
        with warnings.catch_warnings(action="ignore"):
            graph = nx.read_graphml(path)
    except (
        ParseError,
        nx.NetworkXError,
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        RecursionError,
    ) as error:
        raise ValueError(f"cannot be read as GraphML ({error}); export it again") from None
    labels = np.array(list(graph), dtype=object)
    pairs = list(graph.edges(data=True))
    index = {label: i for i, label in enumerate(labels)}
    ends = np.array([(index[u], index[v]) for u, v, _ in pairs], dtype=np.int64).reshape(-1, 2).T

    of_edges, keys = _attributes([data for *_, data in pairs], graph.graph.get("edge_default", {}))
    column = weight_column(keys, distances)
    weight = None
    if column is not None:
        weight = _floats(of_edges.iloc[:, column])
        distances |= keys[column] in headings.DISTANCE
        if not distances:  # As in NetworkX, an edge without a weight weighs 1.
            absent = np.array([of_edges.columns[column] not in data for *_, data in pairs])
            weight = np.where(absent & np.isnan(weight), 1.0, weight)
    column = length_column(keys, column, distances)
    length = None if column is None else _floats(of_edges.iloc[:, column])

    of_nodes, keys = _attributes(list(graph.nodes.values()), graph.graph.get("node_default", {}))
    ids = [
        labels,
        *(of_nodes.iloc[:, keys.index(name)].to_numpy(object) for name in headings.NODE if name in keys),
    ]

    def numbers(name: str) -> np.ndarray | None:
        return _floats(of_nodes[name]) if name in of_nodes else None

    def text(name: str) -> np.ndarray | None:
        if (column := int(match_ids([name], of_nodes.columns.tolist())[0])) < 0:
            return None
        heading = of_nodes.columns[column]  # With gaps, the frame has turned whole numbers into floats.
        default = graph.graph.get("node_default", {}).get(heading, "")
        return np.array([str(data.get(heading, default)) for data in graph.nodes.values()], object)

    nodes = Nodes(ids, np.full((len(labels), 2), np.nan), False, numbers, text)
    if found := headings.coordinates(keys):
        pos = np.stack([_floats(of_nodes.iloc[:, axis]) for axis in found[0]], axis=1)
        crs = graph.graph.get("crs")
        in_degrees = "4326" in str(crs) and "PROJC" not in str(crs)  # A projection in WKT names its base.
        nodes = Nodes(ids, pos, found[1] or in_degrees, numbers, text, crs)
    two_way = np.full(len(pairs), not graph.is_directed())
    return Edges(ids, ends, weight, distances, "graphml", nodes, length, two_way)


def _attributes(items: list[dict[str, Any]], defaults: dict[str, Any]) -> tuple[pd.DataFrame, list[str]]:
    frame = pd.DataFrame([defaults | item for item in items])
    return frame, [headings.key(name) for name in frame.columns]


def _floats(column: pd.Series) -> np.ndarray:
    """Some exporters declare every attribute as text."""
    return pd.to_numeric(column, errors="coerce").to_numpy(float)
