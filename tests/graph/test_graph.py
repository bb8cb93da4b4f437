import networkx as nx
import numpy as np
import pytest
import torch
from torch_geometric.data import Data

from dsp_torch import Graph
from tests.samples import dense, point_graph


@pytest.mark.parametrize(
    ("edges", "weights"),
    [
        ([[0], [1]], [2.5]),
        ([[0, 1], [1, 0]], [2.5, 2.5]),
        ([[0, 0, 1], [1, 1, 0]], [2.5, 2.5, 1.0]),
        ([[0, 1, 1], [1, 1, 2]], [2.5, 9.0, 0.0]),
    ],
)
def test_any_listing_gives_one_undirected_edge(edges, weights):
    graph = Graph(edges, weights, num_nodes=3)
    assert dense(graph).tolist() == [[0, 2.5, 0], [2.5, 0, 0], [0, 0, 0]]
    assert graph.num_edges == 1


@pytest.mark.parametrize("weight", [-1.0, np.nan, np.inf])
def test_bad_weight_names_its_edge(weight):
    with pytest.raises(ValueError, match=rf"edge \('b', 'c'\) has weight {weight}"):
        Graph([[0, 1], [1, 2]], [1.0, weight], node_id=["a", "b", "c"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"edge_index": [[0, 1, 2]]}, r"\[1, 3\]"),
        ({"edge_index": [[0], [5]], "num_nodes": 3}, "node 5"),
        ({"edge_index": [[0], [-1]], "num_nodes": 3}, "node -1"),
        ({"edge_index": [[0.5], [1]]}, "integer"),
        ({"edge_index": [[0], [1]], "edge_weight": [1, 2]}, r"edge_weight .* \[2\]"),
        ({"edge_index": [[0], [1]], "node_id": ["a", "a"]}, "'a' more than once"),
        ({"edge_index": [[0], [1]], "num_nodes": 2, "pos": np.zeros((3, 2))}, r"pos .* \[3, 2\]"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        Graph(**arguments)


@pytest.mark.parametrize("labels", [[4, 2, 6], [2, 0, 1], ["c", "a", "b"], [(0, 1), (0, 0), "x"]])
def test_networkx_edges_keep_to_their_labels(labels):
    source = nx.Graph()
    source.add_nodes_from(labels)
    source.add_edge(labels[0], labels[2], weight=0.1)
    source.add_edge(labels[1], labels[2])
    graph = Graph.from_networkx(source)
    order = graph.index_of(labels)
    assert graph.node_id[order].tolist() == labels
    assert dense(graph)[np.ix_(order, order)].tolist() == [[0, 0, 0.1], [0, 0, 1], [0.1, 1, 0]]


def test_networkx_nodes_numbered_from_zero_keep_their_number():
    assert Graph.from_networkx(nx.Graph([(2, 0), (0, 1)])).node_id.tolist() == [0, 1, 2]


@pytest.mark.parametrize("key", ["edge_weight", "weight", "edge_attr"])
def test_pyg_weights_and_a_last_isolated_node_are_kept(key):
    data = Data(edge_index=torch.tensor([[0], [1]]), num_nodes=3, **{key: torch.tensor([[0.5]])})
    assert dense(Graph.from_pyg(data, distances=False)).tolist() == [[0, 0.5, 0], [0.5, 0, 0], [0, 0, 0]]


def nearest(distance, neighbours):
    chosen = np.argsort(distance, axis=1)[:, 1 : neighbours + 1]
    lengths = np.take_along_axis(distance, chosen, 1)
    weights = np.zeros_like(distance)
    np.put_along_axis(weights, chosen, np.exp(-((lengths / lengths.mean()) ** 2)), 1)
    return np.maximum(weights, weights.T)


def test_points_match_a_brute_force_search():
    points = np.random.default_rng(0).random((30, 2))
    expected = nearest(np.linalg.norm(points[:, None] - points, axis=-1), 3)
    np.testing.assert_allclose(dense(Graph.from_points(points, 3)), expected)


def test_geographic_points_use_the_haversine_distance():
    points = np.random.default_rng(1).uniform([-180, 50], [180, 89], (30, 2))
    lon, lat = np.radians(points).T[..., None]
    half = np.sin((lat - lat.T) / 2) ** 2 + np.cos(lat) * np.cos(lat.T) * np.sin((lon - lon.T) / 2) ** 2
    expected = nearest(2 * np.arcsin(np.sqrt(half)), 3)
    np.testing.assert_allclose(dense(Graph.from_points(points, 3, geographic=True)), expected)


def test_coincident_and_few_points():
    assert (dense(Graph.from_points(np.zeros((9, 2)), 2)).sum(1) >= 2).all()
    assert Graph.from_points([[0, 0], [1, 1]], 6).num_edges == 1
    assert Graph.from_points([[0, 0]], 6).num_edges == 0


@pytest.mark.parametrize("nodes", [2, 40, 200])
def test_lambda_max_is_the_true_eigenvalue(nodes):
    graph = point_graph(nodes)
    weights = dense(graph)
    assert graph.lambda_max == pytest.approx(np.linalg.eigvalsh(np.diag(weights.sum(1)) - weights)[-1], 1e-12)


def test_subgraph_keeps_weights_ids_and_order():
    graph, nodes = point_graph(), list(range(30, 5, -1))
    part = graph.subgraph(nodes)
    np.testing.assert_array_equal(dense(part), dense(graph)[np.ix_(nodes, nodes)])
    assert part.node_id.tolist() == nodes


def test_to_leaves_the_original_alone():
    graph = point_graph()
    moved = graph.to("meta", torch.float32)
    assert moved.edge_index.is_meta and moved.edge_weight.dtype == torch.float32
    assert graph.edge_weight.dtype == torch.float64 and not graph.edge_index.is_meta


@pytest.mark.parametrize(("sides", "tolerance"), [((30, 20), 1e-12), ((5000,), 1e-6)])
def test_lambda_max_of_a_grid_with_its_crowded_spectrum(sides, tolerance):
    expected = sum(2 + 2 * np.cos(np.pi / side) for side in sides)
    assert Graph.from_networkx(nx.grid_graph(sides)).lambda_max == pytest.approx(expected, tolerance)
