import warnings

import pytest
import torch
from torch_geometric.data import Data
from torch_geometric.transforms import Distance

from dsp_torch import Graph


@pytest.fixture
def path():
    """Three nodes, of which the first two are nearer, with their distances in `edge_attr`."""
    pos = torch.tensor([[0.0, 0], [1, 0], [3, 0]])
    return Distance()(Data(edge_index=torch.tensor([[0, 1], [1, 2]]), pos=pos))


def test_an_unexplained_edge_attr_is_an_affinity_with_a_warning(path):
    with pytest.warns(UserWarning, match="distances=True"):
        assert Graph.from_pyg(path).edge_weight.tolist() == [0.5, 0.5, 1, 1]


@pytest.mark.parametrize(
    ("options", "nearer_is_stronger"),
    [
        ({"distances": True}, True),
        ({"distances": False}, False),
        ({"weight": "edge_attr"}, False),
        ({"weight": "lanes"}, True),
        ({"weight": "lanes", "distances": True}, False),
    ],
)
def test_the_user_says_what_the_weights_are(path, options, nearer_is_stronger):
    path.lanes = torch.tensor([3, 1])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        near, _, far, _ = Graph.from_pyg(path, **options).edge_weight
    assert (near > far) == nearer_is_stronger


def test_a_missing_attribute_is_named(path):
    with pytest.raises(ValueError, match="no lanes"):
        Graph.from_pyg(path, weight="lanes")
