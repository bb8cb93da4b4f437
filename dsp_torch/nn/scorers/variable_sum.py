"""Lets any scorer serve several variables."""

from collections.abc import Generator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dsp_torch.graph.routes import Route
from dsp_torch.nn.interfaces import Belief, Candidates, TurnScores
from dsp_torch.nn.scorers.scorer import RouteScores, Scorer, interface_of


def for_nodes(scorer: Any, belief: Belief, nodes: int) -> Any:
    """A scorer of that many `nodes`, from one that scores the points of the `belief`."""
    variables = belief.estimate.shape[-1] // nodes
    return scorer if variables <= 1 else VariableSum(scorer, variables)


class VariableSum(Scorer):
    """The score of a node n: the sum of those of its points n·V + v, each given the other sensors' of v."""

    def __init__(self, scorer: Any, variables: int) -> None:
        super().__init__()
        self.scorer, self.variables = scorer, variables

    def forward(self, belief: Belief, positions: Tensor, candidates: Candidates) -> Tensor:
        pairs = zip(self._points(positions), self._candidates(candidates), strict=True)
        return torch.stack([self.scorer(belief, *pair) for pair in pairs]).sum(0)

    def for_turns(self, belief: Belief, candidates: Candidates, due: Tensor) -> TurnScores:
        hook = interface_of(self.scorer).for_turns
        each = [hook(self.scorer, belief, own, due) for own in self._candidates(candidates)]
        return lambda positions, turn: torch.stack(
            [score(points, turn) for score, points in zip(each, self._points(positions), strict=True)]
        ).sum(0)

    def for_selection(self, belief: Belief, nodes: Tensor) -> Generator[Tensor, Tensor, None]:
        each = [
            interface_of(self.scorer).for_selection(self.scorer, belief, own) for own in self._points(nodes)
        ]
        scores = [next(one) for one in each]
        while True:
            index = yield torch.stack(scores).sum(0)
            scores = [one.send(index) for one in each]

    def for_routes(self, belief: Belief, nodes: list[int]) -> RouteScores | None:
        hook, variables = interface_of(self.scorer).for_routes, self.variables
        each = [hook(self.scorer, belief, [node * variables + v for node in nodes]) for v in range(variables)]
        return None if each[0] is None else _RouteSums(each)

    def _points(self, nodes: Tensor) -> list[Tensor]:
        return [nodes * self.variables + variable for variable in range(self.variables)]

    def _candidates(self, candidates: Candidates) -> list[Candidates]:
        return [candidates._replace(nodes=points) for points in self._points(candidates.nodes)]


class _RouteSums:
    def __init__(self, each: list[RouteScores]) -> None:
        self._each = each

    def focus(self, nodes: list[int]) -> None:
        for variable, scores in enumerate(self._each):
            scores.focus(list(self._points(nodes, variable)))

    def __call__(self, routes: list[Route]) -> np.ndarray:
        return np.sum([each([self._points(r, v) for r in routes]) for v, each in enumerate(self._each)], 0)

    def taken(self, route: Route) -> None:
        for variable, scores in enumerate(self._each):
            scores.taken(self._points(route, variable))

    def _points(self, nodes: Route | list[int], variable: int) -> Route:
        return tuple(node * len(self._each) + variable for node in nodes)
