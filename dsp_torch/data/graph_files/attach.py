"""Giving a field's nodes their coordinates and edges, by id."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from dsp_torch._wording import counted, listed, naming
from dsp_torch.data.field import Field
from dsp_torch.data.graph_files.edges import Edges
from dsp_torch.data.graph_files.nodes import Nodes
from dsp_torch.data.nodes.ids import match_ids
from dsp_torch.graph import Graph
from dsp_torch.graph.points import gaussian_weights


def attach_nodes(field: Field, nodes: Nodes, source: str | Path) -> Field:
    """Give the nodes coordinates, and keep any edges. A node that has no values needs none."""
    graph = field.graph
    with naming(source):
        ids, node = best_match(nodes.ids, graph.node_id)
        rows = np.flatnonzero(node >= 0)
        if (twice := pd.Index(node[rows]).duplicated()).any():
            raise ValueError(f"more than one row is for {listed(ids[rows[twice]])}")
        _require_all(field, node, ids, "no row for")
        pos = np.full((graph.num_nodes, 2), np.nan)
        pos[node[rows]] = nodes.pos[rows]
        if (lost := ~np.isfinite(pos).all(axis=1) & _measured(field)).any():
            raise ValueError(f"no coordinates for {listed(graph.node_id[lost])}")
    placed = Graph(**graph.travel_arguments(), pos=pos, node_id=graph.node_id, geographic=nodes.geographic)
    return _with_graph(field, placed, ids[node < 0], source)


def attach_edges(field: Field, edges: Edges, source: str | Path, directed: bool) -> Field:
    """Replace the edges, and keep any coordinates."""
    graph = field.graph
    with naming(source):
        ids, node = best_match(edges.ids, graph.node_id)
        # A list cannot mention an isolated node. But a stranger beside it is likely to be its misspelling.
        if edges.kind != "list" or (node < 0).any():
            _require_all(field, node, ids, "no mention of")
        if edges.ends.size and not (node[edges.ends] >= 0).all(axis=0).any() and graph.num_nodes > 1:
            raise ValueError(
                f"no edge joins two nodes of the data: the first joins {listed(ids[edges.ends[:, 0]])}, "
                f"and the nodes are {listed(graph.node_id)}; an edge list has the columns source and target"
            )
    if len(alone := _unmatched(field, node)):
        warnings.warn(f"{Path(source).name} has no edge at {listed(alone)}", stacklevel=2)

    ends, weight = node[edges.ends], edges.weight
    kept = (ends >= 0).all(axis=0) & (ends[0] != ends[1])
    ends, weight = ends[:, kept], None if weight is None else weight[kept]
    if weight is not None and edges.distances:
        # Each edge counts once towards the mean distance, however often it is listed.
        order = weight.argsort(kind="stable")
        pairs = np.sort(ends, axis=0)
        _, pair = np.unique(pairs[0] * graph.num_nodes + pairs[1], return_inverse=True)
        _, shortest = np.unique(pair[order], return_index=True)
        weight = gaussian_weights(weight[order][shortest])[pair]
    joined = Graph(
        ends,
        weight,
        pos=graph.pos,
        node_id=graph.node_id,
        geographic=graph.geographic,
        directed=directed,
        edge_length=None if edges.length is None else edges.length[kept],
    )
    return _with_graph(field, joined, ids[node < 0], source)


def label_matrix(edges: Edges, node_id: np.ndarray, ordered: bool, nodes: Nodes | None) -> Edges:
    """Name the rows of a matrix without labels: by number, by the data's columns or by the nodes file."""
    size = len(edges.ids[0])
    if size == len(node_id) and (match_ids(edges.ids[0], node_id) >= 0).all():
        return edges
    order = node_id
    if nodes:
        ids, node = best_match(nodes.ids, node_id)
        if not ordered:
            order = ids
        elif size == len(ids) and (node != np.arange(size)).any():
            warnings.warn(
                "the matrix has no labels, and is taken to be in the order of the data's columns, "
                "not that of the nodes file; to be sure, put the ids in its first row",
                stacklevel=2,
            )
    elif not ordered:
        raise ValueError(
            "the matrix has no labels and a long table has no order; put the ids in its first row"
        )
    if size != len(order):
        raise ValueError(
            f"the matrix has {size} rows and no labels, but there are {len(order)} nodes; "
            "put the ids in its first row"
        )
    return edges._replace(ids=[order])


def best_match(candidates: list[np.ndarray], node_id: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The column of ids that names the most nodes, and the node of each of its entries, or −1."""
    best, most = (candidates[0], np.full(len(candidates[0]), -1)), 0
    for ids in candidates:
        node = match_ids(ids, node_id)
        if (count := len(np.unique(node[node >= 0]))) > most:
            best, most = (ids, node), count
        if most == len(node_id):
            break
    return best


def _measured(field: Field) -> np.ndarray:
    return np.asarray(field.seen.any(axis=0))


def _unmatched(field: Field, node: np.ndarray) -> np.ndarray:
    return field.graph.node_id[np.setdiff1d(np.flatnonzero(_measured(field)), node)]


def _require_all(field: Field, node: np.ndarray, ids: np.ndarray, complaint: str) -> None:
    if len(absent := _unmatched(field, node)):
        spare = f"; without a match here: {listed(ids[node < 0])}" if (node < 0).any() else ""
        raise ValueError(f"{complaint} {listed(absent)} of the data{spare}. Nodes are matched by id")


def _with_graph(field: Field, graph: Graph, spare: np.ndarray, source: str | Path) -> Field:
    graph = graph.with_covariates(field.graph.covariates)
    note = f"{counted(len(spare), 'id')} of {Path(source).name} not in the data ({listed(spare)})"
    return replace(field, graph=graph, dropped=(*field.dropped, note) if len(spare) else field.dropped)
