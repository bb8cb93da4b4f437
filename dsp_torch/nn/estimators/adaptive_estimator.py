"""A network, with the tracker's filter to fall back on."""

from typing import Any

import torch
from torch import Tensor

from dsp_torch.graph import Graph
from dsp_torch.nn.estimators.blended_estimator import BlendedBelief, BlendedEstimator
from dsp_torch.nn.estimators.kalman_estimator import KalmanEstimator
from dsp_torch.nn.interfaces import Belief, Estimator, Forecast, Reconstruction
from dsp_torch.nn.readings import Readings, takes_readings
from dsp_torch.nn.sensing.cheb_filter import ChebFilter


class AdaptiveEstimator(Estimator[Belief]):
    """The `network` alone; or, if it does not beat the Kalman filter, a `BlendedEstimator` of the two.

    A run starts on the network alone, unless the module is in evaluation mode and `use_filter` is set.
    Validation in `RolloutModule` sets it if the network does not clearly beat the filter.

    Args:
        estimator: The filter.
        network: The estimator to train, such as a `DiffusionEstimator`.
    """

    use_filter: Tensor

    def __init__(self, estimator: KalmanEstimator, network: Estimator) -> None:
        super().__init__()
        self.blend = BlendedEstimator(estimator, network)
        self.num_variables, self.takes_covariates = estimator.num_variables, network.takes_covariates
        self.register_buffer("use_filter", torch.tensor(False))

    def reset_parameters(self) -> None:
        super().reset_parameters()
        self.use_filter.fill_(False)

    def extra_repr(self) -> str:
        return f"use_filter={bool(self.use_filter)}"

    def start(self, history: Tensor, sensing: ChebFilter, **known: Any) -> Belief:
        chosen: Estimator = self.blend if self.use_filter and not self.training else self.blend.network
        return chosen.start(history, sensing, **known)

    @takes_readings
    def forward(self, belief: Belief, readings: Readings) -> Belief:
        return self._owner(belief).read(belief, readings)

    def wait(self, belief: Belief, steps: int) -> Belief:
        return self._owner(belief).wait(belief, steps)

    def restart(self, belief: Belief, step: Tensor) -> Belief:
        return self._owner(belief).restart(belief, step)

    def learn(self, belief: Belief, sensing: ChebFilter, **known: Any) -> Belief:
        return self._owner(belief).learn(belief, sensing, **known)

    def forecast(self, belief: Belief, steps: int, **known: Any) -> Forecast:
        return self._owner(belief).forecast(belief, steps, **known)

    def anticipate(self, belief: Belief, nodes: Tensor, heard: Tensor, **known: Any) -> Belief:
        return self._owner(belief).anticipate(belief, nodes, heard, **known)

    def reconstruct(self, x: Tensor, graph: Graph, **known: Any) -> Reconstruction:
        """The network cannot use later readings, so this is the filter's smoother."""
        return self.blend.reconstruct(x, graph, **known)

    def _owner(self, belief: Belief) -> Estimator[Any]:
        return self.blend if isinstance(belief, BlendedBelief) else self.blend.network
