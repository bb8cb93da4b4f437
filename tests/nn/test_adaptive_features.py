"""Several variables, covariates and edge features in the adaptive network."""

import numpy as np
import pytest
import torch

import dsp_torch as dsp
from dsp_torch.nn.networks.feature_inputs import FeatureInputs
from tests.samples import point_graph, waves

GRAPH = point_graph(30)
RANDOM = np.random.default_rng(0)
X = torch.tensor(waves(GRAPH, 60))
PAIR = torch.stack([X, X.flip(0)], -1)
WIND = torch.tensor(RANDOM.normal(size=(60, 30, 2)))
HEIGHT, ROADS = RANDOM.normal(size=(30, 2)), RANDOM.normal(size=(GRAPH.edge_index.shape[1], 3))


def featured(covariates=HEIGHT, edge_attr=ROADS):
    return dsp.Graph(
        GRAPH.edge_index, GRAPH.edge_weight, pos=GRAPH.pos, covariates=covariates, edge_attr=edge_attr
    )


def model(graph=GRAPH, **options):
    torch.manual_seed(0)
    return dsp.presets.adaptive(graph, 4, width=8, **options).double()


def inputs_of(adaptive):
    return adaptive.estimator.blend.network.cell.feature_inputs


@pytest.mark.parametrize("use_filter", [False, True])
def test_one_fleet_reads_all_variables_whatever_their_units(use_filter):
    adaptive = model(variables=2).eval().requires_grad_(False)
    adaptive.load_state_dict(model().state_dict())
    adaptive.estimator.use_filter.fill_(use_filter)
    adaptive.estimator.blend.share.fill_(0.5)
    adaptive.estimator.blend.estimator.calibration_steps = 0
    scale, shift = torch.tensor([1, 1000]), torch.tensor([0, 5000])
    plain, scaled = (adaptive(x[:40], x[40:46]) for x in (PAIR, PAIR * scale + shift))
    assert plain.estimate.shape == (6, 30, 2) and torch.equal(plain.positions, scaled.positions)
    torch.testing.assert_close((scaled.estimate - shift) / scale, plain.estimate, atol=1e-3, rtol=0)
    torch.testing.assert_close(scaled.std / scale, plain.std, atol=1e-3, rtol=0)
    if use_filter:
        torch.testing.assert_close(scaled.state.belief.sums, plain.state.belief.sums, atol=0, rtol=1e-2)


def test_an_axis_of_one_variable_changes_nothing():
    one = model(variables=1)(X[:40, :, None], X[40:44, :, None])
    torch.testing.assert_close(one.estimate[..., 0], model()(X[:40], X[40:44]).estimate)


def test_a_variable_that_is_not_read_follows_a_correlated_one():
    adaptive, pair = model(variables=2), torch.stack([X, -30 * X], -1)
    start = adaptive.start(pair[:40])
    usual = pair[:40, start.positions, 0].mean(0)
    low, high = (
        adaptive.step(start, torch.stack([usual + change, torch.nan * usual], -1))[0] for change in (-1, 1)
    )
    rise = (high - low)[start.positions].mean(0)
    assert rise[0] > 0.2 and rise[1] < -15 * rise[0]


def test_untrained_it_regresses_on_the_covariates():
    adaptive, x = model().requires_grad_(False), X + 10 * WIND[..., 0]
    known, blind = (adaptive(x[:40], x[40:50], covariates=each) for each in (WIND[:50], None))
    assert (known.estimate - x[40:50]).square().mean() < 0.05 * (blind.estimate - x[40:50]).square().mean()
    calm, windy = (adaptive.forecast(known.state, 2, covariates=WIND[50:52] + more) for more in (0, 1))
    assert (windy.estimate - calm.estimate).mean().item() == pytest.approx(10, rel=0.05)
    assert adaptive.plan(known.state, 2).positions.shape == (3, 4)
    with pytest.raises(ValueError, match="give them to start"):
        adaptive.replay(blind.state, x[50:], covariates=WIND[50:])


def test_a_static_covariate_fills_in_a_node_that_was_never_read():
    x = X + 20 * torch.tensor(HEIGHT[:, 0])
    node = int(np.abs(HEIGHT[:, 0]).argmax())
    history = x.index_fill(1, torch.tensor(node), torch.nan)
    known, blind = (model(graph).start(history).estimate[node] for graph in (featured(), GRAPH))
    assert (known - x[:, node].mean()).abs() < 0.1 * (blind - x[:, node].mean()).abs()


