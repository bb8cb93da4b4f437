import warnings

import numpy as np
import pytest

from dsp_torch import Graph
from dsp_torch.data import as_field, read_field

ARCS = [[0, 2, 0], [4, 0, 3], [0, 0, 0]]


@pytest.fixture
def read(tmp_path):
    def read(edges, **options):
        (tmp_path / "data.csv").write_text("a,b,c\n1,2,3\n4,5,6\n")
        (tmp_path / "edges.csv").write_text(edges)
        return read_field(tmp_path / "data.csv", edges=tmp_path / "edges.csv", **options)

    return read


@pytest.mark.parametrize(
    ("edges", "distances"),
    [
        ("source,target,weight,length\na,b,1,2\nb,a,1,4\nb,c,5,3\nb,c,5,9\n", False),
        ("source,target,length\na,b,2\nb,a,4\nb,c,3\n", True),
        ("source,target,length,oneway\na,b,4,no\na,b,2,yes\nc,b,3,-1\n", True),
        (",a,b,c\na,0,2,0\nb,4,0,3\nc,0,0,0\n", True),
    ],
)
def test_directions_and_lengths_leave_the_affinities_alone(read, edges, distances):
    field = read(edges, distances=distances, directed=True)
    assert field.graph.arcs.toarray().tolist() == ARCS
    assert "2 edges (1 one-way)" in field.summary
    with pytest.warns(UserWarning, match="edges.csv: 1 one-way edge was made two-way"):
        plain = read(edges, distances=distances).graph
    assert plain.arcs.toarray().tolist() == [[0, 2, 0], [2, 0, 3], [0, 3, 0]]
    np.testing.assert_array_equal(plain.adjacency.toarray(), field.graph.adjacency.toarray())


@pytest.mark.parametrize(
    ("edges", "directed"),
    [("a,b\nb,c\n", None), ("a,b\nb,a\nb,c\nc,b\n", None), ("a,b\nb,a\nb,c\nb,b\n", False)],
)
def test_plain_lists_do_not_warn(read, edges, directed):
    with warnings.catch_warnings(action="error"):
        assert read(edges, directed=directed).graph.arcs.nnz == 4


def test_bad_directions_and_lengths(read, tmp_path):
    with pytest.raises(ValueError, match="holds 'often'"):
        read("source,target,oneway\na,b,often\nb,c,no\n", directed=True)
    with pytest.warns(UserWarning, match=r"edge \('b', 'c'\) has no length"):
        assert not read("source,target,weight,length\na,b,1,2\nb,c,1,\n").graph.has_lengths
    with pytest.raises(ValueError, match="directed describes the edges"):
        read_field(tmp_path / "data.csv", directed=True)


def test_npz_keeps_directions_when_given_coordinates(tmp_path):
    path, nodes = tmp_path / "field.npz", tmp_path / "nodes.csv"
    arrays = {"x": np.ones((2, 3)), "edge_index": [[0, 1, 1], [1, 0, 2]], "edge_length": [2, 4, 3]}
    nodes.write_text("id,x,y\n0,0,0\n1,1,0\n2,2,0\n")
    np.savez(path, **arrays)
    assert read_field(path, nodes=nodes, directed=True).graph.arcs.toarray().tolist() == ARCS
    with pytest.warns(UserWarning, match="made two-way"):
        read_field(path)
    np.savez(path, directed=True, **arrays)
    assert read_field(path).graph.arcs.toarray().tolist() == ARCS


def test_a_sample_of_a_one_way_street_still_runs_one_way():
    at = np.arange(30)
    street = Graph([at[:-1], at[1:]], pos=np.c_[at, 0 * at], directed=True, edge_length=np.full(29, 7.0))
    graph = as_field(np.ones((2, 30)), street, num_nodes=8, neighbours=2).graph
    arcs = graph.arcs.tocoo()
    assert arcs.nnz >= 7
    np.testing.assert_array_equal(arcs.data, 7 * (graph.node_id[arcs.col] - graph.node_id[arcs.row]))
