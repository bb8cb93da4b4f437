"""Scorers that steer for a question: where a limit is exceeded, or where the peak is."""

import math
from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import replace
from numbers import Real

import torch
from torch import Tensor

from dsp_torch._checks import whole_number
from dsp_torch._linalg import positive, precise, rows_at
from dsp_torch.nn.estimators.kalman_belief import KalmanBelief, Priority
from dsp_torch.nn.interfaces import Candidates, TurnScores
from dsp_torch.nn.scorers.route_gain import RouteGain
from dsp_torch.nn.scorers.variance_scorer import VarianceScorer
from dsp_torch.statespace.inference import kalman
from dsp_torch.statespace.inference.posterior import mean_at_nodes, variance_at_nodes


class Goal(VarianceScorer, ABC):
    """A `VarianceScorer` whose weights on the nodes follow the forecast of the next step.

    Args:
        below: Whether lows are sought, as for road speed, rather than highs.
        variable: Which of several variables the question is about.
    """

    _width: float  # κ
    _floor: float  # The weight that every node keeps, against a mean of 1, so that none is forgotten.

    def __init__(self, below: bool = False, variable: int = 0) -> None:
        super().__init__()
        self.below, self.variable = bool(below), whole_number("variable", variable, 0)

    def forward(self, belief: KalmanBelief, positions: Tensor, candidates: Candidates) -> Tensor:
        return super().forward(self._weighted(belief), positions, candidates)

    def for_selection(self, belief: KalmanBelief, nodes: Tensor) -> Generator[Tensor, Tensor, None]:
        return super().for_selection(self._weighted(belief), nodes)

    def for_turns(self, belief: KalmanBelief, candidates: Candidates, due: Tensor) -> TurnScores:
        return super().for_turns(self._weighted(belief), candidates, due)

    def for_routes(self, belief: KalmanBelief, nodes: list[int]) -> RouteGain:
        return super().for_routes(self._weighted(belief), nodes)

    @abstractmethod
    def margins(self, belief: KalmanBelief, mean: Tensor, counted: Tensor) -> tuple[Tensor, Tensor]:
        """The mean `[..., N]` of each point's margin, whose sign is in question, and its rows `[..., N, R]`.

        `mean` is the field's on the model's scale, and only the `counted` points matter.
        """

    @torch.no_grad()
    def _weighted(self, belief: KalmanBelief) -> KalmanBelief:
        """The belief with the priority w = exp(−z²/2κ) / σ, for each margin's z-score and deviation σ."""
        if not isinstance(belief, KalmanBelief):
            raise ValueError(
                f"{type(self).__name__} needs the tracker's belief, not a {type(belief).__name__}"
            )
        prior, state, steps = belief.prior, belief.posterior.state, belief.steps_to_next
        if self.variable >= prior.variables:
            raise ValueError(f"the goal is for variable {self.variable}, but the model has {prior.variables}")
        ahead = replace(
            state,
            mean=kalman.advanced(state.mean[..., None, :], prior, steps)[..., 0, :],
            time=belief.time + 1,
        )
        detail = belief.posterior.detail_at(prior, ahead.time)
        mean = mean_at_nodes(prior, kalman.field_mean(ahead, prior), detail)
        weights = torch.ones_like(mean) if belief.priority is None else belief.priority.weights
        weights = weights * (
            torch.arange(mean.shape[-1], device=mean.device) % prior.variables == self.variable
        )

        margin, rows = self.margins(belief, mean, weights > 0)
        variance = variance_at_nodes(
            prior if rows is prior.basis else replace(prior, basis=rows), belief.predicted_covariance, detail
        )
        variance = positive(variance * (belief.variance_scale * belief.std_factor**2)[..., None].to(variance))
        logits = weights.log() - ((margin**2 / variance).clamp_max(1e6) / self._width + variance.log()) / 2
        # A point is not compared with itself.
        logits = logits.masked_fill((margin == 0) & ~rows.any(-1), -1e30)
        weights = logits.softmax(-1) * weights.sum(-1, keepdim=True) + self._floor * weights
        metric = precise(rows.mT * weights[..., None, :] @ rows)
        return replace(belief, priority=Priority(weights, metric, on_warped_scale=True))


class Limit(Goal):
    """Sends sensors where they best settle which side of a limit the field is on.

    Args:
        value: The limit, in the field's units.
        below: Whether it is a lower limit. The moves are the same; maps then show the chance of being under
            it.
        variable: Which of several variables it applies to.
    """

    _width, _floor = 1.0, 0.2

    def __init__(self, value: float, below: bool = False, variable: int = 0) -> None:
        super().__init__(below, variable)
        value = value.item() if hasattr(value, "item") else value
        if not isinstance(value, Real) or not math.isfinite(value):
            raise ValueError(f"a limit must be a finite number, got {value!r}")
        self.value = float(value)

    def extra_repr(self) -> str:
        return f"value={self.value:g}, below={self.below}, variable={self.variable}"

    def margins(self, belief: KalmanBelief, mean: Tensor, counted: Tensor) -> tuple[Tensor, Tensor]:
        limit = torch.full_like(mean, self.value)
        limit = limit if belief.warp is None else belief.warp.everywhere(mean)(limit)
        return mean - limit, belief.prior.basis


class Peak(Goal):
    """Sends sensors where they best settle which node is highest, or with `below` lowest.

    What counts is each node's difference from the likeliest peak, so a peak that is known holds no sensor.
    """

    value = None
    _width, _floor = 0.5, 0.0

    def extra_repr(self) -> str:
        return f"below={self.below}, variable={self.variable}"

    def margins(self, belief: KalmanBelief, mean: Tensor, counted: Tensor) -> tuple[Tensor, Tensor]:
        best = (-mean if self.below else mean).masked_fill(~counted, -torch.inf).argmax(-1, keepdim=True)
        return mean - mean.gather(-1, best), belief.prior.basis - rows_at(belief.prior.basis, best)
