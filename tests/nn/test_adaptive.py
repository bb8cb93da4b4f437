import copy

import networkx as nx
import numpy as np
import pytest
import torch

import dsp_torch as dsp
from dsp_torch.graph.operators import derivatives, random_walk
from dsp_torch.nn.estimators.blended_estimator import BlendedBelief
from dsp_torch.nn.networks.graph_operator import GraphOperator
from tests.samples import dense, point_graph, ragged_graph, waves

GRAPH = point_graph(30)
X = torch.tensor(waves(GRAPH, 60)).float()


def model(graph=GRAPH, sensors=4, **options):
    torch.manual_seed(0)
    return dsp.presets.adaptive(graph, sensors, width=8, **options).requires_grad_(False)


def test_the_operator_is_a_matrix_power_on_both_paths():
    matrix, x = random_walk(ragged_graph(1)), torch.randn(30, 2, 3).double().requires_grad_()
    operator = GraphOperator(matrix).double()
    expected = np.einsum("ij,jbc->ibc", np.linalg.matrix_power(matrix.toarray(), 3), x.detach())
    np.testing.assert_allclose(matrix.sum(axis=1), 1)
    np.testing.assert_allclose(operator(x, 3).detach(), expected, atol=1e-6)
    np.testing.assert_allclose(torch.func.vmap(operator, (1, None), 1)(x, 3).detach(), expected, atol=1e-6)
    assert torch.autograd.gradcheck(lambda x: copy.deepcopy(operator)(x, 2), x, fast_mode=True)


def test_the_derivatives_give_the_slope_of_a_plane():
    places = np.array(list(np.ndindex(5, 5)), float)
    graph = dsp.Graph.from_networkx(nx.grid_2d_graph(5, 5))
    slopes = [(matrix @ (places @ [2, -3]))[12] for matrix in derivatives(graph, places)]
    np.testing.assert_allclose(slopes, [2, -3])


def test_the_score_is_the_discounted_mean_variance():
    adaptive = model(hops=2)
    state = adaptive(X[:40], X[40:43]).state
    candidates = adaptive.placement.candidates(state.positions)
    walk = 0.25 * np.eye(30) + 0.75 * dense(GRAPH) / dense(GRAPH).sum(1, keepdims=True)
    distances = np.linalg.norm(GRAPH.pos[:, None] - GRAPH.pos, axis=-1)
    discount = 1 - 0.9 * np.exp(-((distances / np.median(distances[dense(GRAPH) > 0])) ** 2) / 8)
    expected = [
        (walk @ walk @ state.std.numpy() ** 2)[node]
        * discount[node, np.delete(state.positions.numpy(), own)].prod()
        for node, own in zip(candidates.nodes.tolist(), candidates.sensor.tolist(), strict=True)
    ]
    np.testing.assert_allclose(
        adaptive.scorer(state.belief, state.positions, candidates), expected, rtol=1e-4
    )


def test_the_result_follows_the_units_and_each_run_is_its_own():
    adaptive = model().double()
    x = torch.stack([X, 1000 * X.flip(0) + 5]).double()
    both, alone = adaptive(x[:, :40], x[:, 40:46]), adaptive(X.flip(0)[:40], X.flip(0)[40:46])
    assert torch.equal(both.positions[1], alone.positions)
    torch.testing.assert_close((both.estimate[1] - 5) / 1000, alone.estimate, atol=1e-4, rtol=0)
    torch.testing.assert_close(both.std[1] / 1000, alone.std, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    "graph", [ragged_graph(3), point_graph(90), dsp.Graph([[], []], num_nodes=6)], ids=str
)
def test_the_weights_suit_any_graph_and_any_number_of_sensors(graph):
    other, x = model(graph, 2), waves(graph, 25)
    other.load_state_dict(model().state_dict())
    result = other(x[:20], x[20:])
    assert result.estimate.isfinite().all() and (result.std > 0).all()


def test_unread_time_leads_back_to_the_usual_field_and_widens_the_error_bars():
    adaptive = model()
    adaptive.estimator.blend.network.head[-1].bias.copy_(torch.tensor([2.0, -3]))  # Far off, and sure of it.
    start = adaptive.start(X[:40], time=np.arange(40))
    state = adaptive.step(start, X[40, start.positions], time=40)[1]
    ahead = adaptive.forecast(state, 80)
    assert (ahead.std.diff(dim=0) >= 0).all() and (ahead.std[-1] > 5 * state.std).all()
    offsets = (ahead.estimate - X[:40].mean(0)).mean(1).abs()
    assert offsets[-1] < 0.1 * offsets[0]
    estimate, later = adaptive.step(state, [np.nan] * 4, time=50)
    torch.testing.assert_close((estimate, later.std), (ahead.estimate[9], ahead.std[9]))
    assert (adaptive.step(state, [np.nan] * 4, time=10**9)[1].std >= 0.99 * ahead.std[-1]).all()


def test_a_fill_value_is_left_out_and_reported():
    adaptive = model()
    start = adaptive.start(X[:40])
    estimate, state = adaptive.step(start, [2, -9999, 2, 2])
    assert state.suspect.tolist() == [False, True, False, False]
    torch.testing.assert_close(estimate, adaptive.step(start, [2, np.nan, 2, 2])[0])


@pytest.mark.parametrize("use_filter", [False, True])
def test_it_plans_routes_and_goes_on_from_a_file(use_filter, tmp_path):
    adaptive = model(sensors=2, hops=3, budget=0.5, bases=[0, 7], return_every=3, read_en_route=True).eval()
    adaptive.estimator.use_filter.fill_(use_filter)
    adaptive.estimator.blend.estimator.calibration_steps = 0
    state = adaptive(X[:40], X[40:43]).state
    assert isinstance(state.belief, BlendedBelief) == use_filter
    plan = adaptive.plan(state, 3)
    assert plan.positions[0].tolist() == plan.positions[3].tolist() == [0, 7] != plan.positions[1].tolist()
    dsp.save(tmp_path / "state.pt", adaptive, state)
    loaded, again = dsp.load(tmp_path / "state.pt")
    assert loaded.estimator.use_filter == use_filter
    torch.testing.assert_close(
        loaded.replay(again, X[43:48]).estimate, adaptive.replay(state, X[43:48]).estimate
    )


def test_what_the_network_cannot_use_is_refused_by_name():
    adaptive = model()
    with pytest.raises(ValueError, match="noise_std"):
        adaptive.step(adaptive.start(X[:40]), X[40, :4], noise_std=0.1)
    with pytest.raises(ValueError, match="needs a history"):
        adaptive.start(None)
    with pytest.raises(ValueError, match="single nodes"):
        model(sensing={"order": 3}).start(X[:40])
