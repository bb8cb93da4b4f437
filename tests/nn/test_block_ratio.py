import pytest
import torch

from dsp_torch.nn.estimators.block_ratio import block_ratio


def test_the_standard_error_matches_the_scatter_of_repeats():
    draws = 0.3 + torch.randn(300, 4, 16, 5, generator=torch.Generator().manual_seed(0))
    ones = torch.ones(16, 5)
    ratios, errors = torch.tensor([block_ratio((a, ones, ones) for a in draw) for draw in draws]).T
    assert ratios.mean() == pytest.approx(0.3, abs=0.01)
    assert errors.mean() == pytest.approx((4 * 16 * 5) ** -0.5, rel=0.1)


def test_one_storm_is_no_evidence_however_large():
    storm, ones = torch.zeros(40, 3), torch.ones(40, 3)
    storm[10:15] = 100
    ratio, error = block_ratio([(storm, ones, ones)])
    assert ratio == pytest.approx(12.5) and ratio < 2 * error


def test_episodes_count_alike_in_any_units_and_gaps_not_at_all():
    small, large = torch.ones(8, 3), torch.full((8, 3), 1000.0)
    small[0, 0] = large[3, 1] = torch.nan
    ratio, _ = block_ratio([(0.2 * small**2, small**2, small), (0.4 * large**2, large**2, large)])
    assert ratio == pytest.approx(0.3)
