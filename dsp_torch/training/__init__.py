"""Training and evaluation of a rollout through Lightning."""

from dsp_torch.training.datamodule import FieldDataModule
from dsp_torch.training.episode import Episode
from dsp_torch.training.module import RolloutModule
from dsp_torch.training.rollout_report import RolloutReport
from dsp_torch.training.training_report import TrainingReport

__all__ = ["Episode", "FieldDataModule", "RolloutModule", "RolloutReport", "TrainingReport"]
