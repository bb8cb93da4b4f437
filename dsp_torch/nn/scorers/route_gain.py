"""The score of a whole route, for sensors that read on the way."""

import numpy as np
import torch

from dsp_torch.graph.routes import Route
from dsp_torch.nn.estimators.kalman_belief import KalmanBelief
from dsp_torch.nn.scorers.predicted_readings import PredictedReadings


class RouteGain:
    """The reduction in total variance from reading a set S: tr(Var(y_S)⁻¹ Cov(y_S, z) W Cov(z, y_S)).

    It works on a single run, on the host, and each route that is `taken` conditions the later ones.

    Args:
        belief: The tracker's belief.
        nodes: Every node that a route may pass.
    """

    def __init__(self, belief: KalmanBelief, nodes: list[int]) -> None:
        self._slot = {node: slot for slot, node in enumerate(nodes)}
        readings = PredictedReadings.of(belief, torch.tensor(nodes, device=belief.estimate.device))
        self._rows, _, self._noise, self._local, self._weight = (x.cpu().numpy().copy() for x in readings)
        self._covariance = belief.predicted_covariance.detach().cpu().numpy().copy()
        self._metric = None if belief.priority is None else belief.priority.metric.cpu().numpy()

    def focus(self, nodes: list[int]) -> None:
        """Precompute the covariances for routes among these nodes."""
        self._index = {node: index for index, node in enumerate(nodes)}
        slots = [self._slot[node] for node in nodes]
        rows, weight = self._rows[slots], self._weight[slots] ** 0.5
        cross = rows @ self._covariance
        weighted = cross if self._metric is None else cross @ self._metric
        self._variance = cross @ rows.T + np.diag(self._noise[slots])
        self._explained = (weighted @ cross.T + np.diag(self._local[slots])) * np.outer(weight, weight)

    def __call__(self, routes: list[Route]) -> np.ndarray:
        """The scores of routes that are equally long. A node passed twice counts once."""
        # Sorted, so that routes over the same nodes tie exactly, and rounding cannot choose between them.
        sets = [sorted({self._index[node] for node in route}) for route in routes]
        index = np.array([each + [-1] * (len(routes[0]) - len(each)) for each in sets])
        rows, columns, first = index[:, :, None], index[:, None, :], index >= 0
        both = first[:, :, None] & first[:, None, :]
        variance = np.where(both, self._variance[rows, columns], np.eye(index.shape[1]))
        return np.linalg.solve(variance, self._explained[rows, columns] * both).trace(axis1=1, axis2=2)

    def taken(self, route: Route) -> None:
        slots = [self._slot[node] for node in set(route)]
        cross = self._rows[slots] @ self._covariance
        variance = cross @ self._rows[slots].T + np.diag(self._noise[slots])
        self._covariance -= cross.T @ np.linalg.solve(variance, cross)
        self._local[slots] = 0
