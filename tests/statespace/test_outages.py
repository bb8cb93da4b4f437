import numpy as np
import torch

from dsp_torch import presets
from dsp_torch.statespace.inference.outages import chance_of_reading, failure_counts
from tests.samples import point_graph, waves


def test_one_failure_is_forgiven_and_a_sound_reading_clears_the_count():
    nodes, failures = torch.tensor([0, 1, 2, 2]), None
    chances = []
    for failed in [False] * 4, [True, True, True, False], [True, False, True, False]:
        failures = failure_counts(failures, nodes, torch.tensor(failed), torch.zeros(4))
        chances.append(None if failures is None else chance_of_reading(failures, torch.arange(4)).tolist())
    assert chances[:2] == [None, [1, 1, 1, 1]]
    assert np.allclose(chances[2], [np.exp(-0.99), 1, 1, 1])


def test_sensors_leave_nodes_that_give_no_reading():
    graph = point_graph(30)
    x = waves(graph, 140) + np.random.default_rng(0).normal(0, 0.5, (140, 30))
    model = presets.tracker(graph, 3, calibration_steps=4)
    state = model.start(x[:60])
    dead = state.positions.numpy()
    x[:, dead] = np.nan
    visits = np.isin(model.replay(state, x[60:]).positions.numpy(), dead)
    assert visits[0].all()
    assert visits.mean() < 0.25
