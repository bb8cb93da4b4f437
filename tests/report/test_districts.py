import numpy as np
import pytest
import torch

from dsp_torch.report import district_means


def test_intervals_are_those_of_correlated_gaussians():
    rng = np.random.default_rng(0)
    # Each node is its own unit noise, plus one error that all nodes and steps share.
    samples = np.arange(5) + rng.normal(size=(20_000, 2, 5)) + rng.normal(size=(20_000, 1, 1))
    table = district_means(torch.from_numpy(samples), ["007", "7", "007", "", None])
    assert table["district"].tolist() == ["007"] * 3 + ["7"] * 3
    assert table["period"].tolist() == ["whole", "step", "step"] * 2
    assert table["step"].fillna(-1).tolist() == [-1, 0, 1] * 2
    half = 1.645 * np.sqrt(1 + 1 / np.array([4, 2, 2, 2, 1, 1]))
    np.testing.assert_allclose(table[["low", "mean", "high"]].T, [1 - half, [1] * 6, 1 + half], atol=0.06)


def test_the_fewest_draws_still_cover_nine_in_ten():
    truth, *samples = np.random.default_rng(0).normal(size=(21, 10_000, 1))
    steps = district_means(samples, ["a"], estimate=truth)[1:]
    np.testing.assert_allclose(steps["mean"], truth[:, 0])
    assert steps["mean"].between(steps["low"], steps["high"]).mean() == pytest.approx(0.9, abs=0.012)


@pytest.mark.parametrize(
    ("samples", "districts", "message"),
    [
        (None, ["a"], "samples=100"),
        (np.zeros((5, 2, 1)), ["a"], "at least 20 draws"),
        (np.zeros((20, 2, 2)), ["a"], r"shape \[2\]"),
        (np.zeros((20, 2, 1)), [""], "no node has a district"),
    ],
)
def test_bad_input_is_named(samples, districts, message):
    with pytest.raises(ValueError, match=message):
        district_means(samples, districts)
