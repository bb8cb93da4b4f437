"""The error at each step and the sensors' paths, for TensorBoard."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from dsp_torch.nn import masked_mse
from dsp_torch.report import Canvas, log_curve, log_figure, mse_figure, trajectories_figure
from dsp_torch.training.datamodule import Episode


def tensorboards(trainer: Trainer) -> list[TensorBoardLogger]:
    """The loggers that this process should draw in."""
    return [log for log in trainer.loggers if isinstance(log, TensorBoardLogger) and trainer.is_global_zero]


class RolloutReport(Callback):
    """After a test, logs the MSE at each step, averaged over the runs, and the first run's paths.

    They go to each `TensorBoardLogger`, and as `mse.png` and `trajectories.png` into its folder.
    """

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._mse: list[Tensor] = []
        self._positions = np.empty(0)

    def on_test_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Episode,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        self._mse.append(masked_mse(outputs["estimate"], batch.truth, -1).cpu())
        if batch_idx == 0:
            self._positions = outputs["positions"][0].cpu().numpy()

    def on_test_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not (boards := tensorboards(trainer)):
            return
        field, method = trainer.datamodule.field, str(pl_module.method)  # type: ignore[attr-defined]
        curve = torch.cat(self._mse).nanmean(0).numpy()
        figures = {
            "mse": mse_figure({method: curve}, field.units, field.name),
            "trajectories": trajectories_figure(Canvas(field.graph), self._positions, method),
        }
        for board in boards:
            log_curve(board.experiment, "mse", curve)
            for name, figure in figures.items():
                log_figure(board.experiment, f"{name}/test", figure, Path(board.log_dir) / f"{name}.png")
