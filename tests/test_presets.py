import subprocess
import sys
import warnings

import numpy as np
import pytest
import torch

import dsp_torch as dsp
from dsp_torch import nn, presets
from dsp_torch.data import synthetic
from tests import reference
from tests.samples import dense, point_graph, waves


@pytest.mark.parametrize(
    ("method", "sensors", "options"),
    [
        ("paper", 8, {}),
        ("paper", 5, {"hops": None, "window": 10, "ista_steps": 50, "ista_tol": 0}),
        ("paper", 5, {"hops": 2, "window": 10, "gamma": 0.5, "ista_steps": 50}),
        ("paper", 5, {"hops": 0, "window": 10, "ista_steps": 50}),
        ("paper", 10, {"window": 5, "gamma": 1e-3, "eta": 1.0}),
        ("static1", 8, {}),
        ("static2", 4, {"window": 10}),
    ],
)
def test_whole_rollout_matches_the_dense_reference(method, sensors, options):
    graph = point_graph(80)
    history, field = np.split(waves(graph, 36), [22])
    result = presets.build(method, graph, sensors, **options).double()(history, field)
    start = result.positions[0].tolist()
    estimate, positions = reference.rollout(dense(graph), history, field, start, method, **options)
    np.testing.assert_array_equal(result.positions, positions)
    np.testing.assert_allclose(result.estimate, estimate, atol=1e-6, rtol=0)
    assert result.std is None


def test_history_shorter_than_the_window():
    with pytest.raises(ValueError, match="7 snapshots, fewer than window=20"):
        presets.paper(point_graph(), 4).start(np.ones((7, 40)))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("hops", -1),
        ("hops", 1.5),
        ("window", 0),
        ("gamma", 0),
        ("eta", np.nan),
        ("mu", -1),
        ("ista_steps", 0),
    ],
)
def test_bad_values_are_named(name, value):
    with pytest.raises(ValueError, match=f"{name} .* got {value}"):
        presets.paper(point_graph(), 4, **{name: value})


@pytest.mark.parametrize("signal", synthetic.SIGNALS)
def test_on_the_papers_signals_moving_beats_standing_still(signal):
    graph = synthetic.sensor_graph(256)
    truth = synthetic.SIGNALS[signal](graph, 40, 3, 0)
    x = truth + 0.1 * np.random.default_rng(0).standard_normal(truth.shape)

    def error(model):
        return np.mean((model.double()(x[:, :20], x[:, 20:]).estimate.numpy() - truth[:, 20:]) ** 2)

    moving = error(presets.paper(graph, 8))
    assert moving < 0.75 * error(presets.paper(graph, 8, hops=0))
    assert moving < 0.75 * error(presets.static1(graph, 8))


def test_paper_takes_a_selection_and_turns():
    graph, selection = point_graph(), nn.GreedySelection(nn.SchurScorer())
    model = presets.paper(graph, 3, selection=selection, turns=3, on_nodes=True)
    assert model.selection is selection and model.turns == 3 and model.estimator.on_nodes
    for name in "placement", "selection":
        with pytest.raises(ValueError, match=f"{name} must be a module"):
            presets.paper(graph, 3, **{name: "greedy"})


@pytest.mark.parametrize("method", presets.METHODS)
def test_an_unknown_keyword_names_the_preset(method):
    with pytest.raises(TypeError, match=rf"^{method}\(\) .* 'hop'; it has .*hops"):
        presets.METHODS[method](point_graph(), 3, hop=2)


@pytest.mark.parametrize(
    ("method", "part", "ignored", "used"),
    [
        ("tracker", "estimator", {"noise_std": 0, "bounds": (0, 1), "priority": np.ones(40)}, {"hops": 2}),
        ("tracker", "estimator", {"learnable": True, "rank": 3, "calibration_steps": 0}, {}),
        ("paper", "estimator", {"eta": 1.0, "window": 5, "dictionary": nn.SVDDictionary()}, {"hops": 2}),
        ("paper", "dictionary", {"gamma": 0.1, "ista_tol": 0}, {"window": 5, "learnable": True}),
        ("paper", "placement", {"hops": [1, 2, None], "forbidden": [0], "turns": 2}, {"move_cost": 0.0}),
    ],
)
def test_options_that_an_own_part_ignores_are_named(method, part, ignored, used):
    graph = point_graph()
    parts = {
        "estimator": nn.SubspaceEstimator(),
        "dictionary": nn.SVDDictionary(),
        "placement": nn.GreedyPlacement(graph),
    }
    with warnings.catch_warnings(action="error"):
        presets.METHODS[method](graph, 3, **used, **{part: parts[part]})
    with pytest.warns(UserWarning, match=f"{method} ignores {', '.join(ignored)} beside your own {part}"):
        presets.METHODS[method](graph, 3, **ignored, **used, **{part: parts[part]})


@pytest.mark.parametrize("scorer", [nn.AOptimalScorer, nn.EOptimalScorer, nn.RandomScorer])
def test_the_papers_choices_come_back_from_a_state_file(scorer, tmp_path):
    graph = point_graph(20)
    x, placement = waves(graph, 9), nn.GreedyPlacement(graph, forbidden=[0, 1], fixed=[5], pool=10)
    model = presets.paper(
        graph, 3, window=4, ista_steps=3, on_nodes=True, scorer=scorer(), placement=placement
    )
    state = model.start(x[:6])
    dsp.save(tmp_path / "state.pt", model, state)
    loaded, restored = dsp.load(tmp_path / "state.pt")
    for part in "estimator", "scorer", "placement":
        assert repr(getattr(loaded, part)) == repr(getattr(model, part))
    torch.manual_seed(0)
    expected = model.replay(state, x[6:])
    torch.manual_seed(0)
    assert torch.equal(loaded.replay(restored, x[6:]).positions, expected.positions)


def test_pyg_loads_only_with_the_layer_that_needs_it():
    code = (
        "import sys, dsp_torch.nn as nn; nn.Move, nn.functional; assert 'torch_geometric' not in sys.modules;"
        "nn.ChebFilterConv; assert 'torch_geometric' in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
