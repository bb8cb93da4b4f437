import numpy as np
import pytest

import dsp_torch as dsp
from dsp_torch.statespace.schedule import unread_phases, unread_variance
from tests.samples import point_graph

HOUR = np.arange(24 * 28)
SHIFT = (HOUR % 24 >= 8) & (HOUR % 24 < 18)


@pytest.mark.parametrize(("read", "period"), [(SHIFT, 24), (SHIFT & (HOUR // 24 % 7 < 5), 168)])
def test_nights_and_weekends_are_found_among_chance_gaps(read, period):
    unread = unread_phases(read & (np.random.default_rng(0).random(len(read)) < 0.9))
    assert unread.tolist() == (~read[:period]).tolist()


def test_chance_gaps_and_one_outage_are_no_schedule():
    for read in np.random.default_rng(0).random(len(HOUR)) < 0.3, (HOUR < 200) | (HOUR > 300), HOUR < 0:
        assert not unread_variance(np.sin(HOUR), read).any()


def test_weather_is_not_taken_for_a_cycle():
    weather = np.random.default_rng(0).standard_normal(len(HOUR))
    assert unread_variance(weather, SHIFT).max() < 0.3


def test_intervals_cover_the_hours_that_were_never_read():
    graph, rng, hour = point_graph(16), np.random.default_rng(0), HOUR[:120, None] % 24
    rush = sum(12 * np.exp(-((hour - peak) ** 2) / 10) for peak in (9, 17))
    truth = 20 + rush + graph.pos[:, 0]
    read = SHIFT[:120, None] & (rng.random(truth.shape) < 0.3)
    log = np.where(read, truth + 0.3 * rng.standard_normal(truth.shape), np.nan)
    result = dsp.presets.tracker(graph, 1, calibration_steps=20).reconstruct(log)
    std = result.std.numpy()
    assert (np.abs(result.estimate.numpy() - truth) < 1.645 * std)[~SHIFT[:120]].mean() > 0.8
    assert std[SHIFT[:120]].mean() < 1
