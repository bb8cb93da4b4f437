"""The gaps of snapshots, filled by low-rank completion."""

import numpy as np
import torch

import dsp_torch as dsp
from dsp_torch.graph.gaps import fill_history
from dsp_torch.statespace.fitting.completion import filled_snapshots
from tests.samples import point_graph

GRAPH = point_graph(120)


def with_wide_gaps(x):
    """The east is unread for three steps in every twenty."""
    return np.where((np.arange(len(x)) % 20 < 3)[:, None] & (GRAPH.pos[:, 0] > 0.6), np.nan, x)


def seesaw(steps=70):
    """East and west swing against each other, so the rest of a snapshot misleads about a gap."""
    rng = np.random.default_rng(0)
    return rng.standard_normal((steps, 2)) @ (GRAPH.pos.T - 0.5) + 0.01 * rng.standard_normal((steps, 120))


def test_a_wide_gap_in_a_field_of_low_rank_is_recovered_in_any_unit():
    truth = np.stack([seesaw(), 1000 * seesaw()[::-1] + 5000], -1)
    x = np.stack([with_wide_gaps(truth[..., 0]), with_wide_gaps(truth[..., 1])], -1)
    filled = filled_snapshots(torch.tensor(x).flatten(1), GRAPH, low_rank=True).numpy().reshape(x.shape)
    np.testing.assert_array_equal(filled[~np.isnan(x)], truth[~np.isnan(x)])
    assert (abs(filled - truth).max((0, 1)) < [0.06, 60]).all()


def test_noise_keeps_the_plain_fill():
    x = torch.tensor(with_wide_gaps(np.random.default_rng(0).standard_normal((70, 120))))
    assert filled_snapshots(x, GRAPH, low_rank=True).equal(fill_history(x, GRAPH))


def test_the_map_is_right_inside_a_wide_gap():
    truth = seesaw()
    x = with_wide_gaps(truth)
    result = dsp.presets.tracker(GRAPH, 1, calibration_steps=10).reconstruct(x)
    miss = (result.estimate.numpy() - truth)[np.isnan(x)]
    assert (
        miss.std() < 0.02
        and np.mean(abs(miss) < 1.645 * np.hypot(result.std.numpy()[np.isnan(x)], 0.01)) > 0.8
    )
