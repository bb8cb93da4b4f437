"""What all placements, selections and scorers share."""

import pytest
import torch

from dsp_torch import nn
from tests.samples import point_graph

GRAPH = point_graph(20)
BELIEF, POSITIONS = nn.Belief(torch.zeros(2, 20)), torch.tensor([[0, 1, 2], [3, 9, 17]])


class Diverged(torch.nn.Module):
    def __init__(self, where):
        super().__init__()
        self.where = where

    def forward(self, belief, positions, candidates):
        return candidates.nodes.float().masked_fill(self.where(candidates), torch.nan)


@pytest.mark.parametrize(
    ("placement", "explore"),
    [
        (nn.VoronoiPlacement, False),
        (nn.VoronoiPlacement, True),
        (nn.RoutePlacement, False),
        (nn.GreedyPlacement, False),
    ],
)
def test_one_nan_score_is_an_error(placement, explore):
    with pytest.raises(ValueError, match="scorer Diverged returned NaN"):
        placement(GRAPH).plan(BELIEF, POSITIONS, Diverged(lambda moves: moves.nodes == 9), 0, 2, explore)


def test_nan_is_an_error_in_a_selection_and_in_a_direct_call():
    placement = nn.VoronoiPlacement(GRAPH)
    with pytest.raises(ValueError, match="scorer Diverged returned NaN"):
        nn.GreedySelection(Diverged(lambda moves: moves.nodes == 9))(BELIEF, placement, 3)
    moves = placement.candidates(POSITIONS)
    with pytest.raises(ValueError, match="NaN for every move of a sensor"):
        placement(POSITIONS, moves, torch.where(moves.sensor == 1, torch.nan, 0))


@pytest.mark.parametrize("placement", [nn.VoronoiPlacement(GRAPH, move_cost=0.1), nn.GreedyPlacement(GRAPH)])
def test_nan_at_padding_changes_nothing(placement):
    assert not nn.VoronoiPlacement(GRAPH).candidates(POSITIONS).valid.all()
    scorers = Diverged(lambda moves: ~moves.valid), Diverged(lambda moves: moves.nodes < 0)
    assert torch.equal(*(placement.plan(BELIEF, POSITIONS, each, 0, 1, False).positions for each in scorers))


@pytest.mark.parametrize(
    ("module", "words"),
    [
        (
            nn.VoronoiPlacement(GRAPH, [1, None], [3], [4], 0.1),
            "hops=[1, inf], forbidden=[3], fixed=[4], move",
        ),
        (nn.RoutePlacement(GRAPH, 2, bases=[0], return_every=3), "bases=[0], return_every=3)"),
        (nn.GreedyPlacement(GRAPH, forbidden=range(9), pool=5), "(forbidden=<9 nodes>, pool=5)"),
        (nn.GreedySelection(nn.SchurScorer(), 7), "pool=7"),
    ],
)
def test_repr_shows_the_settings(module, words):
    assert words in repr(module)


def test_reset_reaches_a_scorers_network():
    torch.manual_seed(0)
    selection = nn.GreedySelection(nn.NetworkScorer(GRAPH))
    for weight in selection.parameters():
        weight.data.fill_(7)
    selection.reset_parameters()
    assert all((weight != 7).all() for weight in selection.parameters())
