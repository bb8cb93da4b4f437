"""Reading the nodes file and the edges file, and putting a field on them."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from dsp_torch._wording import naming
from dsp_torch.data.field import NO_EDGES, Field
from dsp_torch.data.files.kinds import VECTOR, kind_of
from dsp_torch.data.graph_files.attach import attach_edges, attach_nodes, best_match, label_matrix
from dsp_torch.data.graph_files.edge_table import read_edge_table
from dsp_torch.data.graph_files.edges import Edges
from dsp_torch.data.graph_files.graphml import read_graphml
from dsp_torch.data.graph_files.nodes import Nodes, read_nodes
from dsp_torch.data.graph_files.streets import read_streets
from dsp_torch.data.nodes.ids import match_ids
from dsp_torch.data.nodes.projection import Crs, to_degrees
from dsp_torch.data.text.options import TextOptions
from dsp_torch.graph import Graph
from dsp_torch.graph.directions import count_one_way, warn_two_way


class GraphFiles:
    """The nodes file and the edges file, either of which may be absent."""

    def __init__(
        self,
        nodes: str | Path | None,
        edges: str | Path | None,
        distances: bool,
        directed: bool | None,
        options: TextOptions,
        crs: Crs = None,
    ) -> None:
        self._nodes_path, self._edges_path = nodes or "", edges or ""
        self._directed = bool(directed)
        self._nodes: Nodes | None = None
        self._edges: Edges | None = None
        if nodes is not None:
            with naming(nodes):
                self._nodes = read_nodes(Path(nodes).expanduser(), options)
                if crs is not None and not self._nodes.geographic:
                    self._nodes = self._nodes._replace(pos=to_degrees(self._nodes.pos, crs), geographic=True)
        if edges is not None:
            with naming(edges):
                self._edges = _read_edges(
                    Path(edges).expanduser(), options, distances, directed, self._nodes, crs
                )

    @property
    def crs(self) -> Crs:
        return self._edges.nodes.crs if self._edges and self._edges.nodes and not self._nodes else None

    @property
    def given(self) -> bool:
        return bool(self._nodes or self._edges)

    @property
    def has_edges(self) -> bool:
        return self._edges is not None

    def graph(self, neighbours: int) -> Graph:
        """Every node of the files, for data that name none. Without edges, each joins its nearest."""
        source = self._nodes or self._edges
        assert source is not None
        ends = self._edges.ids[0] if self._edges else ()
        ids = max(source.ids, key=lambda ids: (len(set(ids)), (match_ids(ends, ids) >= 0).sum()))
        with naming(self._nodes_path or self._edges_path):
            nodes = Graph(NO_EDGES, node_id=ids)
        graph = self.attach(Field(np.zeros((1, len(ids))), nodes)).graph
        if self._edges:
            return graph
        return Graph.from_points(graph.pos, neighbours, geographic=graph.geographic, node_id=ids)

    def known_ids(self) -> list[str]:
        """Every name that the files may use for a node."""
        columns = list(self._nodes.ids) if self._nodes else []
        if self._edges and self._edges.kind != "bare matrix":
            columns += self._edges.ids
        return list(dict.fromkeys(str(name) for column in columns for name in column if name != ""))

    def covariates(self, names: Sequence[str], node_id: np.ndarray) -> dict[str, np.ndarray]:
        """Those of `names` that are columns of the nodes file or node attributes in GraphML, as `[N]`."""
        found = {}
        sources = (
            (self._edges.nodes if self._edges else None, self._edges_path),
            (self._nodes, self._nodes_path),
        )
        for nodes, path in sources:
            with naming(path):
                for name in names:
                    if nodes and (values := nodes.column(name)) is not None:
                        node = best_match(nodes.ids, node_id)[1]
                        found[name] = np.full(len(node_id), np.nan)
                        found[name][node[node >= 0]] = values[node >= 0]
        return found

    def labels(self, name: str, node_id: np.ndarray) -> np.ndarray | None:
        """The text in that column of the nodes file or attribute in GraphML, `[N]`, if any node has some."""
        for nodes in (self._nodes, self._edges.nodes if self._edges else None):
            if nodes and (cells := nodes.text(name)) is not None:
                node, labels = best_match(nodes.ids, node_id)[1], np.full(len(node_id), "", object)
                labels[node[node >= 0]] = cells[node >= 0]
                if (labels != "").any():
                    return labels
        return None

    def _with_unread_nodes(self, field: Field) -> Field:
        """The field with gaps at those nodes of the files that the data do not mention."""
        nodes, old = self._nodes or (self._edges.nodes if self._edges else None), field.graph
        # The source's own edges, and a matrix without labels, describe only the data's nodes.
        if nodes is None or old.num_edges or (self._edges and self._edges.kind == "bare matrix"):
            return field
        ids, node = best_match(nodes.ids, old.node_id)
        unread = [name for name in dict.fromkeys(ids[node < 0].tolist()) if name != ""]
        if not unread or old.covariates is not None:
            return field
        pos = None if old.pos is None else np.pad(old.pos, ((0, len(unread)), (0, 0)), constant_values=np.nan)
        node_id = np.array([*old.node_id, *unread], object)

        def padded(x: np.ndarray) -> np.ndarray:
            return np.pad(x, [(0, 0), (0, len(unread)), (0, 0)][: x.ndim], constant_values=np.nan)

        return field.rearranged(
            padded, graph=Graph(NO_EDGES, pos=pos, node_id=node_id, geographic=old.geographic)
        )

    def attach(self, field: Field, ordered: bool = True, unread: bool = False) -> Field:
        """Add the files' coordinates and edges. Columns are `ordered`; a long table's rows are not."""
        # The files' graph takes the place of any grid.
        field = Field(**{name: vars(field)[name] for name in Field.__dataclass_fields__})
        field = self._with_unread_nodes(field) if unread else field
        nodes, edges, node_id = self._nodes, self._edges, field.graph.node_id
        if nodes:
            field = attach_nodes(field, nodes, self._nodes_path)
        elif edges and edges.nodes and np.isfinite(edges.nodes.pos).all():
            field = replace(attach_nodes(field, edges.nodes, self._edges_path), dropped=field.dropped)
        if edges and edges.kind == "bare matrix":
            with naming(self._edges_path):
                edges = label_matrix(edges, node_id, ordered, nodes)
        return attach_edges(field, edges, self._edges_path, self._directed) if edges else field


def _read_edges(
    path: Path, options: TextOptions, distances: bool, directed: bool | None, nodes: Nodes | None, crs: Crs
) -> Edges:
    """Read any of the formats, and check the weights, lengths and directions."""
    if (kind := kind_of(path)) in VECTOR:
        edges = read_streets(path, options, distances, bool(directed), nodes, crs)
    elif kind == "graphml" or path.suffix.lower() == ".xml":
        edges = read_graphml(path, distances)
    else:
        edges = read_edge_table(path, options, distances, bool(directed))
    if edges.weight is None:
        if distances:
            raise ValueError("--distances is given, but the edges have no weight, distance or length")
    elif (bad := ~np.isfinite(edges.weight) | (edges.weight < 0)).any():
        source, target = map(str, edges.ids[0][edges.ends[:, bad.argmax()]])
        raise ValueError(
            f"edge ({source!r}, {target!r}) has weight {edges.weight[bad.argmax()]:g}; "
            "weights must be given, finite and not negative"
        )
    if edges.distances and not distances and edges.kind != "lines":
        warnings.warn(f"{path.name}: going by their name, the weights are read as --distances", stacklevel=2)
    if edges.length is not None and (bad := ~np.isfinite(edges.length) | (edges.length < 0)).any():
        source, target = map(str, edges.ids[0][edges.ends[:, bad.argmax()]])
        warnings.warn(
            f"{path.name}: edge ({source!r}, {target!r}) has no length that is a number, 0 or more, "
            "so no edge's length is used",
            stacklevel=2,
        )
        edges = edges._replace(length=None)
    ways = edges.as_arrows()
    if directed is None:
        one_way = count_one_way(
            ways.ends, ways.weight if not ways.distances else None, arrows=ways is not edges
        )
        warn_two_way(one_way, path.name, flags=True)
    return ways if directed else edges
