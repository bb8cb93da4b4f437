"""Adapts the filter's variances to its innovations while it runs."""

from torch import Tensor

from dsp_torch.statespace.fitting.calibration import MEAN_ABSOLUTE_NORMAL

_ADAPTATION = 0.01  # The share of the scale that one reading replaces.
_MAX_RATIO = 8.0


def adapted_scale(scale: Tensor, innovations: Tensor, count: Tensor) -> Tensor:
    """Move the variance scale towards the innovations' size. Absolute values are robust to heavy tails."""
    ratio = (innovations.abs() / (MEAN_ABSOLUTE_NORMAL * scale.sqrt()[..., None])).clamp_max(_MAX_RATIO)
    count = count.clamp_max(innovations.shape[-1]).to(scale.dtype)
    share = 1 - (1 - _ADAPTATION) ** count
    return (scale * (1 - share + share * ratio.sum(-1) / count.clamp_min(1)) ** 2).clamp(0.05, 1e6)
