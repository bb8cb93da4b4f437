"""What a researcher might write."""

import torch
from torch import nn

from dsp_torch.nn import (
    Belief,
    ChebFilter,
    Estimator,
    Rollout,
    SVDDictionary,
    UncertaintyScorer,
    VoronoiPlacement,
)


class Nudge(Estimator):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.ones(()))

    def start(self, history, sensing):
        return Belief(history.nanmean(-2))

    def forward(self, belief, positions, readings):
        miss = (readings - belief.estimate.gather(-1, positions)).nan_to_num()
        return Belief(belief.estimate + self.weight * miss.mean(-1, keepdim=True))


class Scorer(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.ones(()))

    def forward(self, belief, positions, candidates):
        return self.weight * belief.estimate.gather(-1, candidates.nodes)


class Dictionary(SVDDictionary):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.ones(()))

    def forward(self, atoms, codes, window, first=False):
        atoms, codes = super().forward(atoms, codes, window.detach(), first)
        return atoms[..., :1] + 0.1 * self.weight, codes[..., :1, :]


def factory(graph):
    return Rollout(3, ChebFilter(graph, "identity", 0), Nudge(), UncertaintyScorer(), VoronoiPlacement(graph))
