import networkx as nx
import numpy as np
import pytest

from dsp_torch.data.synthetic import bandlimited, piecewise_constant, sensor_graph

TIMES = np.arange(1, 41) * np.pi / 30


def as_networkx(graph):
    return nx.from_scipy_sparse_array(graph.adjacency)


@pytest.mark.parametrize(("nodes", "neighbours"), [(1, 6), (256, 6), (3000, 2)])
def test_the_graph_is_connected_even_where_nearest_neighbours_leave_islands(nodes, neighbours):
    graph = sensor_graph(nodes, neighbours)
    assert graph.num_nodes == nodes
    assert nx.is_connected(as_networkx(graph))


@pytest.mark.parametrize("signal", [bandlimited, piecewise_constant])
def test_the_seed_decides_everything_and_runs_differ(signal):
    first, again, other = (signal(sensor_graph(60, seed=seed), runs=2, seed=seed) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.allclose(first, other)
    assert not np.allclose(first[0], first[1])


@pytest.mark.parametrize("nodes", [100, 600])
def test_the_bandlimited_spectrum_is_the_papers(nodes):
    graph = sensor_graph(nodes)
    spectrum = bandlimited(graph)[0] @ np.linalg.eigh(graph.laplacian.toarray())[1]
    for i in range(1, 17):
        expected = np.sin(10 * TIMES + np.pi * i / 16) / TIMES + 1
        np.testing.assert_allclose(np.abs(spectrum[:, i - 1]), np.abs(expected), atol=1e-7)
    np.testing.assert_allclose(spectrum[:, 16:], 0, atol=1e-7)


def test_piecewise_constant_clusters_are_connected_and_follow_the_papers_levels():
    graph = sensor_graph(100)
    waves = [np.sin(TIMES + np.pi / 3), np.sin(2 * TIMES), np.sin(3 * TIMES - np.pi / 3)]
    for run in piecewise_constant(graph, runs=5):
        clusters = [np.isclose(run.T, 3 * (np.exp(-TIMES / 25) * wave + 1)).all(axis=1) for wave in waves]
        assert (np.sum(clusters, axis=0) == 1).all()
        assert all(nx.is_connected(as_networkx(graph).subgraph(np.flatnonzero(c))) for c in clusters)


def test_more_modes_than_nodes_is_refused():
    with pytest.raises(ValueError, match="modes=16"):
        bandlimited(sensor_graph(10))
