import numpy as np
import pytest
import torch
from scipy.special import boxcox

from dsp_torch import presets
from dsp_torch.statespace.warp import Warp
from tests.samples import point_graph, waves

GRAPH = point_graph(30)
WARP = Warp(*torch.tensor([[1.0], [0.5], [0.25]], dtype=torch.float64))


def test_it_is_box_cox_above_the_floor_and_has_an_inverse():
    x = torch.linspace(-3, 50, 200, dtype=torch.float64)
    expected = np.where(x > 1, 1 + 0.5 * boxcox(1 + (x.numpy() - 1).clip(0) / 0.5, 0.25), x)
    np.testing.assert_allclose(WARP(x), expected)
    torch.testing.assert_close(WARP.inverse(WARP(x)), x)


def test_moments_match_a_simulation():
    draws = WARP.inverse(torch.tensor(np.random.default_rng(0).normal(4, 0.7, 1_000_000)))
    mean, std = WARP.moments(*torch.tensor([[4.0], [0.7]], dtype=torch.float64))
    assert (float(mean), float(std)) == pytest.approx((float(draws.mean()), float(draws.std())), rel=0.01)


def test_only_a_skewed_field_is_warped_and_its_error_bars_grow_with_its_level():
    plain, model = waves(GRAPH, 90), presets.tracker(GRAPH, 4, calibration_steps=10)
    skewed = np.exp(1.5 * (plain - plain.mean(0)) / plain.std(0))
    assert model.start(plain[:60]).belief.warp is None
    result = model(skewed[:60], skewed[60:])
    high = result.estimate > result.estimate.median()
    assert result.std[high].mean() > 1.5 * result.std[~high].mean()
    assert (result.estimate - torch.tensor(skewed[60:])).square().mean() < 0.6 * skewed[60:].var()
