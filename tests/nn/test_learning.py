"""The learnable parts, and the gradient through a move."""

import itertools

import networkx as nx
import numpy as np
import pytest
import torch
from torch.autograd import gradcheck
from torch_geometric.nn import GAT

from dsp_torch import Graph, Result, VoronoiPlacement, presets
from dsp_torch.nn import NODE_FEATURES, masked_mse, rollout_loss
from tests import reference
from tests.samples import dense, point_graph, waves

GRAPH = point_graph()
PATH = Graph.from_networkx(nx.path_graph(12))


def unrolled(sensors=4, **options):
    return presets.paper(GRAPH, sensors, window=6, ista_steps=3, ista_tol=0, **options).double()


def trainable(model):
    return [weight for weight in model.parameters() if weight.requires_grad]


def with_networks(graph=GRAPH, **networks):
    torch.manual_seed(0)
    networks = networks or {"scorer_network": True, "correction_network": True}
    return presets.tracker(graph, 3, calibration_steps=0, **networks).double()


def opened(model):
    for network in (model.scorer.network, model.estimator.network):
        network.gate.data.fill_(0.5)
    return model


@pytest.mark.parametrize("sensors", [4, 9])
def test_learnable_paper_starts_next_to_the_paper(sensors):
    inputs = np.split(waves(GRAPH, 14), [6])
    learnable, plain = unrolled(sensors, learnable=True)(*inputs), unrolled(sensors)(*inputs)
    assert torch.equal(learnable.positions, plain.positions)
    torch.testing.assert_close(learnable.estimate, plain.estimate, atol=1e-3, rtol=0)


def test_gradients_of_every_paper_parameter():
    model = unrolled(gamma=1e-2, learnable=True, sensing={"order": 2, "learnable": True})
    model.estimator.log_ridge.data.fill_(3)
    inputs = np.split(waves(GRAPH, 9), [6])
    assert gradcheck(lambda *_: model(*inputs).estimate, trainable(model), fast_mode=True)
    model(*inputs).estimate.square().sum().backward()
    assert len(trainable(model)) == 9 and all(weight.grad.all() for weight in trainable(model))


@pytest.mark.parametrize("method", ["paper", "tracker"])
def test_gradients_stay_finite_over_200_steps_with_a_rank_deficient_history(method):
    rng = np.random.default_rng(0)
    history = torch.tensor(rng.standard_normal((6, 2)) @ rng.standard_normal((2, 40)), requires_grad=True)
    field = torch.tensor(waves(GRAPH, 200), requires_grad=True)
    tracker = presets.tracker(GRAPH, 9, 0, correction_network=True, calibration_steps=0)
    model = (unrolled(9, learnable=True) if method == "paper" else tracker).float()
    masked_mse(model(history, field).estimate, field).backward()
    assert all(x.grad.isfinite().all() for x in [history, field, *trainable(model)])


def test_untrained_networks_leave_the_tracker_as_it_is():
    inputs = np.split(waves(GRAPH, 16), [10])
    ours, plain = with_networks()(*inputs), with_networks(rank=None)(*inputs)
    assert torch.equal(ours.positions, plain.positions) and torch.equal(ours.estimate, plain.estimate)


def test_networks_transfer_to_another_graph_and_batch_like_a_loop():
    graph = point_graph(25, seed=1)
    trained, fresh = (
        with_networks(g, scorer_network=GAT(NODE_FEATURES, 4, 2, 1), correction_network=True)
        for g in (GRAPH, graph)
    )
    history, field = np.split(waves(graph, 13, runs=(2,)), [10], axis=1)
    untrained = fresh(history, field).estimate
    fresh.load_state_dict(opened(trained).state_dict())
    together = fresh(history, field).estimate
    assert not torch.allclose(together, untrained)
    torch.testing.assert_close(together[1], fresh(history[1], field[1]).estimate)


def test_the_correction_follows_units_and_sign():
    model, x = opened(with_networks()), waves(GRAPH, 11)
    plain, converted = (model(y[:10], y[10:], [1, 2, 3]).estimate for y in (x, 5 - 30 * x))
    torch.testing.assert_close(converted, 5 - 30 * plain)


def test_sampled_moves_follow_each_sensors_softmax():
    torch.manual_seed(0)
    placement, positions = VoronoiPlacement(PATH), torch.tensor([0, 5]).expand(4000, 2)
    values, candidates = torch.randn(12), placement.candidates(positions)
    chosen, log_probability = placement.sample(positions, candidates, values[candidates.nodes])
    for sensor, nodes in enumerate([[0, 1], [4, 5, 6]]):
        expected = torch.zeros(12).index_put((torch.tensor(nodes),), values[nodes].softmax(0))
        torch.testing.assert_close(
            chosen[:, sensor].bincount(minlength=12) / 4000, expected, atol=0.025, rtol=0
        )
        torch.testing.assert_close(log_probability[:, sensor].exp(), expected[chosen[:, sensor]])


def test_exploring_makes_only_legal_moves():
    model = opened(
        with_networks(scorer_network=True, correction_network=True, forbidden=range(10), fixed=[20])
    )
    history, field = np.split(waves(GRAPH, 18), [10])
    path = model.replay(model.start(history).repeat(5), np.tile(field, (5, 1, 1)), explore=True).positions
    assert reference.hop_distances(dense(GRAPH))[path[:, :-1], path[:, 1:]].max() == 1
    assert (path.sort().values.diff() > 0).all() and path.min() >= 10 and (path[..., 0] == 20).all()
    assert len(path.unique(dim=0)) > 1


def test_the_expected_gradient_is_that_of_the_expected_error():
    logits, misses = torch.tensor([0.3, -0.2, 1.0], requires_grad=True), torch.tensor([1.0, 3.0, 2.0])
    (exact,) = torch.autograd.grad(logits.softmax(0) @ misses**2 / 2, logits)
    for tries in map(list, itertools.product(range(3), repeat=2)):
        # The first move settles the second step's error; the first step has none.
        estimate = torch.stack([torch.zeros(2), misses[tries]], 1)[..., None]
        chances = logits.log_softmax(0)[tries]
        result = Result(estimate, None, None, None, torch.stack([chances, torch.zeros(2)], 1))
        (chances.sum().exp().item() * rollout_loss(result, torch.zeros(1))).backward()
    torch.testing.assert_close(logits.grad, exact)


class TableScorer(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.table = torch.nn.Parameter(torch.linspace(1, 0, 12))

    def forward(self, belief, positions, candidates):
        return self.table[candidates.nodes]


@pytest.mark.slow
def test_a_scorer_that_starts_out_wrong_learns_where_to_go():
    torch.manual_seed(0)

    def draw(steps):
        return torch.randn(steps, 1) * (torch.arange(12) >= 7) + 0.1 * torch.randn(steps, 12)

    model = presets.tracker(PATH, 1, scorer=TableScorer(), calibration_steps=20)
    state, unseen = model.start(draw(40), [5]), draw(30)
    before = model.replay(state, unseen)
    optimiser = torch.optim.Adam(model.scorer.parameters(), 0.1)
    for _ in range(30):
        field = draw(8).expand(8, -1, -1)
        optimiser.zero_grad()
        rollout_loss(model.replay(state.repeat(8), field, explore=True), field).backward()
        optimiser.step()
    after = model.replay(state, unseen)
    assert before.positions[-1] == 0 and after.positions[-1] >= 7
    assert masked_mse(after.estimate, unseen) < 0.5 * masked_mse(before.estimate, unseen)
