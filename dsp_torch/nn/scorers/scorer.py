"""The interface of scorers, and the check of their output."""

import math
from collections.abc import Generator
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from dsp_torch.graph.routes import Route
from dsp_torch.nn.interfaces import Candidates, TurnScores
from dsp_torch.nn.resettable import Resettable


class RouteScores(Protocol):
    """Scores whole routes for the sensors of a single run, one sensor after another."""

    def focus(self, nodes: list[int]) -> None:
        """The next sensor's routes pass only these nodes."""

    def __call__(self, routes: list[Route]) -> np.ndarray:
        """The score of reading every node of each route. The routes are equally long."""

    def taken(self, route: Route) -> None:
        """These nodes will be read, which the later sensors' scores should allow for."""


class Scorer(Resettable):
    """`forward(belief, positions, candidates)` scores each candidate, `[..., M]`. Higher is better.

    A subclass may override `for_turns` and `for_selection` with faster ways to the same scores, and
    `for_routes` with a score for whole routes. One that overrides `forward` without them gets the defaults
    back. Any callable like `forward` is a scorer too.
    """

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for name in ("for_turns", "for_selection", "for_routes"):
            nearest = next(base for base in cls.__mro__ if vars(base).keys() & {name, "forward"})
            if name not in vars(nearest):  # The inherited fast path was written for another `forward`.
                setattr(cls, name, getattr(Scorer, name))

    def for_turns(self, belief: Any, candidates: Candidates, due: Tensor) -> TurnScores:
        """The scores for the turns of one step. `due` `[..., turns, M]` marks each turn's candidates."""
        return lambda positions, turn: self(belief, positions, candidates)

    def for_selection(self, belief: Any, nodes: Tensor) -> Generator[Tensor, Tensor, None]:
        """Yield the scores of `nodes` for one more sensor, and receive the index `[..., 1]` that it took."""
        positions, hops = nodes[..., :0], torch.zeros_like(nodes)
        free = torch.ones_like(nodes, dtype=torch.bool)
        while True:
            # The new sensor may stand anywhere for now, since scorers leave the moving sensor out.
            candidates = Candidates(nodes, torch.full_like(nodes, positions.shape[-1]), hops, free)
            index = yield self(belief, torch.cat([positions, nodes[..., :1]], -1), candidates)
            positions = torch.cat([positions, nodes.gather(-1, index)], -1)
            free = free.scatter(-1, index, False)

    def for_routes(self, belief: Any, nodes: list[int]) -> RouteScores | None:
        """Scores for one run's routes among `nodes`, read en route. With `None`, node scores are summed."""
        return None


def interface_of(scorer: Any) -> type[Any]:
    """The class whose `for_turns` and other hooks to call on a scorer. The defaults suit any callable."""
    return type(scorer) if isinstance(scorer, Scorer) else Scorer


def has_nan(scores: Tensor) -> bool:
    """Whether any score is NaN. A maximum propagates NaN, and is quicker than a mask."""
    return math.isnan(scores.detach().max())


def check_scores(scorer: Any, scores: Tensor, used: Tensor) -> None:
    """Raise if any of the scores that are `used` is NaN."""
    if count := has_nan(scores) and int((scores.isnan() & used).sum()):
        raise ValueError(
            f"the scorer {type(scorer).__name__} returned NaN for {count} of {int(used.sum())} candidates; "
            "it or the estimator may have diverged. To rule a node out, score it -inf"
        )
