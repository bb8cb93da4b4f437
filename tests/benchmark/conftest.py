import numpy as np
import pytest


@pytest.fixture
def case(tmp_path):
    """A small case file: a travelling wave on 16 nodes, with 30 snapshots of history and 8 to test."""
    random = np.random.default_rng(0)
    pos = random.random((16, 2))
    truth = np.sin(0.4 * np.arange(38)[:, None] + 4 * pos[:, 0]) + 0.3 * random.normal(size=(38, 16))
    x = truth + random.normal(0, 0.05, truth.shape)
    path = tmp_path / "wave.npz"
    np.savez(path, x=x, truth=truth, pos=pos, history=30, noise_std=0.05, sensors=3, hops=1)
    return path
