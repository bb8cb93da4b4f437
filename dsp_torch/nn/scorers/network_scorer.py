"""A learned scorer."""

import torch
from torch import Tensor, nn

from dsp_torch.graph import Graph
from dsp_torch.nn.estimators.kalman_belief import KalmanBelief
from dsp_torch.nn.interfaces import Belief, Candidates
from dsp_torch.nn.networks.graph_network import GraphNetwork
from dsp_torch.nn.networks.node_features import node_features
from dsp_torch.nn.scorers.scorer import Scorer
from dsp_torch.nn.scorers.uncertainty_scorer import UncertaintyScorer
from dsp_torch.nn.scorers.variance_scorer import VarianceScorer

_LOGIT_SCALE = 10.0  # When exploring, a move that scores a tenth less than the best is e times rarer.


class NetworkScorer(Scorer):
    """The `VarianceScorer`'s score, as a share of the sensor's best, plus a graph network's output.

    For an estimator other than the tracker's, the `UncertaintyScorer` is used instead.

    Args:
        graph: Gives the edges.
        network: As for `GraphNetwork`; it sees `node_features`.
    """

    def __init__(self, graph: Graph, network: nn.Module | None = None) -> None:
        super().__init__()
        self.variance = VarianceScorer()
        self.uncertainty = UncertaintyScorer()
        self.graph, self.network = graph, GraphNetwork(graph, network)

    def forward(self, belief: Belief, positions: Tensor, candidates: Candidates) -> Tensor:
        """The score of each candidate, `[..., M]`."""
        if belief.estimate.shape[-1] != self.graph.num_nodes:
            raise ValueError("NetworkScorer takes one variable; VarianceScorer takes several")
        with torch.no_grad():
            plain = self.variance if isinstance(belief, KalmanBelief) else self.uncertainty
            gain, features = plain(belief, positions, candidates), node_features(belief, positions)
            best = gain.new_zeros(positions.shape).scatter_reduce(-1, candidates.sensor, gain, "amax")
            share = (gain / best.gather(-1, candidates.sensor)).nan_to_num()
            if (
                belief.std is None
            ):  # Staying is then only a default, so exploration must be able to override it.
                share = share / _LOGIT_SCALE
        return _LOGIT_SCALE * (share + self.network(features).gather(-1, candidates.nodes))
