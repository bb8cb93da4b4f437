import numpy as np
import pytest

from dsp_torch.report.held_out import HeldOut, hold_out, plain_estimate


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
