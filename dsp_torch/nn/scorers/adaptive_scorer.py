"""The scorer that goes with `AdaptiveEstimator`."""

from collections.abc import Generator

from torch import Tensor

from dsp_torch.graph import Graph
from dsp_torch.nn.estimators.kalman_belief import KalmanBelief
from dsp_torch.nn.interfaces import Belief, Candidates, TurnScores
from dsp_torch.nn.scorers.neighbourhood_scorer import NeighbourhoodScorer
from dsp_torch.nn.scorers.scorer import RouteScores, Scorer
from dsp_torch.nn.scorers.variance_scorer import VarianceScorer


class AdaptiveScorer(Scorer):
    """A `VarianceScorer` for a Kalman filter's belief, and for any other a `NeighbourhoodScorer`."""

    def __init__(self, graph: Graph) -> None:
        super().__init__()
        self.graph, self.variance, self.neighbourhood = graph, VarianceScorer(), NeighbourhoodScorer(graph)

    def forward(self, belief: Belief, positions: Tensor, candidates: Candidates) -> Tensor:
        return self._for(belief)(belief, positions, candidates)

    def for_turns(self, belief: Belief, candidates: Candidates, due: Tensor) -> TurnScores:
        return self._for(belief).for_turns(belief, candidates, due)

    def for_selection(self, belief: Belief, nodes: Tensor) -> Generator[Tensor, Tensor, None]:
        return self._for(belief).for_selection(belief, nodes)

    def for_routes(self, belief: Belief, nodes: list[int]) -> RouteScores | None:
        return self._for(belief).for_routes(belief, nodes)

    def _for(self, belief: Belief) -> Scorer:
        return self.variance if isinstance(belief, KalmanBelief) else self.neighbourhood
