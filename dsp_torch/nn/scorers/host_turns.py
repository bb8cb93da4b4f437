"""`VarianceScorer`'s turns in NumPy, whose operations on small arrays cost a fifth of torch's."""

import numpy as np
import torch
from torch import Tensor

from dsp_torch._transforms import is_transformed
from dsp_torch.nn.estimators.kalman_belief import Priority
from dsp_torch.nn.interfaces import Candidates, TurnScores
from dsp_torch.nn.scorers.predicted_readings import PredictedReadings

_MOST_CANDIDATES = 1024  # With more, the arithmetic outweighs the calls, and torch has threads for it.


def suits_host(readings: PredictedReadings) -> bool:
    """Whether these are a few readings of a single run on the CPU, which need no gradient."""
    noise = readings.noise
    small = noise.ndim == 1 and len(noise) <= _MOST_CANDIDATES
    return small and noise.is_cpu and not any(x.requires_grad for x in readings) and not is_transformed()


def host_turns(
    readings: PredictedReadings,
    candidates: Candidates,
    due: Tensor,
    priority: Priority | None,
    like: Tensor,
) -> TurnScores:
    """`PredictedReadings.gains` for the candidates of each turn, in the dtype of `like`."""
    rows, cross, noise, local, weight = (x.numpy() for x in readings)
    slot_of = {node: slot for slot, node in enumerate(candidates.nodes.tolist())}
    owner, turns = candidates.sensor.numpy(), due.numpy()
    metric = None if priority is None else priority.metric.numpy()

    def scores(positions: Tensor, turn: int) -> Tensor:
        taken, slots = np.array([slot_of[node] for node in positions.tolist()]), turns[turn].nonzero()[0]
        own, their_rows, their_cross = owner[slots], rows[taken].T, cross[taken]
        precision = np.linalg.inv(their_cross @ their_rows + np.diag(noise[taken]))
        left = cross[slots]
        weights = left @ their_rows @ precision
        weights -= precision[own] * (weights[np.arange(len(own)), own] / precision[own, own])[:, None]
        left -= weights @ their_cross
        explained = np.vecdot(left if metric is None else left @ metric, left) + local[slots]
        gains = np.zeros(len(noise))
        gains[slots] = explained / (np.maximum(np.vecdot(left, rows[slots]), 0) + noise[slots])
        return torch.from_numpy(gains * weight).to(like.dtype)

    return scores
