import numpy as np
import pytest
import torch
from scipy.signal import lfilter

from dsp_torch.statespace.cycle import likeliest_frequency


def red_noise(steps, seed=0):
    return lfilter([1], [1, -0.8], np.random.default_rng(seed).standard_normal((steps, 30)), axis=0)


@pytest.mark.parametrize(("period", "steps"), [(7, 50), (12, 60), (24, 200), (52.18, 1000), (100, 220)])
def test_finds_the_fundamental_of_a_peaked_cycle(period, steps):
    peaks = np.exp(2 * np.sin(2 * np.pi * np.arange(steps) / period))[:, None] * np.linspace(0, 2, 30)
    assert 1 / likeliest_frequency(torch.tensor(red_noise(steps) + peaks)) == pytest.approx(
        period, rel=0.04 * period / steps
    )


@pytest.mark.parametrize("seed", range(5))
def test_memory_and_a_trend_are_no_cycle(seed):
    assert likeliest_frequency(torch.tensor(red_noise(200, seed) + np.linspace(0, 3, 200)[:, None])) == 0
