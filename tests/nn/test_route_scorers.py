"""Routes under scorers other than the tracker's own."""

import networkx as nx
import numpy as np
import pytest
import torch

import dsp_torch as dsp
from dsp_torch import nn
from tests.samples import point_graph, waves

PATH = dsp.Graph.from_networkx(nx.path_graph(7))
BELIEF = nn.Belief(torch.zeros(7))


class Table(nn.Scorer):
    def __init__(self, values):
        super().__init__()
        self.values = torch.nn.Parameter(torch.tensor(values, dtype=torch.float32))

    def forward(self, belief, positions, candidates):
        return self.values[candidates.nodes]


def test_a_route_scores_the_sum_of_the_nodes_that_no_earlier_sensor_reads():
    placement, scorer = (
        nn.RoutePlacement(PATH, 2, read_en_route=True, u_turns=True),
        Table([4, 0, 0, 3, 3, 1, 1]),
    )
    move = placement.plan(BELIEF, torch.tensor([2, 5]), scorer, 0, 1, False)
    assert move.routes.tolist() == [[3, 4], [6, 5]]


def test_exploring_follows_the_softmax_with_its_gradient():
    torch.manual_seed(0)
    placement, scorer = nn.RoutePlacement(PATH, None, budget=1.0), Table([0, 0, 1, 0, -1, 0, 0])
    move = placement.plan(nn.Belief(torch.zeros(600, 7)), torch.full((600, 1), 3), scorer, 0, 1, True)
    expected = scorer.values[2:5].log_softmax(0)[move.positions[:, 0] - 2]
    torch.testing.assert_close(move.log_probability, expected)
    gradients = [torch.autograd.grad(x.mean(), scorer.values) for x in (move.log_probability, expected)]
    torch.testing.assert_close(*gradients)
    assert (move.positions == 2).float().mean() == pytest.approx(0.665, abs=0.06)


@pytest.mark.parametrize("en_route", [False, True])
@pytest.mark.parametrize("method", ["tracker", "neural", "paper"])
def test_any_estimator_explores_within_the_rules_and_trains_its_scorer(method, en_route):
    torch.manual_seed(0)
    graph, scorer = point_graph(20), Table(np.linspace(0, 1, 20))
    options = {
        "tracker": {"calibration_steps": 0},
        "neural": {"width": 4},
        "paper": {"window": 2, "ista_steps": 3},
    }
    model = dsp.presets.build(method, graph, 3, scorer=scorer, **options[method])
    model.placement = nn.RoutePlacement(graph, 2, read_en_route=en_route, bases=[0, 0, 9], return_every=3)
    x = torch.tensor(waves(graph, 26))
    result = model.replay(model.start(x[:20]).repeat(3), x[20:].expand(3, -1, -1), explore=True)
    assert (result.positions[:, ::3] == torch.tensor([0, 0, 9])).all()
    nn.rollout_loss(result, x[20:]).backward()
    assert scorer.values.grad.isfinite().all() and scorer.values.grad.any()


@pytest.mark.parametrize("scorer", [None, nn.SchurScorer(), nn.UncertaintyScorer()], ids=str)
@pytest.mark.parametrize("explore", [False, True])
def test_the_tracker_reads_en_route_with_any_scorer(scorer, explore):
    torch.manual_seed(0)
    graph = point_graph(20)
    model = dsp.presets.tracker(graph, 2, hops=2, scorer=scorer, read_en_route=True, calibration_steps=0)
    result = model.replay(model.start(waves(graph, 12)), waves(graph, 3), explore=explore)
    assert result.estimate.isfinite().all() and (result.routes >= 0).any()
