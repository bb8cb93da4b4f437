"""Training episodes sampled as random windows of a history, in which some or all moves are random."""

import torch
from torch import Tensor, nn
from torch.utils.data import Dataset

from dsp_torch._memo import Memo
from dsp_torch._tree import map_tensors
from dsp_torch.graph import Graph
from dsp_torch.nn import Belief, Candidates, Rollout, State, VoronoiPlacement
from dsp_torch.nn.interfaces import TurnScores
from dsp_torch.nn.scorers.scorer import Scorer, interface_of
from dsp_torch.training.episode import Episode

_FOLDS, _KEPT_HISTORIES = 5, 20


class Windows(Dataset[Episode]):
    """`count` batches, sampled again on each access with torch's generator.

    The snapshots are cut into five folds. A batch's windows lie in one, and its history is the other
    four, so the model's statistics never come from the window that it is trained on.
    """

    def __init__(
        self,
        noisy: Tensor,
        truth: Tensor,
        graph: Graph,
        steps: int,
        batch_size: int,
        count: int,
        covariates: Tensor | None = None,
        variable_names: tuple[str, ...] = (),
    ) -> None:
        self.noisy, self.truth, self.graph = noisy, truth, graph
        self.covariates, self.variable_names = covariates, variable_names
        self.batch_size, self.count = batch_size, count
        self.fold_length = noisy.shape[1] // _FOLDS
        if self.fold_length < 2:
            raise ValueError(
                f"windows need at least {2 * _FOLDS} snapshots before validation, got {noisy.shape[1]}"
            )
        self.steps = min(steps, self.fold_length)
        self._histories: Memo[Tensor] = Memo(_KEPT_HISTORIES)

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> Episode:
        run, fold = (int(torch.randint(count, ())) for count in (len(self.noisy), _FOLDS))
        begin = self.noisy.shape[1] - (fold + 1) * self.fold_length
        if (history := self._histories.get((run, fold))) is None:
            history = self._histories.put((run, fold), self.noisy[run : run + 1].clone())
            history[:, begin : begin + self.fold_length] = torch.nan
        first = begin + torch.randint(self.fold_length - self.steps + 1, (self.batch_size,))
        rows = first[:, None] + torch.arange(self.steps)
        known = self.covariates, None if self.covariates is None else self.covariates[rows]
        field, truth = self.noisy[run, rows], self.truth[run, rows]
        return Episode(history, field, truth, "windows", self.graph, first, *known, self.variable_names)


class _RandomScorer(nn.Module):
    def forward(self, belief: Belief, positions: Tensor, candidates: Candidates) -> Tensor:
        return torch.rand_like(candidates.nodes, dtype=belief.estimate.dtype)


class _EpsilonGreedyScorer(Scorer):
    """Gives each sensor, with probability `epsilon`, random scores in place of those of `scorer`."""

    def __init__(self, scorer: nn.Module, epsilon: float, sensors: int, variables: int = 1) -> None:
        super().__init__()
        self.scorer, self.epsilon, self.sensors = scorer, epsilon, sensors
        self.variables = variables

    def forward(self, belief: Belief, positions: Tensor, candidates: Candidates) -> Tensor:
        noise, is_random = self._draw(belief, candidates)
        return noise.where(is_random, self.scorer(belief, positions, candidates))

    def for_turns(self, belief: Belief, candidates: Candidates, due: Tensor) -> TurnScores:
        noise, is_random = self._draw(belief, candidates)
        scores = interface_of(self.scorer).for_turns(self.scorer, belief, candidates, due)
        return lambda positions, turn: noise.where(is_random, scores(positions, turn))

    def _draw(self, belief: Belief, candidates: Candidates) -> tuple[Tensor, Tensor]:
        # Each variable's points are scored in turn, and all must agree on which sensors move at random.
        if self.variables == 1 or not (candidates.nodes % self.variables).any():
            noise = torch.rand_like(candidates.nodes, dtype=belief.estimate.dtype)
            by_sensor = torch.rand(*noise.shape[:-1], self.sensors, device=noise.device) < self.epsilon
            self._drawn = noise, by_sensor.gather(-1, candidates.sensor.expand_as(noise))
        return self._drawn


def with_random_moves(model: Rollout, probability: float = 1.0) -> Rollout:
    """The model with random starts, in which each sensor's move is a random legal one with that probability.

    An estimator's `trained_part`, if it has one, replaces it.
    """
    estimator = getattr(model.estimator, "trained_part", model.estimator)
    scorer, turns = model.scorer, model.turns
    if probability == 1:
        scorer, turns = _RandomScorer(), 1
    elif estimator is not model.estimator:
        raise ValueError(
            "a recurrent_network trains apart from the filter that the scorer reads, so its moves are all "
            "random; it cannot train with exploration below 1, or with a scorer that has weights to learn"
        )
    elif probability:
        scorer = _EpsilonGreedyScorer(scorer, probability, model.sensors, model.variables or 1)
    copy = Rollout(
        model.sensors, model.sensing, estimator, scorer, model.placement, _RandomSelection(), turns
    )
    return copy.to(model.placement.allowed.device, model.dtype)


def start_windows(model: Rollout, start: State, first_step: Tensor) -> State:
    """Expand the state after a history `[1, H, N]` to a batch, with one run at the start of each window."""
    runs = map_tensors(lambda x: x.expand(len(first_step), *x.shape[1:]), start.belief)
    belief = model.estimator.restart(runs, first_step)
    return State(model.selection(belief, model.placement, model.sensors), belief, variables=model.variables)


class _RandomSelection(nn.Module):
    def forward(self, belief: Belief, placement: VoronoiPlacement, sensors: int) -> Tensor:
        scores = torch.rand_like(belief.estimate[..., : placement.graph.num_nodes]) + placement.startable
        return scores.index_fill(-1, placement.fixed, 3).topk(sensors).indices
