import numpy as np
import pytest
import torch

import dsp_torch as dsp
from tests.samples import point_graph, waves

GRAPH = point_graph(30)
X = waves(GRAPH, 100)
MODEL = dsp.presets.tracker(GRAPH, 4, calibration_steps=10).double()


@pytest.fixture(scope="module")
def state():
    return MODEL(X[:80], X[80:90]).state


def test_a_forecast_is_what_steps_without_readings_give(state):
    ahead = MODEL.forecast(state.repeat(2), 3)
    for row in range(3):
        estimate, state = MODEL.step(state, [], nodes=[])
        torch.testing.assert_close((ahead.estimate[1, row], ahead.std[1, row]), (estimate, state.std))


def test_travelling_waves_are_forecast_better_than_by_standing_still(state):
    ahead = MODEL.forecast(state, 4)
    ours, still = (
        np.mean((guess.numpy() - X[93]) ** 2) for guess in (ahead.estimate[3], state.belief.estimate)
    )
    assert ours < 0.3 * still and ahead.std[3].mean() > ahead.std[0].mean()


def test_bounds_hold_for_steps_forecasts_and_maps(tmp_path):
    model = dsp.presets.tracker(GRAPH, 4, calibration_steps=0, bounds=(1.5, None))
    result = model(X[:20], X[20:24].clip(1.5))
    dsp.save(tmp_path / "state.pt", model, result.state)
    model, state = dsp.load(tmp_path / "state.pt")
    for estimate in result.estimate, model.forecast(state, 2).estimate, model.reconstruct(X[:9]).estimate:
        assert estimate.min() == 1.5 and estimate.max() > 3


@pytest.mark.parametrize("bounds", [(1, 0), (0,), 3, ("a", None), (np.nan, 1)])
def test_bad_bounds_are_named(bounds):
    with pytest.raises(ValueError, match="bounds must"):
        dsp.presets.tracker(GRAPH, 4, bounds=bounds)


def test_a_method_without_dynamics_says_so():
    model = dsp.presets.static1(GRAPH, 4, window=3)
    with pytest.raises(ValueError, match="cannot forecast"):
        model.forecast(model.start(X[:5]), 1)


def test_a_reading_fixes_its_node_though_the_basis_is_small():
    graph, rng = point_graph(400), np.random.default_rng(0)
    truth = waves(graph, 40, noise=0.7)
    x = truth + rng.normal(0, 0.05, truth.shape)
    result = dsp.presets.tracker(graph, 6, noise_std=0.05, rank=8, calibration_steps=10)(x[:30], x[30:])
    misses = (result.estimate - torch.tensor(truth[30:])).gather(1, result.positions[:-1])
    assert misses.square().mean().sqrt() < 1.3 * 0.05
