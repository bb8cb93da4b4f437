"""Logs the progress of training to TensorBoard."""

from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.utilities import rank_zero_warn
from torch.utils.tensorboard import SummaryWriter

from dsp_torch._checks import whole_number
from dsp_torch.report import Canvas, log_figure, trajectories_figure
from dsp_torch.report.tensorboard import log_hidden
from dsp_torch.training.baseline import Baseline
from dsp_torch.training.episode import Episode, as_episodes
from dsp_torch.training.evaluation import overall, variable_mse, variable_names
from dsp_torch.training.field_figure import field_figure
from dsp_torch.training.rollout_report import tensorboards
from dsp_torch.training.run_record import chart_tag

_COMPARISON = "mse_val_vs_tracker"


class TrainingReport(Callback):
    """Logs the learned parameters after each epoch, and pictures of the first validation run.

    Args:
        every_n_epochs: How often the field and the paths are drawn. The last validation is drawn too.
        baseline: Whether to chart that run's MSE beside the tracker's. The tracker is run once.
    """

    def __init__(self, every_n_epochs: int = 5, baseline: bool = False) -> None:
        self.every_n_epochs = whole_number("every_n_epochs", every_n_epochs, 1)
        self.baseline = baseline

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._tracker = Baseline() if self.baseline else None
        self._tracker_writers: dict[str, SummaryWriter] = {}
        self._canvas: Canvas | None = None
        self._undrawn: tuple[dict[str, Any], int, int] | None = None

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        while self._tracker_writers:
            self._tracker_writers.popitem()[1].close()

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
        if batch_idx or dataloader_idx or trainer.sanity_checking or not tensorboards(trainer):
            return
        episode = as_episodes(batch)[0]
        self._compare(trainer, outputs, episode)
        self._undrawn = (
            outputs | {"names": variable_names(episode)},
            trainer.current_epoch,
            trainer.global_step,
        )
        if trainer.current_epoch % self.every_n_epochs == 0:
            self._draw(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._draw(trainer)

    def _compare(self, trainer: Trainer, outputs: dict[str, Any], episode: Episode) -> None:
        if self._tracker is None:
            return
        first = episode.first_run()
        try:
            tracked = self._tracker(outputs["model"], first)
        except ValueError as error:  # A chart is no reason to lose a fit.
            rank_zero_warn(f"There is no baseline, since the tracker cannot run on this episode: {error}")
            self._tracker = None
            return
        for board in tensorboards(trainer):
            # TensorBoard puts two curves on one chart if they have the same tag in different folders.
            if board.log_dir not in self._tracker_writers:
                self._tracker_writers[board.log_dir] = SummaryWriter(str(Path(board.log_dir, "tracker")))
            writer, step = self._tracker_writers[board.log_dir], trainer.global_step
            own, base = (
                float(overall(variable_mse(x, first.truth, first.variables), first.variables))
                for x in (outputs["estimate"][:1], tracked.estimate)
            )
            board.experiment.add_scalar(_COMPARISON, own, step)
            writer.add_scalar(chart_tag(trainer, _COMPARISON), base, step)
            log_hidden(writer, _COMPARISON, base, step)
            writer.flush()

    def _draw(self, trainer: Trainer) -> None:
        if self._undrawn is None:
            return
        (outputs, epoch, step), self._undrawn = self._undrawn, None
        if self._canvas is None or self._canvas.graph is not outputs["graph"]:
            self._canvas = Canvas(outputs["graph"])
        truth, estimate = (outputs[name][0].detach().cpu().double().numpy() for name in ("truth", "estimate"))
        positions, title = outputs["positions"][0].cpu().numpy(), f"Epoch {epoch}"
        figures = {"trajectories": trajectories_figure(self._canvas, positions, title)}
        if not outputs["names"]:
            figures["field"] = field_figure(self._canvas, truth, estimate, positions, title)
        for v, name in enumerate(outputs["names"]):
            figures[f"field/{name}"] = field_figure(
                self._canvas, truth[..., v], estimate[..., v], positions, title
            )
        for board in tensorboards(trainer):
            for name, figure in figures.items():
                log_figure(board.experiment, f"{name}/val", figure, step=step)
