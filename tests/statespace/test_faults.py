import numpy as np
import pytest
import torch

from dsp_torch import presets
from dsp_torch.statespace.inference.faults import faulty
from tests.samples import point_graph, waves

GRAPH = point_graph()
X = waves(GRAPH, 70)
MODEL = presets.tracker(GRAPH, 4, noise_std=0.05, calibration_steps=0)


def run(history, field, spoil=lambda step, readings: None):
    state, estimates, suspects = MODEL.start(history), [], []
    for step, snapshot in enumerate(field):
        readings = snapshot[state.positions]
        spoil(step, readings)
        estimate, state = MODEL.step(state, readings)
        estimates.append(estimate.numpy())
        suspects.append(state.suspect.numpy())
    return np.array(estimates), np.array(suspects)


@pytest.mark.parametrize("history", [X[:40], None], ids=["history", "cold"])
@pytest.mark.parametrize("wrong", [9999.9, -9999, 1e30, 25.0, -20.0])
def test_a_bad_reading_is_named_and_counts_as_none(history, wrong):
    def spoiling(value):
        return lambda step, readings: readings.put([1] if step in (14, 15) else [], value)

    (estimate, suspect), (without, _) = (run(history, X[40:60], spoiling(v)) for v in (wrong, np.nan))
    assert np.argwhere(suspect).tolist() == [[14, 1], [15, 1]]
    np.testing.assert_array_equal(estimate, without)


def test_a_fill_value_is_known_even_as_the_first_reading():
    estimate, state = MODEL.step(MODEL.start(None), [2.0, -9999, 2.5, 1.5])
    assert state.suspect.tolist() == [False, True, False, False] and (estimate - 2).abs().max() < 1


def test_a_stuck_sensor_is_distrusted_until_it_recovers():
    _, suspect = run(
        X[:40], X[40:], lambda step, readings: readings.put([2] if 5 <= step < 20 else [], 2.345)
    )
    assert np.argwhere(suspect).tolist() == [[step, 2] for step in range(7, 20)]


def test_a_stuck_instrument_is_followed_by_its_number_along_a_route():
    state = MODEL.start(X[:40])
    values = [1.0, 2.2, 1.1, 2.2, 2.2, 2.2, 1.2]
    _, state = MODEL.step(state, values, nodes=np.arange(7), sensor=[0, 5, 0, 5, 5, 5, 0])
    assert state.suspect.tolist() == [False, False, False, False, True, True, False]


@pytest.mark.parametrize("nodes", [slice(None), GRAPH.pos[:, 0] < 0.4], ids=["everywhere", "local"])
def test_an_unprecedented_event_gets_through(nodes):
    field = X[40:55].copy()
    field[5:, nodes] += 30
    estimate, suspect = run(X[:40], field)
    assert not suspect[6:].any()
    assert np.abs(estimate[-1] - field[-1])[nodes].mean() < 10


@pytest.mark.parametrize("history", [40, 0])
def test_dry_readings_and_a_downpour_get_through(history):
    rain = np.maximum(X - 3.5, 0) ** 2
    rain[45:60] = 0
    assert not run(rain[:history] if history else None, rain[40:])[1].any()


def test_coarsely_rounded_readings_are_not_taken_for_stuck():
    rounded = np.round(X / 2) * 2 + 10
    assert run(rounded[:40], rounded[40:])[1].mean() < 0.02


def test_faults_in_a_log_are_found_and_real_extremes_are_not():
    rng = np.random.default_rng(0)
    log = np.where(rng.random((70, 40)) < 0.3, X, np.nan)
    log[:, 7] = 500 + X[:, 7]  # A node on a scale of its own.
    log[20:24, 3] = [40, 55, 50, 35]  # A flood.
    wrong = np.zeros(log.shape, bool)
    for step, node, value in [(5, 1, 9999.9), (6, 1, 9999.9), (30, 9, -999), (50, 2, 90)]:
        log[step, node], wrong[step, node] = value, True
    steps = np.arange(40, 60)
    log[steps, 10 + steps % 9], wrong[steps, 10 + steps % 9] = 2.125, True
    np.testing.assert_array_equal(faulty(torch.tensor(log)), wrong)


def test_a_fill_value_in_the_history_is_a_gap():
    spoiled, gappy = X[:40].copy(), X[:40].copy()
    spoiled[[3, 39], [5, 6]], gappy[[3, 39], [5, 6]] = 9999.9, np.nan
    np.testing.assert_array_equal(run(spoiled, X[40:43])[0], run(gappy, X[40:43])[0])
