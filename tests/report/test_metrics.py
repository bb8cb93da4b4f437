import networkx as nx
import numpy as np
import pytest

from dsp_torch import Graph
from dsp_torch.report.metrics import error_metrics, travel_metrics


def test_gaps_do_not_count_as_errors():
    metrics = error_metrics(np.array([[1, 3], [np.nan, 2], [np.nan, np.nan]]), np.zeros((3, 2)))
    assert metrics["mse"] == pytest.approx(14 / 3)
    np.testing.assert_array_equal(metrics["mse_by_step"], [5, 4, np.nan])


def test_hops_are_shortest_path_lengths():
    network = nx.connected_watts_strogatz_graph(40, 4, 0.1, seed=0)
    positions = np.random.default_rng(0).integers(40, size=(9, 3))
    expected = [
        sum(nx.shortest_path_length(network, *move) for move in nx.utils.pairwise(path))
        for path in positions.T.tolist()
    ]
    assert travel_metrics(Graph.from_networkx(network), positions)["hops_travelled_by_sensor"] == expected


def test_a_degree_of_the_equator_is_111_km_across_the_date_line():
    graph = Graph.from_points([[179.5, 0], [-179.5, 0]], geographic=True)
    assert travel_metrics(graph, np.array([[0], [1], [1]]))["distance_travelled"] == pytest.approx(
        111.2, 1e-3
    )


def test_travel_keeps_to_one_way_edges_and_to_the_routes_driven():
    ring = Graph([[0, 1, 2, 3], [1, 2, 3, 0]], directed=True, edge_length=[1, 2, 4, 8])
    assert travel_metrics(ring, [[1], [0]])["hops_travelled"] == 3
    lap = travel_metrics(ring, [[0], [0], [1]], routes=[[[1, 2, 3, 0]], [[1, -1, -1, -1]]])
    assert (lap["hops_travelled"], lap["length_driven"]) == (5, 16)
    with pytest.raises(ValueError, match="no path"):
        travel_metrics(Graph([[0, 1, 2, 3], [1, 2, 0, 0]], directed=True), [[0], [3]])
