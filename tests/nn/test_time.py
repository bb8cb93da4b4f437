from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import torch

from dsp_torch import presets
from tests.samples import point_graph, waves

GRAPH = point_graph(20)
X = waves(GRAPH, 40)
MODEL = presets.tracker(GRAPH, 3, calibration_steps=0).double()
HOURS = pd.date_range("2026-03-01", periods=60, freq="h")
NODES, READINGS = [1, 5, 9], X[-1, [1, 5, 9]]


def after_silence(state, steps):
    for _ in range(steps):
        _, state = MODEL.step(state, [], nodes=[])
    return MODEL.step(state, READINGS, nodes=NODES)[0]


@pytest.mark.parametrize(
    "times", [HOURS, HOURS.to_numpy(), HOURS.astype(str), np.arange(60) * 0.1, torch.arange(60)]
)
def test_missed_steps_pass_as_if_nothing_had_been_read(times):
    state = MODEL.start(X[:30], time=times[:30])
    late, _ = MODEL.step(state, READINGS, time=times[42], nodes=NODES)
    torch.testing.assert_close(late, after_silence(MODEL.start(X[:30]), 12))


def test_without_a_step_length_each_call_is_one_step():
    _, state = MODEL.step(MODEL.start(X[:30]), [], time=0, nodes=[])
    late, _ = MODEL.step(state, READINGS, time=100, nodes=NODES)
    torch.testing.assert_close(late, after_silence(MODEL.start(X[:30]), 1))


def test_readings_within_one_step_are_taken_together():
    start = MODEL.start(X[:30], time=np.arange(30) * 60)
    _, state = MODEL.step(start, [], time=1800, nodes=[])
    later, _ = MODEL.step(state, READINGS, time=1805, nodes=NODES)
    torch.testing.assert_close(later, after_silence(start, 0))


def test_rounding_does_not_add_up():
    state = start = MODEL.start(X[:30], time=np.arange(30))
    for call in range(1, 11):
        _, state = MODEL.step(state, [], time=29 + 1.4 * call, nodes=[])
    assert state.belief.time - start.belief.time == 14


def test_absent_rows_of_a_history_are_gaps():
    kept, gappy = np.r_[0:10, 14:30], X[:30].copy()
    gappy[10:14] = np.nan
    torch.testing.assert_close(MODEL.start(X[kept], time=HOURS[kept]).std, MODEL.start(gappy).std)


def test_calendar_months_are_even_steps():
    months = pd.date_range("2000-01-01", periods=400, freq="MS")
    state = MODEL.start(X[:30], time=months[:30])
    assert state.belief.time == 29
    assert MODEL.step(state, READINGS, time=months[60])[1].belief.time == 60


@pytest.mark.parametrize(("every", "steps"), [(None, 4), (timedelta(minutes=30), 8)])
def test_a_fleet_with_no_history_keeps_time_too(every, steps):
    state, seen = MODEL.start(None, every=every), []
    for hour in 0, 1, 4:
        _, state = MODEL.step(state, X[hour, state.positions], time=HOURS[hour])
        seen.append(state.belief.time)
    assert seen[-1] - seen[0] == steps


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": range(29)}, "29 entries for 30"),
        ({"time": [5] * 30}, "later than"),
        ({"time": [*range(29), 10**12]}, "mistyped"),
        ({"every": -1}, "every must be"),
    ],
)
def test_bad_times_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        MODEL.start(X[:30], **options)


def test_steps_taken_without_a_time_are_not_counted_again():
    state = start = MODEL.start(X[:30], time=np.arange(30))
    for _ in range(3):
        _, state = MODEL.step(state, [], nodes=[])
    _, state = MODEL.step(state, [], time=35, nodes=[])
    assert state.belief.time - start.belief.time == 6
