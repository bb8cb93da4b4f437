"""A graph in memory, as the source of a field's nodes and edges."""

from collections.abc import Sequence
from dataclasses import replace

import networkx as nx
import numpy as np
import pandas as pd

from dsp_torch._wording import listed
from dsp_torch.data.checks.limits import check_values
from dsp_torch.data.field import Field
from dsp_torch.data.grids.gridded_field import GriddedField
from dsp_torch.data.nodes.ids import Names, match_ids
from dsp_torch.graph import Graph


class GivenGraph:
    """The `graph` of `as_field`, if any, as a `GraphSource`. A field on it has all its nodes, in order."""

    def __init__(self, graph: Graph | nx.Graph | None, directed: bool | None) -> None:
        self._attributes = []
        self.crs = graph.graph.get("crs") if isinstance(graph, nx.Graph) else None
        if isinstance(graph, nx.Graph):
            self._attributes = list(graph.nodes.values())
            graph = Graph.from_networkx(graph, directed=directed)
        elif directed is not None:
            raise ValueError("directed is for a NetworkX graph; a dsp_torch Graph takes it when it is built")
        if graph is not None and not isinstance(graph, Graph):
            raise ValueError(f"graph must be a dsp_torch or NetworkX Graph, got {type(graph).__name__}")
        self._graph = graph
        self.given = self.has_edges = graph is not None

    def known_ids(self) -> Names:
        return () if self._graph is None else self._graph.node_id

    def graph(self, neighbours: int) -> Graph:
        assert self._graph is not None
        return self._graph

    def covariates(self, names: Sequence[str], node_id: np.ndarray) -> dict[str, np.ndarray]:
        table = pd.DataFrame(self._attributes if names else [])
        return {
            name: pd.to_numeric(table[name], errors="coerce").to_numpy(float)
            for name in names
            if name in table
        }

    def labels(self, name: str, node_id: np.ndarray) -> np.ndarray | None:
        labels = np.array([str(node.get(name, "")) for node in self._attributes], object)
        return labels[self.graph(0).index_of(node_id)] if (labels != "").any() else None

    def attach(self, field: Field, ordered: bool, unread: bool) -> Field:
        assert self._graph is not None
        return field if field.graph is self._graph else _on_graph(field, self._graph)


def _on_graph(field: Field, graph: Graph) -> Field:
    """The columns in the graph's order. A node that the data do not mention gets only gaps."""
    ids = field.graph.node_id
    node = match_ids(ids, graph.node_id)
    if (node < 0).any():
        raise ValueError(
            f"the graph has no node {listed(ids[node < 0])}; nodes are matched by id, "
            f"and the graph's are {listed(graph.node_id)}"
        )
    if (twice := pd.Index(node).duplicated(keep=False)).any():
        raise ValueError(f"{listed(ids[twice])} do not name different nodes of the graph")
    check_values(len(field.x), graph.num_nodes)

    def placed(values: np.ndarray) -> np.ndarray:
        x = np.full((len(values), graph.num_nodes, *values.shape[2:]), np.nan, values.dtype)
        x[:, node] = values
        return x

    if isinstance(field, GriddedField):  # The graph may spell the ids otherwise.
        field = replace(
            field, cell_of=dict(zip(graph.node_id[node].tolist(), field.cells.tolist(), strict=True))
        )
    log = None if field.log is None else replace(field.log, node=node[field.log.node])
    return field.rearranged(placed, graph=graph, log=log)
