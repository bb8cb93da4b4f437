"""Covariates, several variables, logs and the sensors' errors, through the public interface."""

import networkx as nx
import numpy as np
import pytest
import torch
from torch_geometric.data import Data

import dsp_torch as dsp
from tests.samples import point_graph, waves

GRAPH = point_graph(24)
RNG = np.random.default_rng(0)
HEIGHT, WIND = RNG.uniform(0, 2, (24, 1)), RNG.normal(size=(90, 24, 1))
SMOOTH = waves(GRAPH, 90)
FIELD = SMOOTH - 6.5 * HEIGHT.T + 3 * WIND[..., 0]
PAIR = np.stack([SMOOTH, 1e4 - 500 * (SMOOTH + RNG.normal(0, 0.05, SMOOTH.shape))], -1)


def tracker(graph=GRAPH, sensors=4, **options):
    return dsp.presets.tracker(graph, sensors, **{"calibration_steps": 6} | options)


def rmse(estimate, truth):
    return float(np.sqrt(np.mean((np.asarray(estimate) - truth) ** 2)))


def thinned(x, share=0.2):
    kept = np.random.default_rng(1).random(x.shape[:2]) < share
    return np.where(kept.reshape(kept.shape + (1,) * (x.ndim - 2)), x, np.nan)


def test_a_map_finds_the_effects_of_both_kinds_of_covariate():
    log = thinned(FIELD)
    log[:, :5] = np.nan
    result = tracker(GRAPH.with_covariates(HEIGHT)).reconstruct(log, covariates=WIND)
    assert rmse(result.estimate[:, :5], FIELD[:, :5]) < 0.3 * rmse(
        tracker().reconstruct(log).estimate[:, :5], FIELD[:, :5]
    )
    assert (abs(result.effects.slope - torch.tensor([-6.5, 3])) < 3 * result.effects.std).all()
    assert (result.effects.std < 0.5).all()


@pytest.mark.parametrize("history", ["snapshots", "log", "none"])
def test_a_running_tracker_uses_covariates(history):
    model, first = tracker(GRAPH.with_covariates(HEIGHT)), 0 if history == "none" else 60
    past = {"snapshots": FIELD[:60], "log": thinned(FIELD[:60]), "none": None}[history]
    end = 20 if history == "none" else 80
    result = model(past, FIELD[first:end], covariates=WIND[:end])
    assert rmse(result.estimate[-5:], FIELD[end - 5 : end]) < 1.3  # The wind alone adds 3.
    ahead = model.forecast(result.state, 2, covariates=WIND[end : end + 2])
    assert rmse(ahead.estimate, FIELD[end : end + 2]) < 1.6
    assert model.plan(result.state, 2).positions.shape == (3, 4)
    assert float(result.state.effects.slope[1]) == pytest.approx(3, abs=0.5)


def test_useless_covariates_do_no_harm():
    rng, log = np.random.default_rng(2), thinned(SMOOTH)
    model = tracker(GRAPH.with_covariates(rng.normal(size=(24, 3))), calibration_steps=20)
    with_them = model.reconstruct(log, covariates=rng.normal(size=(90, 24, 2))).estimate
    assert rmse(with_them, SMOOTH) < 1.1 * rmse(
        tracker(calibration_steps=20).reconstruct(log).estimate, SMOOTH
    )


def test_a_gap_in_a_covariate_takes_the_last_known_value():
    model = tracker(calibration_steps=0)
    state, gappy, held = model.start(FIELD[:40], covariates=WIND[:40]), WIND[40:43].copy(), WIND[40:43].copy()
    gappy[0, 3], gappy[2] = np.nan, np.nan
    held[0, 3], held[2] = WIND[39, 3], WIND[41]
    torch.testing.assert_close(
        *(model.replay(state, FIELD[40:43], covariates=c).estimate for c in (gappy, held))
    )


def test_covariates_that_do_not_fit_are_refused_by_cause():
    model = tracker(calibration_steps=0)
    state = model.start(FIELD[:40], covariates=WIND[:40])
    with pytest.raises(ValueError, match="covariates are missing"):
        model.step(state, FIELD[40, :4])
    with pytest.raises(ValueError, match=r"shape \[24, 1\], got \[24, 2\]"):
        model.step(state, FIELD[40, :4], covariates=np.ones((24, 2)))
    with pytest.raises(ValueError, match="started without covariates"):
        model.step(model.start(FIELD[:40]), FIELD[40, :4], covariates=WIND[40])
    with pytest.raises(ValueError, match="nothing but NaN"):
        model.start(FIELD[:40], covariates=np.nan * WIND[:40])
    with pytest.raises(ValueError, match="SubspaceEstimator takes no covariates"):
        dsp.presets.paper(GRAPH, 4).start(FIELD[:40], covariates=WIND[:40])
    with pytest.warns(UserWarning, match="paper does not use the graph's covariates"):
        dsp.presets.paper(GRAPH.with_covariates(HEIGHT), 4)


