import numpy as np
import pytest

from dsp_torch.report.held_out import HeldOut, checked_steps, hold_out, plain_estimate


def test_a_tenth_of_the_readings_is_hidden():
    x = np.where(np.arange(400).reshape(20, 20) % 2, 1.0, np.nan)
    assert x[hold_out(x, 0)].tolist() == [1] * 20 and not hold_out(x[:2], 0).any()


def test_the_plain_estimate_adds_step_and_node():
    x = np.array([[1, 3, np.nan], [np.nan] * 3, [5, 7, np.nan]])
    assert plain_estimate(x, np.isnan(x)).tolist() == [2, 3, 5, 4, 6]


def test_metrics():
    metrics = HeldOut(np.zeros(2), np.array([1.0, -7]), np.ones(2), np.array([2.0, 2])).metrics()
    expected = {"readings": 2, "coverage_90": 0.5, "rmse": 5, "mae": 4, "baseline_rmse": 2, "baseline_mae": 2}
    assert metrics == pytest.approx(expected)


def test_whole_places_and_trips_are_hidden():
    hidden = hold_out(np.ones((100, 60)), 0, np.random.default_rng(0).random((60, 2)))
    places = hidden.all(0)
    trips = hidden[:, ~places].reshape(25, 4, -1)
    assert places.sum() == 3 and hidden.sum() == 600
    assert (trips.any(1) != trips.all(1)).any(1).sum() <= 1  # Only the last trip may be cut short.


def test_a_long_log_is_checked_where_it_is_best_read():
    x = np.ones((1000, 40))
    x[:500, 20:] = x[700:, 20:] = np.nan
    assert checked_steps(x) == range(500, 700) and checked_steps(x[:90]) == range(90)
