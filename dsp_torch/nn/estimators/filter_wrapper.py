"""The base of estimators that add something to the tracker's filter."""

from typing import Any

from torch import Tensor

from dsp_torch.graph import Graph
from dsp_torch.nn.estimators.kalman_belief import KalmanBelief
from dsp_torch.nn.estimators.kalman_estimator import KalmanEstimator
from dsp_torch.nn.interfaces import Estimator, Forecast, Reconstruction
from dsp_torch.nn.sensing.cheb_filter import ChebFilter


class FilterWrapper(Estimator[KalmanBelief]):
    """Delegates everything but `forward` to the `KalmanEstimator` that it holds."""

    needs_snapshots, takes_covariates, takes_log = False, True, True

    def __init__(self, estimator: KalmanEstimator) -> None:
        super().__init__()
        self.estimator, self.num_variables = estimator, estimator.num_variables

    def start(self, history: Tensor, sensing: ChebFilter, **known: Any) -> KalmanBelief:
        return self.estimator.start(history, sensing, **known)

    def wait(self, belief: KalmanBelief, steps: int) -> KalmanBelief:
        return self.estimator.wait(belief, steps)

    def restart(self, belief: KalmanBelief, step: Tensor) -> KalmanBelief:
        return self.estimator.restart(belief, step)

    def learn(self, belief: KalmanBelief, sensing: ChebFilter, **known: Any) -> KalmanBelief:
        return self.estimator.learn(belief, sensing, **known)

    def forecast(self, belief: KalmanBelief, steps: int, **known: Any) -> Forecast:
        return self.estimator.forecast(belief, steps, **known)

    def anticipate(self, belief: KalmanBelief, nodes: Tensor, heard: Tensor, **known: Any) -> KalmanBelief:
        return self.estimator.anticipate(belief, nodes, heard, **known)

    def reconstruct(self, x: Tensor, graph: Graph, **known: Any) -> Reconstruction:
        return self.estimator.reconstruct(x, graph, **known)
