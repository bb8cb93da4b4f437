"""Checks that an estimator or a scorer of your own keeps the contract of a `Rollout`."""

from dsp_torch.testing.estimator_rules import check_estimator
from dsp_torch.testing.rules import CheckError
from dsp_torch.testing.scorer_rules import check_scorer

__all__ = ["CheckError", "check_estimator", "check_scorer"]
