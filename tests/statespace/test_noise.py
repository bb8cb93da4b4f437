import pytest
import torch

from dsp_torch.statespace.fitting.noise import estimate_noise_std
from tests.samples import point_graph, waves


@pytest.mark.parametrize("snapshots", [5, 50, 2000])
@pytest.mark.parametrize("noise", [0.05, 0.5])
def test_recovers_the_noise_that_was_added(snapshots, noise):
    graph = point_graph(200)
    x = torch.tensor(waves(graph, snapshots, noise=noise, seed=1))
    assert estimate_noise_std(x, torch.tensor(graph.pos)) == pytest.approx(noise, rel=0.2)
