"""The tracker on a fleet's own log, or on nothing."""

import numpy as np
import pytest
import torch

import dsp_torch as dsp
from dsp_torch._tree import map_tensors
from tests import reference
from tests.samples import dense, point_graph, waves

GRAPH = point_graph()


def gusts(steps, seed=0):
    """A smooth AR(1) field on a lasting slope, and the same with noise of 0.05."""
    rng, truth = np.random.default_rng(seed), [np.zeros(40)]
    root = reference.spectral_filter(dense(GRAPH), lambda ratio: 1 / (1 + 30 * ratio))
    for _ in range(steps - 1):
        truth.append(0.9 * truth[-1] + root @ rng.standard_normal(40))
    truth = 20 + 2 * GRAPH.pos[:, 0] + np.array(truth)
    return truth, truth + 0.05 * rng.standard_normal(truth.shape)


def thinned(x, share=0.1):
    return np.where(np.random.default_rng(1).random(x.shape) < share, x, np.nan)


def judged(result, truth, rows=slice(None)):
    miss = np.abs(result.estimate.numpy() - truth)[rows]
    return (miss**2).mean(), (miss < 1.645 * result.std.numpy()[rows]).mean()


@pytest.mark.parametrize("history", ["sparse", "none"])
def test_a_fleet_learns_the_field_from_its_own_readings(history):
    (truth, x), model = gusts(160), dsp.presets.tracker(GRAPH, 4, noise_std=0.05, calibration_steps=20)
    result = model(thinned(x[:80]), x[80:]) if history == "sparse" else model(None, x)
    error, covered = judged(result, truth[-len(result.estimate) :], slice(-80, None))
    assert error < 0.55 * truth.var(0).mean() and 0.82 < covered < 0.96


def test_reconstruct_beats_node_means_and_knows_its_noise():
    truth, x = gusts(150)
    result = dsp.presets.tracker(GRAPH, 1, calibration_steps=60).reconstruct(
        thinned(x + 0.2 * np.random.default_rng(2).standard_normal(x.shape), 0.15)
    )
    error, covered = judged(result, truth)
    assert error < 0.3 * truth.var(0).mean() and 0.82 < covered < 0.96
    assert float(result.noise_std) == pytest.approx(0.21, rel=0.3) and not result.suspect.any()


def test_a_cycle_is_found_in_a_sparse_log():
    truth, x = (part + 3 * np.sin(2 * np.pi * np.arange(144) / 24)[:, None] for part in gusts(144))
    log = thinned(x)
    log[-18:] = np.nan
    result = dsp.presets.tracker(GRAPH, 1, calibration_steps=20).reconstruct(log)
    assert judged(result, truth, slice(-12, None))[0] < 1.5  # Without the cycle it would be above 4.5.


@pytest.mark.parametrize("history", ["none", "sparse", "mixed"])
def test_a_batch_equals_its_runs(history):
    model, x = dsp.presets.tracker(GRAPH, 3, calibration_steps=0).double(), waves(GRAPH, 16, (2,))
    past = {
        "none": None,
        "sparse": thinned(x[:, :10], 0.2),
        "mixed": np.stack([x[0, :10], thinned(x[1, :10], 0.2)]),
    }[history]
    field = x[:, 10:] if past is None else x[:, 10:12]
    together = model(past, field)
    for run in range(2):
        torch.testing.assert_close(
            together.estimate[run], model(None if past is None else past[run], field[run]).estimate
        )


def test_the_state_stops_growing_and_survives_a_file(tmp_path, monkeypatch):
    monkeypatch.setattr("dsp_torch.nn.estimators.kalman_estimator.capacity", lambda sensors: 30)
    model, (_, x) = dsp.presets.tracker(GRAPH, 2, calibration_steps=2), gusts(120)
    state, sizes = model.start(None), []
    for part in np.split(x[:100], 4):
        state = model.replay(state, part).state
        sizes.append([])
        map_tensors(lambda tensor: sizes[-1].append(tensor.numel()), state)
    assert sizes[0] == sizes[-1] and state.belief.buffer.received_at_fit > 170
    dsp.save(tmp_path / "state.pt", model, state)
    again, reopened = dsp.load(tmp_path / "state.pt")
    assert torch.equal(again.replay(reopened, x[100:]).estimate, model.replay(state, x[100:]).estimate)


@pytest.mark.parametrize("flat", [slice(5), slice(None)], ids=["some", "all"])
def test_a_flat_history_gives_no_false_certainty(flat):
    truth, x = gusts(100)
    history = x[:60].copy()
    history[:, flat] = 21
    result = dsp.presets.tracker(GRAPH, 4, calibration_steps=20)(history, x[60:])
    assert judged(result, truth[60:], (..., slice(5)))[1] > 0.8


def test_two_readings_at_a_node_are_their_weighted_mean():
    model = dsp.presets.tracker(GRAPH, 2, calibration_steps=0).double()
    state = model.start(waves(GRAPH, 20))
    twice, _ = model.step(state, [1.0, 3.0], nodes=[7, 7], noise_std=[0.1, 0.2])
    once, _ = model.step(state, [1.4], nodes=[7], noise_std=0.008**0.5)
    torch.testing.assert_close(twice, once)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, s: m.step(s, [1.0], nodes=[40]), "node 40"),
        (lambda m, s: m.step(s, [1.0, 2.0], nodes=[4]), r"readings must have shape \[1\]"),
        (lambda m, s: m.step(s, [1.0, 2.0], noise_std=[1, 2, 3]), r"noise_std must have shape \[2\]"),
        (lambda m, s: m.step(s, [1.0, 2.0], noise_std=-1), "negative"),
        (lambda m, s: m.reconstruct(np.full((3, 40), np.nan)), "nothing but NaN"),
        (lambda m, s: dsp.presets.paper(GRAPH, 2).start(None), "needs a history"),
        (lambda m, s: dsp.presets.paper(GRAPH, 2).reconstruct(np.ones((3, 40))), "cannot reconstruct"),
        (lambda m, s: dsp.presets.tracker(GRAPH, 2, sensing={"order": 3}).start(None), "need a history"),
    ],
)
def test_bad_calls_are_named(call, message):
    model = dsp.presets.tracker(GRAPH, 2)
    with pytest.raises(ValueError, match=message):
        call(model, model.start(None))
