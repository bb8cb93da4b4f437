"""Textbook rivals: optimal interpolation, and Kalman filters with AR(1) or DMD dynamics."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from scipy.sparse.csgraph import dijkstra
from torch import Tensor

from dsp_torch import nn
from dsp_torch.benchmark.rivals.anomalies import centred
from dsp_torch.benchmark.tasks import Task
from dsp_torch.graph import Graph
from dsp_torch.nn.interfaces import TurnScores

_MOST_NODES = 2000  # A tapered covariance is N × N.
_MOST_MODES = 200
_JITTER = 1e-9  # A share of the field's variance, so that a field without noise stays solvable.


class LinearModel(NamedTuple):
    """anomalies = basis · z + white residual, where z(t) = transition · z(t − 1) + shock.

    The basis is orthonormal. `stationary`, `shocks` and `residual` are (co)variances.
    """

    basis: Tensor
    transition: Tensor
    stationary: Tensor
    shocks: Tensor
    residual: Tensor


def tapered_model(anomalies: Tensor, graph: Graph, taper: float, memory: float) -> LinearModel:
    """The sample covariance times exp(−hops / `taper`), with the AR(1) coefficient `memory`."""
    if graph.num_nodes > _MOST_NODES:
        raise ValueError(f"a tapered covariance is dense, so it is limited to {_MOST_NODES:,} nodes")
    hops = torch.from_numpy(dijkstra(graph.adjacency, unweighted=True))
    sample = anomalies.T @ anomalies / len(anomalies)
    variances, basis = torch.linalg.eigh(sample * torch.exp(-hops / taper))
    variances, basis = variances[-_MOST_MODES:].clamp_min(0), basis[:, -_MOST_MODES:]
    residual = (sample.diagonal() - basis**2 @ variances).clamp_min(0)
    transition, stationary = torch.full_like(variances, memory).diag(), variances.diag()
    return LinearModel(basis, transition, stationary, (1 - memory**2) * stationary, residual)


def pod_model(anomalies: Tensor, graph: Graph, modes: int, ridge: float) -> LinearModel:
    """The leading POD modes, with a transition fitted by ridge regression, as in DMD."""
    basis = torch.linalg.svd(anomalies, full_matrices=False).Vh[: max(min(modes, len(anomalies) - 1), 1)].T
    z = anomalies @ basis
    gram = z[:-1].T @ z[:-1]
    penalty = (ridge * gram.diagonal().mean()).clamp_min(torch.finfo(gram.dtype).tiny)
    transition = torch.linalg.solve(gram + penalty.expand(len(gram)).diag(), z[:-1].T @ z[1:]).T
    shocks, residual = z[1:] - z[:-1] @ transition.T, (anomalies - z @ basis.T).square().mean(0)
    return LinearModel(basis, transition, z.T @ z / len(z), shocks.T @ shocks / len(z), residual)


@dataclass(frozen=True)
class LinearBelief(nn.Belief):
    """`z` and `covariance` are the posterior at this step, and `predicted` the covariance at the next."""

    model: LinearModel
    mean: Tensor
    noise: Tensor
    z: Tensor
    covariance: Tensor
    predicted: Tensor

    @property
    def std(self) -> Tensor:
        basis = self.model.basis
        return (((basis @ self.covariance) * basis).sum(-1).clamp_min(0) + self.model.residual).sqrt()


class LinearEstimator(nn.Estimator[LinearBelief]):
    """A Kalman filter on the `LinearModel` that `fit` makes of the history's anomalies."""

    def __init__(self, fit: Callable[[Tensor, Graph], LinearModel], noise_std: float) -> None:
        super().__init__()
        self.fit, self.noise_std = fit, noise_std

    def start(self, history: Tensor, sensing: nn.ChebFilter) -> LinearBelief:
        mean, anomalies = centred(history)
        model = self.fit(anomalies, sensing.graph)
        noise = self.noise_std**2 + model.residual + _JITTER * (float(anomalies.square().mean()) or 1)
        z, certain = anomalies[-1] @ model.basis, torch.zeros_like(model.shocks)
        return LinearBelief(mean + model.basis @ z, model, mean, noise, z, certain, model.shocks)

    def forward(self, belief: LinearBelief, positions: Tensor, readings: Tensor) -> LinearBelief:
        model, read = belief.model, ~readings.isnan()
        nodes, z = positions[read], model.transition @ belief.z
        rows = model.basis[nodes]
        cross = rows @ belief.predicted
        gain = torch.linalg.solve(cross @ rows.T + belief.noise[nodes].diag(), cross).T
        z = z + gain @ (readings[read] - belief.mean[nodes] - rows @ z)
        covariance = belief.predicted - gain @ cross
        covariance = (covariance + covariance.T) / 2
        predicted = model.transition @ covariance @ model.transition.T + model.shocks
        estimate = belief.mean + model.basis @ z
        return replace(belief, estimate=estimate, z=z, covariance=covariance, predicted=predicted)


class LinearScorer(nn.Scorer):
    """By how much a reading lowers the total variance, given the other sensors' readings.

    With `stationary` it uses the long-run covariance, which suits start positions.
    """

    def __init__(self, stationary: bool = False) -> None:
        super().__init__()
        self.stationary = stationary

    def forward(self, belief: LinearBelief, positions: Tensor, candidates: nn.Candidates) -> Tensor:
        return self.for_turns(belief, candidates, candidates.valid)(positions, 0)

    def for_turns(self, belief: LinearBelief, candidates: nn.Candidates, due: Tensor) -> TurnScores:
        basis, nodes, own = belief.model.basis, candidates.nodes, candidates.sensor
        covariance = belief.model.stationary if self.stationary else belief.predicted
        rows = basis[nodes]
        unconditional = rows @ covariance

        def scores(positions: Tensor, turn: int) -> Tensor:
            theirs = basis[positions] @ covariance
            precision = torch.linalg.inv(theirs @ basis[positions].T + belief.noise[positions].diag())
            # Regress each reading on those of all K sensors, and then take its own sensor back out.
            weights = rows @ theirs.T @ precision
            weights = weights - precision[own] * weights.gather(1, own[:, None]) / precision[own, own, None]
            cross = unconditional - weights @ theirs
            return cross.square().sum(1) / ((cross * rows).sum(1).clamp_min(0) + belief.noise[nodes])

        return scores


def linear_rival(fit: Callable[..., LinearModel], task: Task, moving: bool, **setting: float) -> nn.Rollout:
    """The filter with greedy start positions and, if `moving`, greedy moves one sensor after another."""
    return nn.Rollout(
        task.sensors,
        nn.ChebFilter(task.graph, "identity", 0),
        LinearEstimator(partial(fit, **setting), task.noise_std),
        LinearScorer(),
        nn.VoronoiPlacement(task.graph, task.reach if moving else 0),
        nn.GreedySelection(LinearScorer(stationary=True)),
        turns=task.sensors,
    ).double()
