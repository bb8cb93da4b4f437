"""A learned correction to the tracker's estimate."""

from dataclasses import replace

import torch
from torch import nn

from dsp_torch.graph import Graph
from dsp_torch.nn.estimators.filter_wrapper import FilterWrapper
from dsp_torch.nn.estimators.kalman_belief import KalmanBelief
from dsp_torch.nn.estimators.kalman_estimator import KalmanEstimator
from dsp_torch.nn.networks.graph_network import GraphNetwork
from dsp_torch.nn.networks.node_features import SIGNED_FEATURES, node_features
from dsp_torch.nn.readings import Readings, takes_readings


class CorrectedEstimator(FilterWrapper):
    """Adds a graph network's output, in standard deviations, to a `KalmanEstimator`'s estimate.

    The correction is odd: negating the field negates it. A network therefore cannot learn that its
    training period happened to be warm. The filter's own state and variances are left as they are.

    Args:
        estimator: The filter.
        graph: Gives the edges.
        network: As for `GraphNetwork`; it sees `node_features`.
    """

    def __init__(self, estimator: KalmanEstimator, graph: Graph, network: nn.Module | None = None) -> None:
        super().__init__(estimator)
        if self.num_variables is not None:
            raise ValueError("CorrectedEstimator takes one variable; presets.adaptive takes several")
        self.network = GraphNetwork(graph, network)

    @takes_readings
    def forward(self, belief: KalmanBelief, readings: Readings) -> KalmanBelief:
        belief = self.estimator.read(belief, readings)
        features = node_features(belief, readings.nodes)
        mirrored = torch.cat([-features[..., :SIGNED_FEATURES], features[..., SIGNED_FEATURES:]], -1)
        plus, minus = self.network(torch.stack([features, mirrored]))
        return replace(belief, estimate=self.estimator.bounded(belief.estimate + belief.std * (plus - minus)))
