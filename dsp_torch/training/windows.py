"""Training episodes sampled as random windows of a history, in which the sensors move at random."""

import torch
from torch import Tensor, nn
from torch.utils.data import Dataset

from dsp_torch._tree import map_tensors
from dsp_torch.graph import Graph
from dsp_torch.nn import Belief, Candidates, Rollout, State, VoronoiPlacement
from dsp_torch.training.episode import Episode

_FOLDS = 5


class Windows(Dataset[Episode]):
    """`count` batches, sampled again on each access with torch's generator.

    The snapshots are cut into five folds. A batch's windows lie in one, and its history is the other
    four, so the model's statistics never come from the window that it is trained on.
    """

    def __init__(
        self, noisy: Tensor, truth: Tensor, graph: Graph, steps: int, batch_size: int, count: int
    ) -> None:
        self.noisy, self.truth, self.graph = noisy, truth, graph
        self.batch_size, self.count = batch_size, count
        self.fold_length = noisy.shape[1] // _FOLDS
        if self.fold_length < 2:
            raise ValueError(
                f"windows need at least {2 * _FOLDS} snapshots before validation, got {noisy.shape[1]}"
            )
        self.steps = min(steps, self.fold_length)

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> Episode:
        run, fold = (int(torch.randint(count, ())) for count in (len(self.noisy), _FOLDS))
        begin = self.noisy.shape[1] - (fold + 1) * self.fold_length
        history = self.noisy[run : run + 1].clone()
        history[:, begin : begin + self.fold_length] = torch.nan
        first = begin + torch.randint(self.fold_length - self.steps + 1, (self.batch_size,))
        rows = first[:, None] + torch.arange(self.steps)
        return Episode(history, self.noisy[run, rows], self.truth[run, rows], "windows", self.graph, first)


class _RandomScorer(nn.Module):
    def forward(self, belief: Belief, positions: Tensor, candidates: Candidates) -> Tensor:
        return torch.rand_like(candidates.nodes, dtype=belief.estimate.dtype)


def with_random_moves(model: Rollout) -> Rollout:
    """The model with random legal moves. An estimator's `trained_part`, if it has one, replaces it."""
    estimator = getattr(model.estimator, "trained_part", model.estimator)
    copy = Rollout(
        model.sensors, model.sensing, estimator, _RandomScorer(), model.placement, _RandomSelection()
    )
    return copy.to(model.placement.allowed.device, model.dtype)


def start_windows(model: Rollout, start: State, first_step: Tensor) -> State:
    """Expand the state after a history `[1, H, N]` to a batch, with one run at the start of each window."""
    runs = map_tensors(lambda x: x.expand(len(first_step), *x.shape[1:]), start.belief)
    belief = model.estimator.restart(runs, first_step)
    return State(model.selection(belief, model.placement, model.sensors), belief)


class _RandomSelection(nn.Module):
    def forward(self, belief: Belief, placement: VoronoiPlacement, sensors: int) -> Tensor:
        scores = torch.rand_like(belief.estimate) + placement.startable
        return scores.index_fill(-1, placement.fixed, 3).topk(sensors).indices
