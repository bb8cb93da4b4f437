"""A patrol: each sensor goes to the node in reach that has waited longest for a visit."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from dsp_torch import nn


@dataclass(frozen=True)
class PatrolBelief(nn.Belief):
    """Another estimator's belief, and the steps since each node was last visited, `[..., N]`."""

    inner: nn.Belief
    idleness: Tensor

    @property
    def std(self) -> Tensor | None:
        return self.inner.std


class PatrolEstimator(nn.Estimator[PatrolBelief]):
    """Counts idleness beside an estimator, since a scorer keeps nothing between steps."""

    def __init__(self, estimator: nn.Estimator) -> None:
        super().__init__()
        self.estimator = estimator

    def start(self, history: Tensor, sensing: nn.ChebFilter) -> PatrolBelief:
        inner = self.estimator.start(history, sensing)
        return PatrolBelief(inner.estimate, inner, torch.zeros_like(inner.estimate))

    @nn.takes_readings
    def forward(self, belief: PatrolBelief, readings: nn.Readings) -> PatrolBelief:
        inner = self.estimator.read(belief.inner, readings)
        return PatrolBelief(inner.estimate, inner, (belief.idleness + 1).scatter(-1, readings.nodes, 0))

    def learn(self, belief: PatrolBelief, sensing: nn.ChebFilter, **known: Any) -> PatrolBelief:
        inner = self.estimator.learn(belief.inner, sensing, **known)
        return replace(belief, estimate=inner.estimate, inner=inner)


class PatrolScorer(nn.Scorer):
    """A node's idleness. Of equally idle nodes the farthest wins."""

    def forward(self, belief: PatrolBelief, positions: Tensor, candidates: nn.Candidates) -> Tensor:
        return belief.idleness.gather(-1, candidates.nodes) + candidates.hops / (candidates.hops + 1)


class _InnerSelection(torch.nn.Module):
    def __init__(self, selection: torch.nn.Module) -> None:
        super().__init__()
        self.selection = selection

    def forward(self, belief: PatrolBelief, placement: nn.VoronoiPlacement, sensors: int) -> Tensor:
        return self.selection(belief.inner, placement, sensors)


def on_patrol(model: nn.Rollout) -> nn.Rollout:
    """The model's estimator and start positions, with a patrol's moves."""
    estimator, selection = PatrolEstimator(model.estimator), _InnerSelection(model.selection)
    patrol = nn.Rollout(model.sensors, model.sensing, estimator, PatrolScorer(), model.placement, selection)
    return patrol.to(model.dtype)
