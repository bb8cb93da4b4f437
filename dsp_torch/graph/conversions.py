"""Graphs to and from NetworkX and PyG. What comes in is turned into the arguments of `Graph`."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from dsp_torch.graph.directions import count_one_way, warn_two_way
from dsp_torch.graph.points import gaussian_weights

if TYPE_CHECKING:
    import networkx as nx
    from torch_geometric.data import Data

    from dsp_torch.graph.graph import Graph


def networkx_arguments(
    graph: nx.Graph, weight: str, directed: bool | None, length: str | None, covariates: Any = None
) -> dict[str, Any]:
    labels = list(graph)
    if set(labels) == set(range(len(labels))):
        labels.sort()
    index = {label: i for i, label in enumerate(labels)}
    edges = list(graph.edges(data=True))
    if directed and not graph.is_directed():
        edges += [(v, u, data) for u, v, data in edges]
    ends = np.array([(index[u], index[v]) for u, v, _ in edges], dtype=np.int64).reshape(-1, 2).T
    weights = np.array([data.get(weight, 1.0) for *_, data in edges], dtype=float)
    if directed is None and graph.is_directed():
        warn_two_way(count_one_way(ends, weights, arrows=True), "the NetworkX graph")

    lengths = np.array([_number(data.get(length or "length")) for *_, data in edges])
    bad = ~np.isfinite(lengths) | (lengths < 0)
    if bad.any() and (length or not bad.all()):
        problem = (
            f"edge {edges[bad.argmax()][:2]!r} has no {length or 'length'!r} that is a number, 0 or more"
        )
        if length:
            raise ValueError(problem)
        warnings.warn(f"{problem}, so no edge's length is used", stacklevel=3)
    pos, geographic = _coordinates([graph.nodes[label] for label in labels], graph.graph.get("crs"))
    if (names := _names(covariates)) is not None:
        for name in names:
            if not any(name in attributes for attributes in graph.nodes.values()):
                raise ValueError(f"no node of the NetworkX graph has the attribute {name!r}")
        covariates = np.array([[_number(graph.nodes[label].get(name)) for name in names] for label in labels])
    return {
        "covariates": covariates,
        "edge_index": ends,
        "edge_weight": weights,
        "pos": pos,
        "node_id": labels,
        "geographic": geographic,
        "directed": bool(directed),
        "edge_length": None if bad.any() or not edges else lengths,
    }


def pyg_arguments(
    data: Data,
    weight: str | None,
    distances: bool | None,
    directed: bool | None,
    length: str | None,
    covariates: Any = None,
) -> dict[str, Any]:
    if data.edge_index is None:
        raise ValueError("the PyG data has no edge_index; Graph.from_points builds edges from pos")
    keys = ("edge_weight", "weight", "edge_attr") if weight is None else (weight,)
    key = _edge_key(data, keys, required=bool(weight or distances))
    if key == "edge_attr" and weight is None and distances is None:
        warnings.warn(
            "edge_attr is taken as affinity, larger being more alike; say distances=True or False",
            stacklevel=3,
        )
    values = None if key is None else data[key].reshape(-1)
    if distances and values is not None:
        values = gaussian_weights(values.detach().cpu().double().numpy())
    # Distances are not taken as lengths unasked: PyG's Distance() divides them by the largest.
    length = _edge_key(data, (length or "edge_length",), required=bool(length))
    directed = data.get("directed") if directed is None else directed
    if directed is None:
        warn_two_way(count_one_way(data.edge_index.cpu().numpy(), arrows=False), "the PyG data")
    names = data.get("node_id")
    return {
        "edge_index": data.edge_index,
        "edge_weight": values,
        "num_nodes": data.num_nodes,
        "pos": data.pos,
        "node_id": names if isinstance(names, list) and len(names) == data.num_nodes else None,
        "geographic": bool(data.get("geographic")),
        "directed": bool(directed),
        "edge_length": None if length is None else data[length].reshape(-1),
        "batch": data.batch,
        "covariates": _pyg_covariates(data, covariates),
        "edge_attr": None
        if key == "edge_attr" or data.edge_attr is None
        else data.edge_attr.reshape(data.num_edges, -1),
    }


def node_attributes(data: Data) -> list[str]:
    """The names of the floating-point attributes that have a row for each node, but for x, y and pos."""
    return sorted(
        name
        for name, values in data.items()
        if name not in ("x", "y", "pos", "weight") and not name.startswith("edge")
        if isinstance(values, torch.Tensor) and values.is_floating_point() and values.ndim in (1, 2)
        if len(values) == data.num_nodes
    )


def _pyg_covariates(data: Data, covariates: Any) -> Any:
    if covariates is None and data.x is not None:
        warnings.warn(
            "the PyG data's x is left out; if it holds node features, name it in covariates=", stacklevel=4
        )
    names = node_attributes(data) if covariates is None else _names(covariates)
    if names is None:
        return covariates
    for name in names:
        if name not in data or len(data[name]) != data.num_nodes:
            raise ValueError(f"the PyG data has no {name!r} with a row for each node")
    return torch.column_stack([data[name].double() for name in names]) if names else None


def _names(covariates: Any) -> list[str] | None:
    """The attributes that are meant, unless the values themselves are given."""
    names = [covariates] if isinstance(covariates, str) else covariates
    return list(names) if isinstance(names, list | tuple) and all(isinstance(n, str) for n in names) else None


def to_networkx(graph: Graph) -> nx.Graph:
    import networkx as nx

    result = nx.DiGraph() if graph.directed else nx.Graph()
    names, edges = graph.node_id.tolist(), graph.travel_arguments()
    result.add_nodes_from(names)
    if graph.geographic:
        result.graph["crs"] = "epsg:4326"
    for name, point in zip(names, [] if graph.pos is None else graph.pos.tolist(), strict=False):
        # Plain numbers, as OSMnx has them, can be written to GraphML.
        result.nodes[name].update({"x": point[0], "y": point[1]} if len(point) == 2 else {"pos": point})
    for i, (u, v) in enumerate(edges["edge_index"].T.tolist()):
        length = {"length": float(edges["edge_length"][i])} if graph.has_lengths else {}
        result.add_edge(names[u], names[v], weight=float(edges["edge_weight"][i]), **length)
    return result


def to_pyg(graph: Graph) -> Data:
    from torch_geometric.data import Data

    edges = graph.travel_arguments()
    # In PyG an undirected edge is listed both ways, which is how `arcs` and `edge_index` have it.
    ends = torch.tensor(edges["edge_index"]) if graph.directed else graph.edge_index.clone()
    weight = torch.tensor(edges["edge_weight"]) if graph.directed else graph.edge_weight.detach().clone()
    data = Data(
        edge_index=ends,
        edge_weight=weight,
        edge_length=torch.tensor(graph.arcs.data, dtype=weight.dtype) if graph.has_lengths else None,
        pos=None if graph.pos is None else torch.tensor(graph.pos),
        num_nodes=graph.num_nodes,
        node_id=graph.node_id.tolist(),
        geographic=graph.geographic,
        directed=graph.directed,
        batch=graph.batch,
        covariates=None if graph.covariates is None else graph.covariates.clone(),
        edge_attr=None
        if graph.edge_attr is None
        else torch.tensor(edges["edge_attr"])
        if graph.directed
        else graph.edge_attr.clone(),
    )
    return data.to(graph.edge_index.device)


def _edge_key(data: Data, keys: tuple[str, ...], required: bool) -> str | None:
    key = next((key for key in keys if key in data and data[key].numel() == data.num_edges), None)
    if key is None and required:
        raise ValueError(f"the PyG data has no {' or '.join(keys)} with one number for each edge")
    return key


def _coordinates(nodes: list[dict[str, Any]], crs: object) -> tuple[np.ndarray | None, bool]:
    """Where the nodes are, and whether that is longitude and latitude."""
    pos: list[Any] = [node.get("pos") for node in nodes]
    if all(point is not None and np.ndim(point) == 1 for point in pos):
        return np.array(pos, dtype=float), False
    in_degrees = ("4326" in str(crs) and "PROJC" not in str(crs)) or "longlat" in str(crs)
    for axes, geographic in ((("lon", "lat"), True), (("longitude", "latitude"), True), ("xy", in_degrees)):
        points = np.array([[_number(node.get(axis)) for axis in axes] for node in nodes])
        if np.isfinite(points).all() and not (geographic and (np.abs(points) > [360, 90]).any()):
            return points, geographic
    return None, False


def _number(value: Any) -> float:
    """NaN for what is no number. OSMnx's GraphML stores its numbers as text."""
    try:
        return float(value)
    except (TypeError, ValueError):
        return np.nan
