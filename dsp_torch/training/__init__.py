"""Evaluation of a rollout through Lightning."""

from dsp_torch.training.datamodule import Episode, FieldDataModule
from dsp_torch.training.metrics import masked_mse
from dsp_torch.training.module import RolloutModule
from dsp_torch.training.rollout_report import RolloutReport

__all__ = ["Episode", "FieldDataModule", "RolloutModule", "RolloutReport", "masked_mse"]
