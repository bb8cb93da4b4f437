"""A new term is one class and one entry in the list."""

import numpy as np
import pytest
import torch

import dsp_torch as dsp
from dsp_torch.statespace.inference.smoother import smooth
from dsp_torch.statespace.terms import TERMS
from dsp_torch.statespace.terms.hyperparameters import log_parameter
from dsp_torch.statespace.terms.term import AR1Term, DenseBlock, Term
from tests.samples import point_graph, waves
from tests.statespace.test_inference import STEPS, Dense


class Gradient(AR1Term):
    """An east-west slope that changes slowly."""

    def __init__(self, spacing):
        super().__init__()
        self.log_lifetimes = torch.nn.Parameter(torch.tensor([3.0]))

    def forward(self, a, b):
        return (a.place[..., :1] @ b.place[..., :1].mT)[None]

    def diagonal(self, nodes):
        return nodes.place[None, :, 0] ** 2


class Tide(Term):
    """A damped oscillation that all nodes share."""

    def __init__(self, spacing):
        super().__init__()
        self.log_weight = log_parameter(0.5)

    def covariance(self, a, b, setting):
        lags = a.lags(b).abs().to(self.log_weight)
        return self.log_weight.exp() * 0.9**lags * lags.cos()

    def variance(self, points, setting):
        return self.log_weight.exp()

    def state_block(self, nodes, inducing, setting, rank):
        rotation = nodes.mean.new_tensor([[np.cos(1), -np.sin(1)], [np.sin(1), np.cos(1)]])
        loadings = (self.log_weight / 2).exp() * nodes.mean.new_tensor([1, 0]).expand(len(nodes), 2)
        return DenseBlock(0.9 * rotation, torch.eye(2).to(rotation), loadings)


@pytest.mark.parametrize("term", [Gradient, Tide])
def test_the_filter_and_the_smoother_include_it(term, monkeypatch):
    without = Dense("dense")
    monkeypatch.setitem(TERMS, "new", term)
    dense = Dense("dense")
    assert np.abs(dense.covariance - without.covariance).max() > 0.1
    np.testing.assert_allclose(dense.filtered(11), np.array(dense.regression(11))[:, 11], atol=1e-6)
    np.testing.assert_allclose(smooth(dense.prior, dense.log(), STEPS)[:2], dense.regression(), atol=1e-6)


@pytest.mark.parametrize("term", [Gradient, Tide])
def test_a_state_saved_without_it_goes_on_and_refits_with_it(term, monkeypatch, tmp_path):
    graph = point_graph(20)
    model, x = dsp.presets.tracker(graph, 4, rank=6, calibration_steps=6, learnable=True), waves(graph, 20)
    with torch.no_grad():
        dsp.save(tmp_path / "state.pt", model, model(None, x[:8]).state)
        monkeypatch.setitem(TERMS, "new", term)
        model, state = dsp.load(tmp_path / "state.pt")
        result = model.replay(state, x[8:])
    assert result.estimate.isfinite().all()
    assert any(name.startswith("new.") for name in result.state.belief.buffer.hyperparameters)
