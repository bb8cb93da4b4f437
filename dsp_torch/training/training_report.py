"""Logs the progress of training to TensorBoard."""

from typing import Any

from lightning import Callback, LightningModule, Trainer

from dsp_torch._checks import whole_number
from dsp_torch.report import Canvas, log_figure, trajectories_figure
from dsp_torch.training.rollout_report import tensorboards


class TrainingReport(Callback):
    """Logs the learned parameters after each epoch, and a validation run's paths every few epochs.

    Args:
        every_n_epochs: How often the paths are drawn.
    """

    def __init__(self, every_n_epochs: int = 5) -> None:
        self.every_n_epochs = whole_number("every_n_epochs", every_n_epochs, 1)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for board in tensorboards(trainer):
            for name, weight in pl_module.named_parameters():
                if weight.requires_grad:
                    log = (
                        board.experiment.add_scalar if weight.numel() == 1 else board.experiment.add_histogram
                    )
                    log(f"parameters/{name.removeprefix('rollout.')}", weight.detach(), trainer.global_step)

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if batch_idx or trainer.sanity_checking or trainer.current_epoch % self.every_n_epochs:
            return
        for board in tensorboards(trainer):
            canvas = Canvas(outputs["graph"])
            positions, title = outputs["positions"][0].cpu().numpy(), f"Epoch {trainer.current_epoch}"
            figure = trajectories_figure(canvas, positions, title)
            log_figure(board.experiment, "trajectories/val", figure, step=trainer.global_step)
