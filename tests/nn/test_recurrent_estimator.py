"""The recurrent network over long runs, and with no readings."""

import numpy as np
import pytest
import torch

import dsp_torch as dsp
from tests.samples import point_graph


@pytest.fixture
def case():
    """A cycle with AR(1) anomalies, and weights that sum a constant shift, as trained ones can."""
    torch.manual_seed(0)
    graph, rng, anomaly = point_graph(20), np.random.default_rng(0), np.zeros((400, 20))
    for t in range(1, 400):
        anomaly[t] = 0.9 * anomaly[t - 1] + 0.4 * rng.normal() + 0.1 * rng.normal(size=20)
    model = dsp.presets.neural(graph, 2, width=4).requires_grad_(False)
    model.estimator.head.bias[[0, 5, 6]] = torch.tensor([1.0, 0.5, -1.0])
    return model, torch.tensor(10 + np.sin(np.arange(400) * np.pi / 6)[:, None] + anomaly).float()


def test_the_error_stays_bounded_over_hundreds_of_steps(case):
    model, x = case
    errors = (model(x[:120], x[120:]).estimate - x[120:]).square()
    assert errors[-150:].mean() < 1.5 * x.var()


def test_with_no_readings_the_estimate_falls_back_and_the_std_rises(case):
    model, x = case
    state = model(x[:120], x[120:130]).state
    unread = model.replay(state, torch.full((150, 20), torch.nan))
    stats = state.belief.statistics
    usual = stats.mean + stats.unit * stats.cycle_at(torch.tensor(279))
    assert (unread.estimate[-1] - usual).abs().max() < 0.05 * (state.belief.estimate - usual).abs().max()
    assert (unread.std.diff(dim=0) >= -1e-6).all() and (unread.std[-1] > 1.5 * state.std).all()

    waited = model.estimator.wait(state.belief, 6)
    torch.testing.assert_close((waited.estimate, waited.std), (unread.estimate[5], unread.std[5]))
