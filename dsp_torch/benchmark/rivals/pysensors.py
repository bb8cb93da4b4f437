"""PySensors' static placement and reconstruction."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dsp_torch import nn
from dsp_torch.benchmark.rivals.anomalies import centred
from dsp_torch.benchmark.tasks import Task


@dataclass(frozen=True)
class PySensorsBelief(nn.Belief):
    """PySensors' reconstruction is linear: `weights` `[K, N]` maps the anomalies at `nodes` to the field."""

    mean: Tensor
    nodes: Tensor
    weights: Tensor


class PySensorsEstimator(nn.Estimator[PySensorsBelief]):
    """`SSPOR` on an SVD basis, with the optimiser `"QR"` or `"TPGR"`. A gap reads as the node's mean."""

    def __init__(self, sensors: int, modes: int, noise_std: float, optimiser: str) -> None:
        super().__init__()
        self.sensors, self.modes, self.noise_std, self.optimiser = sensors, modes, noise_std, optimiser

    def start(self, history: Tensor, sensing: nn.ChebFilter) -> PySensorsBelief:
        library, (mean, anomalies) = _library(), centred(history)
        modes = max(min(self.modes, min(history.shape) - 1), 1)
        noise = self.noise_std or 1e-3 * float(anomalies.std())  # PySensors divides by it.
        optimisers = library.optimizers
        optimiser = optimisers.QR() if self.optimiser == "QR" else optimisers.TPGR(self.sensors, noise=noise)
        model = library.SSPOR(library.basis.SVD(modes, random_state=0), optimiser, self.sensors)
        with warnings.catch_warnings(action="ignore"):
            model.fit(anomalies.numpy(), seed=0, quiet=True)
            weights = torch.as_tensor(model.predict(np.eye(self.sensors), noise=noise)).to(mean)
        return PySensorsBelief(mean, mean, torch.as_tensor(model.get_selected_sensors()).long(), weights)

    def forward(self, belief: PySensorsBelief, positions: Tensor, readings: Tensor) -> PySensorsBelief:
        anomalies = (readings - belief.mean[positions]).nan_to_num()
        return replace(belief, estimate=belief.mean + anomalies @ belief.weights)


class _ItsOwnNodes(torch.nn.Module):
    def forward(self, belief: PySensorsBelief, placement: nn.VoronoiPlacement, sensors: int) -> Tensor:
        return belief.nodes


def pysensors_rival(task: Task, modes: int, noise_factor: float, optimiser: str) -> nn.Rollout:
    estimator = PySensorsEstimator(task.sensors, modes, noise_factor * task.noise_std, optimiser)
    sensing, placement = nn.ChebFilter(task.graph, "identity", 0), nn.VoronoiPlacement(task.graph, 0)
    scorer = nn.UncertaintyScorer()
    return nn.Rollout(task.sensors, sensing, estimator, scorer, placement, _ItsOwnNodes()).double()


def _library() -> Any:
    try:
        import pysensors
    except ImportError:
        raise ImportError("PySensors is not installed; run pip install 'dsp-torch[benchmark]'") from None
    return pysensors
