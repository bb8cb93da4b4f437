import warnings

import networkx as nx
import numpy as np
import pytest
import torch
from torch_geometric.data import Batch, Data

import dsp_torch as dsp
from dsp_torch import Graph

KINDS = pytest.mark.parametrize(
    ("directed", "lengths"), [(a, b) for a in (True, False) for b in (True, False)]
)


def random_graph(directed, lengths):
    rng = np.random.default_rng(0)
    return Graph(
        rng.integers(12, size=(2, 70)),
        rng.random(70),
        pos=rng.random((13, 2)),
        node_id=[f"0{i}" for i in range(13)],
        geographic=True,
        directed=directed,
        edge_length=rng.random(70) if lengths else None,
    )


def assert_same(graph, other):
    for name in ("directed", "has_lengths", "geographic", "node_id", "pos"):
        np.testing.assert_array_equal(getattr(graph, name), getattr(other, name))
    for name in ("arcs", "adjacency"):
        np.testing.assert_array_equal(getattr(graph, name).toarray(), getattr(other, name).toarray())


@KINDS
@pytest.mark.filterwarnings("error::UserWarning")
def test_round_trips(directed, lengths, tmp_path):
    graph = random_graph(directed, lengths)
    assert_same(graph, Graph.from_networkx(graph.to_networkx(), directed=directed))
    assert_same(graph, Graph.from_pyg(graph.to_pyg()))
    assert_same(graph, Graph.from_pyg(Batch.from_data_list([graph.to_pyg()] * 2)[1]))
    nx.write_graphml(graph.to_networkx(), tmp_path / "g.graphml")
    assert_same(graph, dsp.data.read.read_graph(edges=tmp_path / "g.graphml", directed=directed))


@KINDS
def test_subgraphs_and_state_files_keep_directions_and_lengths(directed, lengths, tmp_path):
    graph, nodes = random_graph(directed, lengths), [7, 2, 9, 0, 4]
    np.testing.assert_allclose(graph.subgraph(nodes).arcs.toarray(), graph.arcs.toarray()[nodes][:, nodes])
    model = dsp.presets.tracker(graph, 2, calibration_steps=0)
    dsp.save(tmp_path / "state", model, model.start(np.random.default_rng(0).normal(size=(8, 13))))
    assert_same(graph, dsp.load(tmp_path / "state")[0].graph)


def test_an_osmnx_multigraph():
    streets = nx.MultiDiGraph(crs="epsg:4326")
    streets.add_nodes_from((10 + i, {"x": str(i), "y": 38.0}) for i in range(3))
    for u, v, metres in [(10, 11, "90"), (10, 11, "70"), (11, 10, 80), (11, 12, 5), (12, 12, 1)]:
        streets.add_edge(u, v, length=metres)
    graph = Graph.from_networkx(streets, directed=True)
    assert graph.geographic
    assert graph.arcs.toarray().tolist() == [[0, 70, 0], [80, 0, 5], [0, 0, 0]]
    with pytest.warns(UserWarning, match="1 one-way edge was made two-way"):
        assert Graph.from_networkx(streets).arcs.nnz == 4
    with warnings.catch_warnings(action="error"):
        assert Graph.from_networkx(streets, directed=False).arcs.nnz == 4
    with pytest.raises(ValueError, match=r"edge \(10, 11\) has no 'seconds'"):
        Graph.from_networkx(streets, directed=True, length="seconds")


def test_an_undirected_networkx_graph_stays_two_way():
    assert Graph.from_networkx(nx.path_graph(3), directed=True).arcs.nnz == 4


def test_one_way_edges_from_pyg():
    data = Data(
        edge_index=torch.tensor([[0, 1, 1], [1, 2, 0]]), metres=torch.tensor([3.0, 4, 5]), num_nodes=3
    )
    arcs = Graph.from_pyg(data, directed=True, length="metres").arcs
    assert arcs.toarray().tolist() == [[0, 3, 0], [5, 0, 4], [0, 0, 0]]
    with pytest.warns(UserWarning, match="1 one-way edge was made two-way"):
        Graph.from_pyg(data)
    with pytest.raises(ValueError, match="no seconds"):
        Graph.from_pyg(data, length="seconds")
