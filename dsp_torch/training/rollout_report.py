"""The error at each step and the sensors' paths, for TensorBoard."""

from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from dsp_torch.nn import masked_mse
from dsp_torch.report import Canvas, log_curve, log_figure, mse_figure, trajectories_figure
from dsp_torch.report.figures import model_label
from dsp_torch.training.evaluation import overall


def tensorboards(trainer: Trainer) -> list[TensorBoardLogger]:
    """The TensorBoard loggers, on rank 0 only."""
    return [log for log in trainer.loggers if isinstance(log, TensorBoardLogger) and trainer.is_global_zero]


class RolloutReport(Callback):
    """After a test, logs the MSE at each step, averaged over the first graph's runs, and one run's paths.

    They go to each `TensorBoardLogger`, and as `mse.png` and `trajectories.png` into its folder.
    Of several variables' MSEs, the geometric mean is shown.
    """

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._mse: list[Tensor] = []
        self._first: dict[str, Any] = {}

    def on_test_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        first = self._first = self._first or outputs
        if outputs["graph"] is first["graph"] and outputs["truth"].shape[1:] == first["truth"].shape[1:]:
            truth = outputs["truth"]
            variables = truth.shape[-1] if truth.ndim == 4 else None
            mse = masked_mse(outputs["estimate"], truth, -1 if variables is None else -2)
            self._mse.append(overall(mse, variables).cpu())

    def on_test_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not (boards := tensorboards(trainer)):
            return
        field = getattr(trainer.datamodule, "field", None)  # type: ignore[attr-defined]
        curve = torch.cat(self._mse).nanmean(0).numpy()
        method = model_label(str(pl_module.method), getattr(pl_module, "own_parts", ()))
        paths = self._first["positions"][0].cpu().numpy()
        units = "" if self._first["truth"].ndim == 4 else getattr(field, "units", "")
        figures = {
            "mse": mse_figure({method: curve}, units, getattr(field, "name", "")),
            "trajectories": trajectories_figure(Canvas(self._first["graph"]), paths, method),
        }
        for board in boards:
            log_curve(board.experiment, "mse", curve)
            for name, figure in figures.items():
                log_figure(board.experiment, f"{name}/test", figure, Path(board.log_dir) / f"{name}.png")
