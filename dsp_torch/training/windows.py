"""Endless episodes: random windows of a history, read along random legal walks."""

import torch
from torch import Tensor, nn
from torch.utils.data import Dataset

from dsp_torch._tree import map_tensors
from dsp_torch.graph import Graph
from dsp_torch.nn import Belief, Candidates, Rollout, State, VoronoiPlacement
from dsp_torch.training.episode import Episode

_FOLDS = 5


class Windows(Dataset[Episode]):
    """`count` batches, drawn afresh on each access with torch's generator.

    The snapshots are cut into five stretches. A batch's windows lie in one, and its history is the other
    four, so a model never meets a window that its statistics came from.
    """

    def __init__(
        self, noisy: Tensor, truth: Tensor, graph: Graph, steps: int, batch_size: int, count: int
    ) -> None:
        self.noisy, self.truth, self.graph = noisy, truth, graph
        self.batch_size, self.count = batch_size, count
        self.stretch = noisy.shape[1] // _FOLDS
        if self.stretch < 2:
            raise ValueError(
                f"windows need at least {2 * _FOLDS} snapshots before validation, got {noisy.shape[1]}"
            )
        self.steps = min(steps, self.stretch)

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> Episode:
        run, fold = (int(torch.randint(count, ())) for count in (len(self.noisy), _FOLDS))
        begin = self.noisy.shape[1] - (fold + 1) * self.stretch
        history = self.noisy[run : run + 1].clone()
        history[:, begin : begin + self.stretch] = torch.nan
        first = begin + torch.randint(self.stretch - self.steps + 1, (self.batch_size,))
        rows = first[:, None] + torch.arange(self.steps)
        return Episode(history, self.noisy[run, rows], self.truth[run, rows], "windows", self.graph, first)


class _Whim(nn.Module):
    def forward(self, belief: Belief, positions: Tensor, candidates: Candidates) -> Tensor:
        return torch.rand_like(candidates.nodes, dtype=belief.estimate.dtype)


def at_random(model: Rollout) -> Rollout:
    """The model with random legal moves. Of a blend it has only the network, which trains alone."""
    estimator = getattr(model.estimator, "trained_part", model.estimator)
    walker = Rollout(model.sensors, model.sensing, estimator, _Whim(), model.placement, _Anywhere())
    return walker.to(model.placement.allowed.device, model.dtype)


def in_windows(walker: Rollout, start: State, first_step: Tensor) -> State:
    """From the state after a history `[1, H, N]`, a run at the beginning of each window."""
    runs = map_tensors(lambda x: x.expand(len(first_step), *x.shape[1:]), start.belief)
    belief = walker.estimator.restart(runs, first_step)
    return State(walker.selection(belief, walker.placement, walker.sensors), belief)


class _Anywhere(nn.Module):
    def forward(self, belief: Belief, placement: VoronoiPlacement, sensors: int) -> Tensor:
        luck = torch.rand_like(belief.estimate) + placement.startable
        return luck.index_fill(-1, placement.fixed, 3).topk(sensors).indices
