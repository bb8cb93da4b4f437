"""What training minimises."""

import torch
from torch import Tensor

from dsp_torch.nn.state import Result


def masked_mse(estimate: Tensor, truth: Tensor, dim: int | tuple[int, ...] | None = None) -> Tensor:
    """The mean squared error along `dim` (all by default), over the entries where `truth` is not NaN.

    It is NaN where nothing is known. Gaps get a gradient of 0.
    """
    gaps = truth.isnan()
    return (estimate - truth).masked_fill(gaps, 0).square().sum(dim) / (~gaps).sum(dim)


def rollout_loss(result: Result, truth: Tensor, discount: float = 0.8, unit: Tensor | None = None) -> Tensor:
    """The masked MSE, with a gradient that also reaches the scorer if the run explored.

    A move has no derivative. Instead, the first dimension holds several samples of the same episode,
    and a move is made likelier when the error that followed it was below that of the other samples
    (the score-function estimator, with a leave-one-out baseline).

    Args:
        result: From `Rollout.replay`.
        truth: The field, broadcastable to `result.estimate`, NaN where unknown.
        discount: How much less each further step's error counts against a move.
        unit: With several variables, the loss is the mean of each one's MSE over its unit, `[V]`.
            By default that is the variable's variance in `truth`.
    """
    estimate, truth = result.estimate, truth.to(result.estimate).expand_as(result.estimate)
    if getattr(result.state, "variables", None) is not None:
        scale = _equal_weights(truth.detach().flatten(0, -2), unit).sqrt()
        estimate, truth = (estimate * scale).flatten(-2), (truth * scale).flatten(-2)
    loss = masked_mse(estimate, truth)
    if result.log_probability is None:
        return loss
    if result.log_probability.ndim < 2 or len(result.log_probability) < 2:
        raise ValueError("exploring needs at least 2 tries to compare; replay state.repeat(tries)")

    errors = masked_mse(estimate.detach(), truth, -1).nan_to_num()
    steps = torch.arange(errors.shape[-1], device=errors.device, dtype=errors.dtype)
    later = errors @ (discount ** (steps[:, None] - steps - 1).clamp_min(0)).tril(-1)
    excess = (later - later.mean(0)) * len(later) / (len(later) - 1)
    surrogate = (excess * result.log_probability).mean()
    return loss + (surrogate - surrogate.detach())


def _equal_weights(truth: Tensor, unit: Tensor | None) -> Tensor:
    """Weights on squared errors that make the variables of `truth` count alike, despite units and gaps."""
    unit = (truth - truth.nanmean(0)).square().nanmean(0) if unit is None else unit.to(truth)
    count = (~truth.isnan()).sum(0).to(truth)
    return count.sum() / ((count > 0).sum() * count).clamp_min(1) / unit.where(unit > 0, 1)


def std_loss(result: Result, truth: Tensor) -> Tensor:
    """The errors' Gaussian negative log-likelihood. It trains the standard deviation, not the estimate."""
    if result.std is None or not result.std.requires_grad:
        return result.estimate.new_zeros(())
    errors = result.estimate.detach() - truth.to(result.estimate)
    terms = (errors.nan_to_num() / result.std).square() / 2 + result.std.log()
    return terms.masked_fill(errors.isnan(), 0).mean()