def test_a_variable_that_is_never_read_again_follows_a_correlated_one():
    model = tracker(variables=2, calibration_steps=20)
    state, blind = model.start(PAIR[:60]), PAIR[60:].copy()
    blind[..., 0] = np.nan
    direct, indirect = (
        rmse(model.replay(state, x).estimate[..., 0], SMOOTH[60:]) for x in (PAIR[60:], blind)
    )
    assert indirect < 1.3 * direct < 0.5 * SMOOTH.std(0).mean()


@pytest.mark.parametrize(
    "options", [{}, {"hops": 2, "read_en_route": True}, {"scorer": dsp.SchurScorer()}, {"rank": 12}]
)
def test_the_units_of_each_variable_do_not_matter(options):
    results = [
        tracker(variables=2, noise_std=0.05 * scale * [1, 500], calibration_steps=0, **options).double()(
            *np.split(PAIR[:46] * scale, [40])
        )
        for scale in (np.ones(2), np.array([1e-3, 50]))
    ]
    assert results[0].estimate.shape == results[0].std.shape == (6, 24, 2)
    assert torch.equal(results[0].positions, results[1].positions)
    np.testing.assert_allclose(results[0].estimate * torch.tensor([1e-3, 50]), results[1].estimate, rtol=1e-4)


def test_each_variable_has_its_own_range_of_faults_and_bounds():
    model = tracker(variables=2, bounds=[(None, 2.5), None])
    state = model.start(PAIR[:60])
    readings = PAIR[60, state.positions]
    readings[1, 0] = readings[1, 1]  # Ordinary for the second variable.
    estimate, state = model.step(state, readings)
    assert state.suspect.nonzero().tolist() == [[1, 0]]
    assert estimate[:, 0].max() <= 2.5 < estimate[:, 1].min()


def test_a_variable_that_the_history_lacks_is_learned_from_its_first_readings():
    history = PAIR[:60].copy()
    history[..., 1] = np.nan
    result = tracker(variables=2, calibration_steps=3)(history, PAIR[60:63])
    assert rmse(result.estimate[..., 1], PAIR[60:63, :, 1]) < 2 * PAIR[..., 1].std()


def test_methods_with_one_variable_refuse_several_by_name():
    with pytest.raises(ValueError, match="paper takes one variable"):
        dsp.presets.paper(GRAPH, 4, variables=2)
    with pytest.raises(ValueError, match="variables=2"):
        tracker().start(PAIR)
    with pytest.raises(ValueError, match="2 entries for 3 variables"):
        tracker(variables=3, noise_std=[1, 2])


def walked(gain, offset, steps=80):
    """The log of sensors that read two random nodes a step."""
    rng = np.random.default_rng(3)
    step, sensor, _ = np.indices((steps, len(gain), 2)).reshape(3, -1)
    node = rng.integers(24, size=len(step))
    value = (
        np.array(gain)[sensor] * (10 + SMOOTH[step, node] + rng.normal(0, 0.05, len(step)))
        + np.array(offset)[sensor]
    )
    return dsp.Log(step, node, value, sensor=sensor)


def test_a_log_is_the_same_as_its_array_in_any_order():
    x = thinned(PAIR)
    order = np.random.default_rng(0).permutation(np.isfinite(x).sum())
    step, node, variable = (column[order] for column in np.nonzero(np.isfinite(x)))
    log, model = (
        dsp.Log(step, node, x[step, node, variable], variable=variable, steps=90),
        tracker(variables=2, calibration_steps=0),
    )
    np.testing.assert_array_equal(log.snapshots(24, 2), x)
    np.testing.assert_allclose(
        model.reconstruct(log).estimate, model.reconstruct(x).estimate, rtol=1e-3, atol=1e-2
    )


def test_a_noisy_reading_in_a_log_counts_for_less():
    log = walked([1], [0])
    twice = dsp.Log(
        np.r_[log.step, 40],
        np.r_[log.node, log.node[80]],
        np.r_[log.value, log.value[80] + 1],
        noise_std=np.r_[0.05 + 0 * log.value, 5],
    )
    assert float(tracker().reconstruct(twice).estimate[40, log.node[80]]) == pytest.approx(
        log.value[80], abs=0.05
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"step": [0, -1]}, "step must be whole numbers from 0"),
        ({"node": [0.5, 1]}, "node must be whole numbers"),
        ({"value": [1, np.inf]}, "value must be finite"),
        ({"sensor": [1, 2, 3]}, r"sensor must have shape \[2\]"),
        ({"noise_std": -1}, "not negative"),
        ({"steps": 1}, "steps must be a whole number of at least 2"),
        ({"node": [0, 24]}, "holds node 24"),
        ({"variable": [0, 1]}, "variables=2"),
    ],
)
def test_a_bad_log_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        tracker().reconstruct(dsp.Log(**{"step": [0, 1], "node": [0, 1], "value": [1.0, 2.0]} | arguments))


