"""Compares two ways to train a scorer through its hard moves: score-function and straight-through.

python experiments/move_gradients.py

One sensor walks a path graph. The field is quiet except in a lively stretch some hops away. The scorer
is a table of one number a node, and starts out drawn to the quiet end.
"""

from dataclasses import replace

import networkx as nx
import numpy as np
import torch

import dsp_torch as dsp
from dsp_torch.nn import masked_mse, rollout_loss
from dsp_torch.nn.estimators.kalman_belief import Sensed

NODES, START, STEPS, UPDATES, TRIES = 14, 4, 12, 60, 8


class TableScorer(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.table = torch.nn.Parameter(torch.linspace(1, 0, NODES))

    def forward(self, belief, positions, candidates):
        return self.table[candidates.nodes]


def score_function(model, state, field):
    return rollout_loss(model.replay(state, field, explore=True), field)


def straight_through(model, state, field):
    """The hard move forwards; backwards, the sensor reads a softmax blend of its candidates."""
    belief, positions, estimates = state.belief, state.positions, []
    tables, blend = belief.prior, torch.zeros_like(field[:, 0])

    def blended(table):
        shift = torch.einsum("rn,rn...->r...", blend, table)
        return table + shift[:, None]

    for snapshot in field.unbind(1):
        sensed = replace(tables, basis=blended(tables.basis), mean=blended(tables.mean))
        sensed = Sensed(sensed, torch.zeros_like(blend), torch.ones_like(blend))
        belief = model.estimator(
            replace(belief, sensed=sensed), positions, blended(snapshot).gather(1, positions)
        )
        estimates.append(belief.estimate)
        candidates = model.placement.candidates(positions)
        scores = model.scorer(belief, positions, candidates)
        positions, _ = model.placement.sample(positions, candidates, scores)
        soft = scores.masked_fill(~candidates.valid, -torch.inf).softmax(-1)
        blend = torch.zeros_like(blend).scatter_add(1, candidates.nodes, soft - soft.detach())
    return masked_mse(torch.stack(estimates, 1), field)


def trial(loss, distance: int, seed: int) -> float:
    """The trained scorer's error as a share of the untrained one's."""
    torch.manual_seed(seed)
    lively = ((torch.arange(NODES) - START - distance - 1).abs() <= 1).float()

    def draw(steps):
        return torch.randn(steps, 1) * lively + 0.1 * torch.randn(steps, NODES)

    graph = dsp.Graph.from_networkx(nx.path_graph(NODES))
    model = dsp.presets.tracker(graph, 1, scorer=TableScorer(), calibration_steps=30)
    state, unseen = model.start(draw(60), [START]), draw(100)
    before = masked_mse(model.replay(state, unseen).estimate, unseen)
    optimiser = torch.optim.Adam(model.scorer.parameters(), 0.1)
    for _ in range(UPDATES):
        optimiser.zero_grad()
        loss(model, state.repeat(TRIES), draw(STEPS).expand(TRIES, -1, -1)).backward()
        optimiser.step()
    return float(masked_mse(model.replay(state, unseen).estimate, unseen) / before)


if __name__ == "__main__":
    print("Error after training ÷ before, for five seeds")
    for distance in (1, 3):
        for loss in (score_function, straight_through):
            ratios = [trial(loss, distance, seed) for seed in range(5)]
            print(f"{distance} hops away, {loss.__name__:17}", np.round(ratios, 2), flush=True)
