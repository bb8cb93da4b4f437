import pytest
import torch

import dsp_torch as dsp
from dsp_torch.nn import Scorer, VarianceScorer


def highest_node(belief, positions, candidates):
    return candidates.nodes.float()


class Mixin:
    def forward(self, belief, positions, candidates):
        return highest_node(belief, positions, candidates)


class Plain(Mixin, torch.nn.Module):
    pass


class Mixed(Mixin, VarianceScorer):
    pass


class Overriding(VarianceScorer):
    forward = Mixin.forward


def test_fast_paths_are_inherited_only_with_their_forward():
    class Renamed(VarianceScorer):
        pass

    for name in ("for_turns", "for_selection"):
        assert getattr(Renamed, name) is getattr(VarianceScorer, name) is not getattr(Scorer, name)
        assert getattr(Overriding, name) is getattr(Mixed, name) is getattr(Scorer, name)


@pytest.mark.parametrize("scorer", [highest_node, Plain(), Mixed(), Overriding()])
def test_any_callable_places_and_moves_the_sensors(scorer):
    graph = dsp.Graph(torch.tensor([[0, 1, 2, 3], [1, 2, 3, 4]]))
    placement, belief = dsp.VoronoiPlacement(graph), dsp.nn.Belief(torch.zeros(5))
    assert dsp.nn.GreedySelection(scorer)(belief, placement, 2).tolist() == [4, 3]
    assert placement.plan(belief, torch.tensor([0, 3]), scorer, 0, 2, False).positions.tolist() == [1, 4]