def test_one_biased_sensor_among_sound_ones_is_found_and_corrected():
    result = tracker(calibration_steps=12).reconstruct(walked([1, 1.3, 1], [0, -1, 0]))
    np.testing.assert_allclose(result.gain, [1, 1.3, 1], atol=0.05)
    assert (abs(result.offset - torch.tensor([0, -1, 0])) < 4 * result.calibration.offset_std).all()
    sound = tracker(calibration_steps=12).reconstruct(walked([1] * 3, [0] * 3))
    assert sound.gain.tolist() == [1, 1, 1]
    assert rmse(result.estimate, 10 + SMOOTH[:80]) < 1.1 * rmse(sound.estimate, 10 + SMOOTH[:80])


def test_a_reference_pins_the_level_and_without_one_the_intervals_allow_for_it():
    log, truth = walked([1, 1.3], [0, 0]), 10 + SMOOTH[:80]
    named = dsp.Log(log.step, log.node, log.value, np.array(["van b", "van a"])[log.sensor])
    pinned, free = (tracker(reference=names).reconstruct(named) for names in (["van b"], []))
    assert pinned.calibration.sensor.tolist() == ["van a", "van b"]
    np.testing.assert_allclose(pinned.gain, [1.3, 1], atol=0.08)
    assert rmse(pinned.estimate, truth) < 0.5 * rmse(free.estimate, truth)
    assert float(free.gain.mean()) == pytest.approx(1, abs=1e-4)
    assert (abs(free.estimate.numpy() - truth) < 1.645 * free.std.numpy()).mean() > 0.85
    with pytest.raises(ValueError, match="no sensor 'van c'"):
        tracker(reference=["van c"]).reconstruct(named)


@pytest.mark.parametrize("gain", [1.0, 1.2])
def test_a_running_tracker_learns_the_gains_and_keeps_them_in_its_state_file(gain, tmp_path):
    log, model = walked([1, gain, 1], [0, 0, 0]), tracker()
    state = sound = model.start(10 + SMOOTH[:40])
    for step in range(40, 80):
        now = log[log.step == step]
        if step == 70:
            dsp.save(tmp_path / "state.pt", model, state)
            model, state = dsp.load(tmp_path / "state.pt")
        estimate, state = model.step(state, now.value, nodes=now.node, sensor=now.sensor)
        _, sound = model.step(sound, now.value / np.array([1, gain, 1])[now.sensor], nodes=now.node)
    np.testing.assert_allclose(state.calibration.gain, [1, gain, 1], atol=0.06 * (gain != 1))
    assert rmse(estimate, 10 + SMOOTH[79]) < 1.05 * rmse(sound.estimate, 10 + SMOOTH[79])


def test_a_batch_with_everything_is_its_runs_and_survives_a_state_file(tmp_path):
    model = tracker(GRAPH.with_covariates(HEIGHT), variables=2, calibration_steps=0).double()
    x = np.stack([PAIR + WIND, PAIR - WIND])[:, :43]
    batch = model(x[:, :40], x[:, 40:], covariates=WIND[:43])
    torch.testing.assert_close(batch.estimate[1], model(x[1, :40], x[1, 40:], covariates=WIND[:43]).estimate)
    dsp.save(tmp_path / "state.pt", model, batch.state)
    again, state = dsp.load(tmp_path / "state.pt")
    torch.testing.assert_close(again.graph.covariates, torch.tensor(HEIGHT))
    ahead = [
        m.forecast(s, 1, covariates=WIND[43:44]).estimate for m, s in ((model, batch.state), (again, state))
    ]
    torch.testing.assert_close(*ahead)


def test_features_come_from_pyg_and_networkx_and_follow_a_subgraph():
    edges, features = torch.tensor([[2, 0, 1], [1, 1, 0]]), torch.tensor([[1.0, 2], [3, 4], [5, 6]])
    data = Data(edge_index=edges, edge_attr=features, height=torch.tensor([1.0, torch.nan, 4]), num_nodes=3)
    graph = dsp.Graph.from_pyg(data, directed=False)
    assert graph.covariates.tolist() == [[1], [2.5], [4]]
    assert graph.edge_index.T.tolist() == [[0, 1], [1, 0], [1, 2], [2, 1]]
    assert graph.edge_attr[:, 0].tolist() == [3, 5, 1, 1]
    part = dsp.Graph.from_pyg(graph.subgraph([1, 0]).to_pyg())
    assert (part.edge_attr[:, 0].tolist(), part.covariates.tolist()) == ([5, 3], [[2.5], [1]])
    data.x = torch.ones(3, 2)
    with pytest.warns(UserWarning, match="x is left out"):
        dsp.Graph.from_pyg(data, directed=False)
    assert dsp.Graph.from_pyg(data, directed=False, covariates=["x", "height"]).covariates.shape == (3, 3)
    path = nx.path_graph(2)
    nx.set_node_attributes(path, {0: "7", 1: 8}, "height")
    assert dsp.Graph.from_networkx(path, covariates="height").covariates.tolist() == [[7], [8]]
    with pytest.raises(ValueError, match="from_pyg"):
        tracker(data)
