import numpy as np
import pytest
from scipy.linalg import expm
from scipy.spatial.distance import cdist, pdist

from dsp_torch.graph import Graph, spread_positions
from tests.samples import dense, point_graph


def test_matches_sakiyama_with_the_exact_heat_kernel():
    graph, sensors = point_graph(200), 8
    weights = dense(graph)
    laplacian = np.eye(200) - weights / np.sqrt(np.outer(weights.sum(1), weights.sum(1)))
    kernel = np.abs(expm(-75 * (graph.num_edges / 200) * (sensors / 200) * (100 / 200) * laplacian / 2))
    expected = [kernel.sum(0).argmax()]
    while len(expected) < sensors:
        covered = kernel[:, expected].sum(1)
        gain = kernel @ np.maximum(covered.mean() - covered, 0)
        gain[expected] = -1
        expected.append(gain.argmax())
    assert spread_positions(graph, sensors) == expected


def test_sensors_spread_on_a_large_graph_with_stray_nodes():
    pos = np.random.default_rng(0).random((20_000, 2))
    graph = Graph(Graph.from_points(pos[:-50]).edge_index, pos=pos)
    chosen = spread_positions(graph, 16)
    assert max(chosen) < 19_950
    assert pdist(pos[chosen]).min() > 0.12
    assert cdist(pos, pos[chosen]).min(1).max() < 0.35


@pytest.mark.parametrize("nodes", [30, 600])
def test_constraints_hold(nodes):
    chosen = spread_positions(point_graph(nodes), 12, forbidden=range(0, nodes, 2), fixed=[7, 3])
    assert chosen[:2] == [7, 3] and len(set(chosen)) == 12 and all(node % 2 for node in chosen)
