import numpy as np
import torch

from dsp_torch.prior.calibration import calibrate
from dsp_torch.prior.covariance import Knobs, site_covariances
from dsp_torch.prior.rehearsal import Rehearsal
from dsp_torch.prior.sites import Sites
from tests.samples import point_graph, waves

GRAPH = point_graph(12)


def test_matches_conditioning_the_joint_gaussian_on_past_readings():
    sites, knobs, time = Sites(GRAPH), Knobs.initial(), torch.arange(45)
    rehearsal = Rehearsal(torch.tensor(waves(GRAPH, 45)), time[:40], time[40:], sites, 2, 0.1, 1 / 15)
    path = torch.tensor([[0, 5], [1, 5], [0, 7], [3, 7], [3, 9]])
    estimate, variance, _ = rehearsal.track(knobs, 0, path, probe=3)

    fading = knobs.persistence.numpy()[:, None, None] ** np.abs(np.arange(5)[:, None] - np.arange(5))
    cycle = rehearsal.cycle.flatten().numpy()
    parts = site_covariances(knobs, sites, rehearsal.patterns, torch.arange(12)).numpy()
    joint = sum(map(np.kron, fading, parts))
    joint += (
        float(knobs.cycle_variance.exp()) * np.kron(fading[3], np.ones((12, 12))) * np.outer(cycle, cycle)
    )
    read = (path + 12 * torch.arange(5)[:, None]).flatten().numpy()
    for step in range(4):
        past, now = read[: 2 * step + 2], slice(12 * step, 12 * step + 12)
        gain = joint[now, past] @ np.linalg.inv(
            joint[np.ix_(past, past)] + rehearsal.noise * np.eye(len(past))
        )
        np.testing.assert_allclose(
            estimate[step], gain @ rehearsal.anomaly.flatten().numpy()[past], atol=1e-9
        )
    np.testing.assert_allclose(variance, np.diag(joint[now, now] - gain @ joint[past, now]), atol=1e-6)


def test_calibration_tells_a_field_with_memory_from_one_without():
    def lag_one_correlation(x):
        knobs, _ = calibrate(torch.tensor(x), Sites(GRAPH), 3, 0.05, 60)
        weights = knobs.weights.exp().sum(0)
        return weights @ knobs.persistence[:3] / weights.sum()

    x = waves(GRAPH, 150)
    assert lag_one_correlation(x) > 0.8
    assert lag_one_correlation(np.random.default_rng(0).permutation(x)) < 0.4
