"""The tracker's A-optimal score."""

import torch
from torch import Tensor, nn

from dsp_torch._linalg import rows_at
from dsp_torch.nn.interfaces import Candidates
from dsp_torch.nn.kalman_belief import KalmanBelief


class VarianceScorer(nn.Module):
    """By how much a reading lowers the field's total variance at the next step, given the other sensors'.

    It needs a `KalmanBelief`. `SchurScorer` is its D-optimal twin.
    """

    def forward(self, belief: KalmanBelief, positions: Tensor, candidates: Candidates) -> Tensor:
        """The score of each candidate, `[..., M]`."""
        covariance = belief.prospect
        sensors, rows = belief.rows_at(positions), belief.rows_at(candidates.nodes)
        noise, sensed = belief.noise_at(positions), sensors @ covariance
        # The noise keeps this invertible, and `inv` would make a GPU wait to check that.
        precision = torch.linalg.inv_ex(sensed @ sensors.mT + torch.diag_embed(noise))[0]

        # Regress each candidate's reading on all K sensors', then take its own sensor back out.
        weights, own = rows @ (sensed.mT @ precision), candidates.sensor[..., None]
        column = rows_at(precision, candidates.sensor)
        weights = weights - column * weights.gather(-1, own) / column.gather(-1, own)
        news = rows - weights @ sensors
        effect = news @ covariance
        spread = (effect * news).sum(-1) + (weights.square() * noise[..., None, :]).sum(-1)
        explained = effect.square().sum(-1) + _explained_detail(belief, candidates.nodes)
        gain = explained / (spread + belief.noise_at(candidates.nodes))
        if belief.warp is not None:  # Doubt on the warped scale costs more where values are high.
            gain = gain / belief.warp.slope(belief.estimate.gather(-1, candidates.nodes))
        return (gain * belief.scale[..., None]).to(belief.estimate.dtype)


def _explained_detail(belief: KalmanBelief, nodes: Tensor) -> Tensor | float:
    """The sum of each node's squared covariances with the detail around it."""
    prior, detail = belief.as_read.detail, belief.posterior.detail
    if prior is None or detail is None:
        return 0.0
    return detail.covariances(prior, nodes, belief.steps_to_next)[1].sum(-3).square().sum(-1)
