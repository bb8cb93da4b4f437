"""A weighted graph with named nodes, whose edges may have a direction and a length."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from dsp_torch._checks import as_tensor, node_indices, whole_number
from dsp_torch._transforms import untraced
from dsp_torch.graph import conversions
from dsp_torch.graph.edges import arc_matrix, checked_edge_values, largest_weights, shortest_arcs, undirected
from dsp_torch.graph.features import edge_features, node_features
from dsp_torch.graph.nodes import checked_batch, checked_ids
from dsp_torch.graph.points import distances_between, nearest_neighbour_edges
from dsp_torch.graph.spectrum import largest_eigenvalue

if TYPE_CHECKING:
    import networkx as nx
    from torch_geometric.data import Data


class Graph:
    """A graph. Edges are the paths that sensors can take; weights are affinities.

    An edge may be listed one way, both ways or repeatedly: it becomes one edge with the largest
    weight given. Self-loops and edges of weight 0 are dropped. Its edges never change once built;
    weights that require a gradient follow the tensor given, and equal listings of an edge share its gradient.

    Directions and lengths govern travel only, and are found in `arcs`. `edge_index`, `adjacency` and
    `laplacian` are always symmetric.

    Args:
        edge_index: Node indices of the edges' ends, `[2, E]`.
        edge_weight: How alike the two ends are, `[E]`. All 1 by default.
        num_nodes: N. Needed if the last nodes have no edges and neither `pos` nor `node_id` is given.
        pos: Coordinates, `[N, 2]`.
        node_id: A distinct name for each node. The indices by default.
        geographic: Whether `pos` holds longitude and latitude in degrees.
        directed: Whether sensors travel an edge only the way it is listed. Affinities stay symmetric.
        edge_length: The length or travel time of each edge, `[E]`. By default the distance between its ends,
            in metres if `geographic`; or 1 without `pos`. Of repeated edges the shortest counts.
        batch: If this is several graphs side by side, as in a PyG batch, the one that each node belongs to,
            `[N]`. A `ChebFilter` then treats each as it would alone.
        covariates: What is known of each node, such as its height, `[N, S]`. A NaN takes the mean of the
            node's neighbours. The tracker regresses on them, and networks get them as inputs.
        edge_attr: Features of the edges for networks, `[E, F]`. They are kept in the order of `.edge_index`,
            and an edge that is listed one way has the same both ways.
    """

    def __init__(
        self,
        edge_index: Any,
        edge_weight: Any = None,
        num_nodes: int | None = None,
        *,
        pos: Any = None,
        node_id: Any = None,
        geographic: bool = False,
        directed: bool = False,
        edge_length: Any = None,
        batch: Any = None,
        covariates: Any = None,
        edge_attr: Any = None,
    ) -> None:
        ends = as_tensor(edge_index)
        if ends.ndim != 2 or len(ends) != 2:
            raise ValueError(f"edge_index must have shape [2, edges], got {list(ends.shape)}")
        if num_nodes is None:
            sizes = [len(per_node) for per_node in (pos, node_id) if per_node is not None]
            num_nodes = sizes[0] if sizes else int(ends.max()) + 1 if ends.numel() else 0
        self.num_nodes = whole_number("num_nodes", num_nodes, 1)
        self.node_id = checked_ids(node_id, self.num_nodes)
        self.pos = None if pos is None else as_tensor(pos).detach().cpu().double().numpy()
        if self.pos is not None and (self.pos.ndim != 2 or len(self.pos) != self.num_nodes):
            raise ValueError(f"pos must have shape [{self.num_nodes}, 2], got {list(self.pos.shape)}")
        self.geographic = bool(geographic)
        self.batch = None if batch is None else checked_batch(batch, self.num_nodes)

        ends = node_indices("edge_index", ends, self.num_nodes)
        weight = checked_edge_values("weight", edge_weight, ends, self.node_id)
        self.edge_index, listings = undirected(ends, weight.detach(), self.num_nodes)
        # Weights in training are looked up on each use, so that every backward pass has its own graph.
        self._weights = (
            (as_tensor(edge_weight), listings)
            if weight.requires_grad
            else (largest_weights(weight, listings, self.edge_index.shape[1]), None)
        )
        self._dtype = torch.float64
        self.covariates = node_features(covariates, self.edge_index, self.num_nodes)
        self.edge_attr = edge_features(edge_attr, ends.shape[1], listings, self.edge_index.shape[1])
        self.directed, self.has_lengths, self._listed = bool(directed), edge_length is not None, None
        if self.directed or self.has_lengths:
            kept = ((ends[0] != ends[1]) & (weight > 0)).cpu().numpy()
            length = (
                None
                if edge_length is None
                else checked_edge_values("length", edge_length, ends, self.node_id)
            )
            self._listed = (
                ends.cpu().numpy()[:, kept],
                None if length is None else length.detach().cpu().numpy()[kept],
            )

    @classmethod
    def from_points(
        cls,
        points: Any,
        neighbours: int = 6,
        *,
        geographic: bool = False,
        node_id: Any = None,
        covariates: Any = None,
    ) -> Graph:
        """Join each point to its nearest neighbours, with weights exp(−(distance / mean distance)²).

        With `geographic`, points are (longitude, latitude) and distances follow great circles.
        """
        points = as_tensor(points).detach().cpu().double().numpy()
        edges = nearest_neighbour_edges(points, whole_number("neighbours", neighbours, 1), geographic)
        return cls(*edges, pos=points, node_id=node_id, geographic=geographic, covariates=covariates)

    @classmethod
    def from_networkx(
        cls,
        graph: nx.Graph,
        weight: str = "weight",
        *,
        directed: bool | None = None,
        length: str | None = None,
        covariates: Any = None,
    ) -> Graph:
        """Convert any NetworkX graph, OSMnx's included, keeping its labels as `node_id`.

        Nodes labelled 0 to N − 1 keep their number as their index; other labels keep the graph's order.

        Args:
            graph: Coordinates come from its nodes' `pos`, `lon` and `lat`, or `x` and `y`. The last are
                geographic if the graph's `crs` is EPSG:4326.
            weight: The edge attribute of affinities. An edge without it weighs 1.
            directed: Whether to keep one-way edges. By default they are made two-way, with a warning.
            length: The edge attribute of lengths or travel times. By default `length`, if every edge has it.
            covariates: The names of node attributes, or an array `[N, S]`.
        """
        return cls(**conversions.networkx_arguments(graph, weight, directed, length, covariates))

    @classmethod
    def from_pyg(
        cls,
        data: Data,
        weight: str | None = None,
        *,
        distances: bool | None = None,
        directed: bool | None = None,
        length: str | None = None,
        covariates: Any = None,
    ) -> Graph:
        """Convert PyG data.

        Args:
            data: With `edge_index`, and perhaps `pos` and whatever else `to_pyg` writes.
            weight: The edge attribute to use. By default `edge_weight`, `weight` or a one-column `edge_attr`.
                Any other `edge_attr` is kept as features.
            distances: Whether it holds distances, as after PyG's `Distance()`, and not affinities.
            directed: Whether to keep one-way edges. By default `data.directed`; without that they are
                made two-way, with a warning unless every edge is listed just one way.
            length: The edge attribute of lengths or travel times. By default any `edge_length`.
            covariates: The names of node attributes, or an array `[N, S]`. By default all that hold floats,
                but for `pos`, and for `x` and `y`, which often hold the field itself.
        """
        return cls(**conversions.pyg_arguments(data, weight, distances, directed, length, covariates))

    def to_networkx(self) -> nx.Graph:
        """A NetworkX graph labelled by `node_id`: a `DiGraph` if this one is directed.

        Edges have `weight`, and `length` if lengths were given. Nodes have `x` and `y`, and a geographic
        graph has the `crs` EPSG:4326.
        """
        return conversions.to_networkx(self)

    def to_pyg(self) -> Data:
        """PyG data with an edge for each way that can be travelled.

        It has `edge_index`, `edge_weight`, `node_id`, `geographic` and `directed`, and `pos` and
        `edge_length`, `covariates` and `edge_attr` if they were given.
        """
        return conversions.to_pyg(self)

    @property
    def edge_weight(self) -> Tensor:
        """The affinity of each edge in `edge_index`."""
        values, listings = self._weights
        if listings is not None:
            values = largest_weights(values.to(listings.device), listings, self.edge_index.shape[1])
        return values.to(self.edge_index.device, self._dtype)

    @property
    def learnable(self) -> bool:
        """Whether training may move the weights. The answer is the same under `no_grad`."""
        return self._weights[0].requires_grad

    @property
    def num_edges(self) -> int:
        """The number of undirected edges; `edge_index` lists each both ways, sorted by source."""
        return self.edge_index.shape[1] // 2

    @property
    def adjacency(self) -> sparse.csr_array:
        """W, in float64."""
        if self.learnable:
            vars(self).pop("_adjacency", None)
        return self._adjacency

    @cached_property
    def _adjacency(self) -> sparse.csr_array:
        weight = untraced(lambda: self.edge_weight.detach().cpu().double().numpy())
        ends = tuple(untraced(lambda: self.edge_index.cpu().numpy()).astype(np.int32))
        return sparse.csr_array((weight, ends), shape=(self.num_nodes, self.num_nodes))

    @cached_property
    def arcs(self) -> sparse.csr_array:
        """The ways that a sensor can travel, with a row for each source. The values are their lengths."""
        ends, length = self._listed or (self.edge_index.cpu().numpy(), None)
        if length is None:
            length = (
                np.ones(ends.shape[1])
                if self.pos is None
                else distances_between(self.pos, ends, self.geographic)
            )
        if self._listed is not None:
            ends, length = shortest_arcs(ends, length, self.num_nodes, self.directed)
        return arc_matrix(ends, length, self.num_nodes)

    def travel_arguments(self) -> dict[str, Any]:
        """The constructor's arguments that give these edges again, with their directions and lengths."""
        ends = self.edge_index.cpu().numpy() if self._listed is None else np.stack(self.arcs.tocoo().coords)
        kept = slice(None) if self.directed else ends[0] < ends[1]
        keys, ends = self.edge_index.cpu().numpy().T @ [self.num_nodes, 1], ends[:, kept].astype(np.int64)
        slots = np.searchsorted(keys, ends.T @ [self.num_nodes, 1])
        weight = self.edge_weight.detach().cpu().numpy()[slots]
        length = self.arcs.data[kept] if self.has_lengths else None
        edges = {"edge_index": ends, "edge_weight": weight, "directed": self.directed, "edge_length": length}
        if self.edge_attr is None:
            return edges
        if not self.directed:  # The features may differ with the direction.
            ends, slots = (
                np.concatenate([ends, ends[::-1]], 1),
                np.searchsorted(keys, np.r_[ends.T, ends.T[:, ::-1]] @ [self.num_nodes, 1]),
            )
            edges |= {"edge_index": ends, "edge_weight": np.tile(weight, 2)}
            edges["edge_length"] = None if length is None else np.tile(length, 2)
        return edges | {"edge_attr": self.edge_attr.cpu().numpy()[slots]}

    def with_covariates(self, covariates: Any) -> Graph:
        """A copy with other static covariates, `[N, S]`, or with none."""
        other = copy.copy(self)
        other.covariates = node_features(covariates, self.edge_index, self.num_nodes)
        return other

    @property
    def laplacian(self) -> sparse.csr_array:
        """L = D − W, in float64."""
        return (sparse.diags_array(self.adjacency.sum(axis=1)) - self.adjacency).tocsr()

    @property
    def lambda_max(self) -> float:
        """The largest eigenvalue of the Laplacian."""
        if self.learnable:
            vars(self).pop("_lambda_max", None)
        return self._lambda_max

    @cached_property
    def _lambda_max(self) -> float:
        return largest_eigenvalue(self.laplacian)

    def index_of(self, ids: Iterable[Hashable]) -> list[int]:
        """The indices of the nodes with these ids."""
        index = {name: i for i, name in enumerate(self.node_id.tolist())}
        try:
            return [index[name] for name in ids]
        except KeyError as error:
            raise ValueError(f"the graph has no node {error.args[0]!r}") from None

    def subgraph(self, nodes: Any) -> Graph:
        """The graph on these node indices, in this order. Edges keep their directions and lengths."""
        kept = node_indices("nodes", nodes, self.num_nodes).cpu().numpy()
        number, edges = np.full(self.num_nodes, -1), self.travel_arguments()
        number[kept] = np.arange(len(kept))
        edges["edge_index"] = number[edges["edge_index"]]
        inside = (edges["edge_index"] >= 0).all(0)
        edges["edge_index"] = edges["edge_index"].T
        edges |= {name: value[inside] for name, value in edges.items() if isinstance(value, np.ndarray)}
        edges["edge_index"] = edges["edge_index"].T
        return Graph(
            **edges,
            pos=None if self.pos is None else self.pos[kept],
            node_id=self.node_id[kept],
            batch=None if self.batch is None else self.batch.cpu()[kept],
            geographic=self.geographic,
            covariates=None if self.covariates is None else self.covariates[kept],
        )

    def to(self, *args: Any, **kwargs: Any) -> Graph:
        """A copy whose edge tensors have another device or dtype; arguments as for `Tensor.to`."""
        moved = copy.copy(self)
        like = self.edge_weight.detach()[:0].to(*args, **kwargs)
        moved.edge_index, moved._dtype = self.edge_index.to(like.device), like.dtype
        moved.batch = None if self.batch is None else self.batch.to(like.device)
        if self._weights[1] is None:
            moved._weights = self.edge_weight.to(like), None
        return moved

    def __repr__(self) -> str:
        directed = ", directed=True" if self.directed else ""
        return f"Graph(num_nodes={self.num_nodes}, num_edges={self.num_edges}{directed})"