def test_the_edge_message_is_the_neighbours_mean_under_each_feature():
    graph = featured(None)
    layer, sent = FeatureInputs(graph, 0, 2, 5).double(), torch.randn(30, 2).double()
    torch.nn.init.normal_(layer.edge)
    source, target = graph.edge_index
    features = (graph.edge_attr - graph.edge_attr.mean(0)) / graph.edge_attr.std(0, correction=0)
    messages = (features[..., None] * torch.cat([torch.ones(30, 1), sent], 1)[source, None]).flatten(1)
    expected = torch.stack([messages[target == node].mean(0) for node in range(30)]) @ layer.edge.T
    torch.testing.assert_close(layer(None, sent), expected, atol=1e-5, rtol=0)


def test_gradients_reach_the_weights_of_each_kind_of_feature():
    adaptive = model(featured(), variables=2, covariates=2)
    dsp.nn.rollout_loss(adaptive(PAIR[:40], PAIR[40:43], covariates=WIND[:43]), PAIR[40:43]).backward()
    reached = {
        name: bool(weight.grad.abs().sum(0).all()) for name, weight in inputs_of(adaptive).named_parameters()
    }
    assert reached == {"static": True, "changing": True, "edge": True}
    assert not list(inputs_of(model()).parameters())


def test_weights_without_features_load_beside_them_and_other_counts_are_refused():
    plain, edged = model(), model(featured(None))
    torch.nn.init.ones_(inputs_of(edged).edge)
    edged.load_state_dict(plain.state_dict())
    assert torch.equal(edged(X[:40], X[40:43]).estimate, plain(X[:40], X[40:43]).estimate)
    trained = model(featured(), covariates=2)
    for other, cause in [
        (model(featured(HEIGHT[:, 0]), covariates=2), "2 static covariates, but this model has 1"),
        (model(featured(edge_attr=None), covariates=2), "3 edge features, but this model has 0"),
        (model(featured()), "2 changing covariates, but this model has 0"),
    ]:
        with pytest.raises(ValueError, match=cause):
            other.load_state_dict(trained.state_dict())
    with pytest.raises(ValueError, match="2 changing covariates, but the history has 1"):
        trained.start(X, covariates=WIND[..., :1])


def test_it_goes_on_from_a_file(tmp_path):
    adaptive = model(featured(), variables=2, covariates=2).requires_grad_(False)
    for weight in inputs_of(adaptive).parameters():
        torch.nn.init.normal_(weight)
    state = adaptive(PAIR[:40], PAIR[40:43], covariates=WIND[:43]).state
    dsp.save(tmp_path / "state.pt", adaptive, state)
    first, again = (
        each.replay(start, PAIR[43:46], covariates=WIND[43:46]).estimate
        for each, start in ((adaptive, state), dsp.load(tmp_path / "state.pt"))
    )
    assert torch.equal(first, again)


def test_it_keeps_the_contract_of_an_estimator():
    dsp.testing.check_estimator(dsp.nn.DiffusionEstimator(featured(), 4, 2, 1), covariates=1)


def test_the_loss_weighs_variables_equally_whatever_their_units_and_gaps():
    truth = PAIR[40:44] * torch.tensor([1, 1000])
    result = model(variables=2)(PAIR[:40] * torch.tensor([1, 1000]), truth)
    truth[:3, :, 1] = torch.nan
    errors = (result.estimate.detach() - truth).numpy() ** 2
    expected = (np.nanmean(errors, (0, 1)) / np.nanvar(truth.numpy(), (0, 1))).mean()
    assert dsp.nn.rollout_loss(result, truth).item() == pytest.approx(expected)
    truth[..., 1] = torch.nan
    expected = errors[..., 0].mean() / truth[..., 0].numpy().var()
    assert dsp.nn.rollout_loss(result, truth).item() == pytest.approx(expected)


def test_a_noisy_proxy_of_a_lasting_field_gets_a_small_slope():
    field = torch.tensor(np.random.default_rng(1).normal(size=(60, 30))).cumsum(0)
    proxy = (field + 3 * WIND[..., 0])[..., None]
    adaptive = model().requires_grad_(False)
    state = adaptive.start(field, covariates=proxy)
    low, high = (adaptive.forecast(state, 1, covariates=proxy[-1:] + more).estimate for more in (0, 1))
    least_squares = np.polyfit(*((x - x.mean(0)).flatten() for x in (proxy, field)), 1)[0]
    assert (high - low).abs().max() < 0.4 * least_squares
