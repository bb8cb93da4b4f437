import numpy as np
import pytest

from dsp_torch import Graph
from dsp_torch.data import Field
from dsp_torch.data.nodes.sampling import sample_nodes


def line(pos=True):
    points = np.stack([np.arange(20.0), np.zeros(20)], axis=1)
    graph = Graph([range(19), range(1, 20)], pos=points if pos else None)
    return Field(x=np.tile(np.arange(20.0), (3, 1)), graph=graph, time=np.arange(3), name="line", units="")


def test_columns_names_and_places_stay_together():
    sample = sample_nodes(line(), 7, neighbours=2)
    assert sample.x.shape == (3, 7)
    np.testing.assert_array_equal(sample.x[0], sample.graph.node_id)
    np.testing.assert_array_equal(sample.x[0], sample.graph.pos[:, 0])
    assert set(sample.x[0]) != set(sample_nodes(line(), 7, seed=1).x[0])


def test_impossible_samples_are_refused():
    with pytest.raises(ValueError, match="nodes=21 is more than the 20"):
        sample_nodes(line(), 21)
    with pytest.raises(ValueError, match="coordinates"):
        sample_nodes(line(pos=False), 5)
