"""The base of estimators that add something to the tracker's filter."""

from torch import Tensor

from dsp_torch.graph import Graph
from dsp_torch.nn.estimators.kalman_belief import KalmanBelief
from dsp_torch.nn.estimators.kalman_estimator import KalmanEstimator
from dsp_torch.nn.interfaces import Estimator, Forecast, Reconstruction
from dsp_torch.nn.sensing.cheb_filter import ChebFilter


class FilterWrapper(Estimator[KalmanBelief]):
    """Delegates everything but `forward` to the `KalmanEstimator` that it holds."""

    needs_snapshots = False

    def __init__(self, estimator: KalmanEstimator) -> None:
        super().__init__()
        self.estimator = estimator

    def start(self, history: Tensor, sensing: ChebFilter) -> KalmanBelief:
        return self.estimator.start(history, sensing)

    def wait(self, belief: KalmanBelief, steps: int) -> KalmanBelief:
        return self.estimator.wait(belief, steps)

    def restart(self, belief: KalmanBelief, step: Tensor) -> KalmanBelief:
        return self.estimator.restart(belief, step)

    def learn(self, belief: KalmanBelief, sensing: ChebFilter) -> KalmanBelief:
        return self.estimator.learn(belief, sensing)

    def forecast(self, belief: KalmanBelief, steps: int) -> Forecast:
        return self.estimator.forecast(belief, steps)

    def anticipate(self, belief: KalmanBelief, nodes: Tensor, observed: Tensor) -> KalmanBelief:
        return self.estimator.anticipate(belief, nodes, observed)

    def reconstruct(self, x: Tensor, graph: Graph) -> Reconstruction:
        return self.estimator.reconstruct(x, graph)
