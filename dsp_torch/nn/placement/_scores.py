"""The check that every placement and selection makes of a scorer's output."""

import math

from torch import Tensor, nn


def has_nan(scores: Tensor) -> bool:
    """A maximum passes NaN on, and is quicker than a mask."""
    return math.isnan(scores.detach().max())


def check_scores(scorer: nn.Module, scores: Tensor, used: Tensor) -> None:
    """Raise if any of the scores that are `used` is NaN."""
    if count := has_nan(scores) and int((scores.isnan() & used).sum()):
        raise ValueError(
            f"the scorer {type(scorer).__name__} returned NaN for {count} of {int(used.sum())} candidates; "
            "it or the estimator may have diverged. To rule a node out, score it -inf"
        )
