"""Gradients reach the tracker's model and the graph's weights."""

from importlib import import_module

import pytest
import torch

from dsp_torch import ChebFilter, Graph, presets
from tests.samples import point_graph, waves

GRAPH = point_graph(16)
X = torch.tensor(waves(GRAPH, 15))
HISTORY, FIELD, START = X[:12], X[12:], [0, 5, 10]


def tracker(graph=GRAPH, **options):
    return presets.tracker(graph, 3, calibration_steps=2, **options).double()


def error(model, history=HISTORY):
    return (model(history, FIELD, START).estimate - FIELD).square().mean()


def assert_slope_matches(loss, weights):
    """Along one random direction, against central differences."""
    direction = torch.randn(weights.shape, dtype=weights.dtype, generator=torch.Generator().manual_seed(0))
    ends = []
    with torch.no_grad():
        for step in (1e-5, -2e-5):
            weights += step * direction
            ends.append(float(loss()))
        weights += 1e-5 * direction
    slope = float((weights.grad * direction).sum())
    assert slope == pytest.approx((ends[0] - ends[1]) / 2e-5, rel=1e-3, abs=1e-8)


def weighted():
    one_way = GRAPH.edge_index[0] < GRAPH.edge_index[1]
    weights = 0.5 + torch.rand(GRAPH.num_edges, generator=torch.Generator().manual_seed(0)).double()
    return Graph(GRAPH.edge_index[:, one_way], weights.requires_grad_(), pos=GRAPH.pos), weights


@pytest.mark.parametrize("history", [HISTORY, None])
def test_it_starts_as_the_plain_tracker(history):
    plain, learnable = (tracker(learnable=flag)(history, FIELD) for flag in (False, True))
    assert torch.equal(plain.positions, learnable.positions)
    torch.testing.assert_close((plain.estimate, plain.std), (learnable.estimate, learnable.std))


@pytest.mark.parametrize("rank", [None, 6])
def test_gradients_of_kernels_dynamics_and_noise(rank):
    model = tracker(learnable=True, rank=rank, hops=0)
    error(model).backward()
    offsets = model.estimator.offsets
    assert all(each.grad is None or each.grad.isfinite().all() for each in offsets.parameters())
    for weights in (*offsets.kernel.parameters(), offsets.log_lifetimes, offsets.log_noise):
        assert weights.grad.any()
        assert_slope_matches(lambda: error(model), weights)


@pytest.mark.parametrize("rank", [None, 6])
def test_gradient_of_the_edge_weights(rank):
    graph, weights = weighted()
    model = tracker(graph, rank=rank, hops=0)
    error(model).backward()
    assert weights.grad.any()
    assert_slope_matches(lambda: error(model), weights)


@pytest.mark.parametrize("method", ["tracker", "paper"])
def test_edge_weights_take_several_optimiser_steps(method):
    graph, weights = weighted()
    model = (
        tracker(graph) if method == "tracker" else presets.paper(graph, 3, window=2, ista_steps=5).double()
    )
    optimiser, errors = torch.optim.Adam([weights], 0.01), []
    for _ in range(3):
        optimiser.zero_grad()
        errors.append(error(model))
        errors[-1].backward()
        assert weights.grad.isfinite().all() and weights.grad.any()
        optimiser.step()
    assert errors[0] != errors[1] != errors[2]
    assert torch.equal(graph.edge_weight[graph.edge_index[0] < graph.edge_index[1]], weights)


def test_evaluation_sees_the_weights_as_they_are_now():
    graph, weights = weighted()
    sensing = ChebFilter(graph).double()
    with torch.no_grad():
        before = sensing(FIELD)
        weights[::2] *= 3
        after = sensing(FIELD)
    assert not torch.allclose(before, after)
    torch.testing.assert_close(after, sensing(FIELD))


@pytest.mark.parametrize("rank", [None, 6])
def test_gradients_of_the_drift_and_the_flow(rank, monkeypatch):
    monkeypatch.setattr(import_module("dsp_torch.statespace.fitting.fit"), "term_helps", lambda *_: True)
    model = tracker(learnable=True, rank=rank, hops=0)
    error(model).backward()
    for weights in (*model.estimator.offsets.drift.parameters(), model.estimator.offsets.flow.log_weight):
        assert weights.grad.any()
        assert_slope_matches(lambda: error(model), weights)
