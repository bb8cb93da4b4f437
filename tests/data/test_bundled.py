import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

from dsp_torch.data import read_field
from dsp_torch.data.datasets.bundled import BUNDLED


@pytest.mark.parametrize("name", BUNDLED)
def test_sensors_can_reach_every_node_and_the_defaults_leave_steps(name):
    field = read_field(name)
    assert connected_components(field.graph.adjacency)[0] == 1
    assert BUNDLED[name].history < len(field.x)


def test_the_pacific_is_warmer_in_the_west():
    field = read_field("pacific-sst")
    longitude = field.graph.pos[:, 0]
    assert 31 > field.x[:, longitude < 180].mean() > field.x[:, longitude > 250].mean() + 2 > 22


def test_the_united_states_are_colder_in_the_north():
    field = read_field("us-weather")
    assert np.corrcoef(field.graph.pos[:, 1], np.nanmean(field.x, axis=0))[0, 1] < -0.7


def test_the_files_stay_under_a_megabyte():
    assert sum(entry.path.stat().st_size for entry in BUNDLED.values()) < 1e6
