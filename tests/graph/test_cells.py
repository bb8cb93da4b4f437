import networkx as nx
import numpy as np
import pytest

from dsp_torch.graph import Graph, voronoi_cells
from tests import reference
from tests.samples import dense, ragged_graph


@pytest.mark.parametrize("seed", range(20))
def test_cells_match_all_pairs_distances(seed):
    graph = ragged_graph(seed)
    positions = np.random.default_rng(seed).choice(graph.num_nodes, 1 + seed % 6, replace=False)
    expected = reference.cells(reference.hop_distances(dense(graph)), positions)
    np.testing.assert_array_equal(voronoi_cells(graph, positions), expected)


def test_tied_nodes_belong_to_nobody():
    assert voronoi_cells(Graph.from_networkx(nx.cycle_graph(8)), [0, 4]).tolist() == [
        0,
        0,
        -1,
        1,
        1,
        1,
        -1,
        0,
    ]
