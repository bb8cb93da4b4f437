"""Makes each fit and test a TensorBoard run with a name, charts for its data and a row of settings."""

import re
import time
from collections.abc import Iterator
from itertools import count
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.trainer.states import TrainerFn
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from dsp_torch._wording import folder_name
from dsp_torch.nn.dictionaries.hyperparameters import LearnableHyperparameters
from dsp_torch.report import hparams
from dsp_torch.report.tensorboard import log_hidden, log_summaries
from dsp_torch.training.rollout_report import tensorboards
from dsp_torch.training.run_settings import label_of_data, run_settings

_OUR_TAGS = re.compile(
    r"(mse|relative_mse|coverage)(_train|_val|_test|_val_vs_tracker)?(/.*)?|parameters/.*|epoch"
)


class NamedRun:
    """A folder within a logger's, which takes over the charts of the library's scalars until it is closed.

    The logger's own folder cannot have a telling name, since programs find the checkpoints by it.
    """

    def __init__(self, logger: TensorBoardLogger, name: str, data: str) -> None:
        names = (f"{logger.log_dir}/{name}" + (f"-{number}" if number > 1 else "") for number in count(1))
        self.writer = SummaryWriter(next(path for path in names if not logger._fs.exists(path)))
        self._data, self._outer = data, logger.experiment
        # Lightning gives every logger the same tags, and has no hook between a logger and its writer.
        self._add_scalar = self._outer.add_scalar
        vars(self._outer)["add_scalar"] = self._divert

    def chart(self, tag: str, value: Any, step: int | None) -> None:
        self.writer.add_scalar(f"{tag}/{self._data}", value, step)

    def close(self) -> None:
        vars(self._outer).pop("add_scalar", None)
        self.writer.close()

    def _divert(
        self, tag: str, scalar_value: Any, global_step: int | None = None, *args: Any, **kwargs: Any
    ) -> None:
        if _OUR_TAGS.fullmatch(tag):
            if tag != "epoch":  # Its group would be unfolded in place of the errors.
                self.chart(tag, scalar_value, global_step)
            log_hidden(self._outer, tag, float(scalar_value), global_step or 0)
        else:
            self._add_scalar(tag, scalar_value, global_step, *args, **kwargs)


class RunRecord(Callback):
    """Logs the settings, the learned γ, η and μ, and the final metrics. `RolloutModule` adds it itself.

    Attributes:
        data: The label of the data, once a run with a `TensorBoardLogger` has started.
    """

    def __init__(self, stage: str) -> None:
        self.stage, self.data = TrainerFn(stage).value, ""
        self._runs: list[NamedRun] = []

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._open(trainer, pl_module, trainer.train_dataloader)
        self.on_train_epoch_end(trainer, pl_module)

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.stage == "validate":
            self._open(trainer, pl_module, trainer.val_dataloaders)

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._open(trainer, pl_module, trainer.test_dataloaders)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for run in self._runs:
            for name, values in _learned(pl_module):
                for layer, value in enumerate(values, 1):
                    tag = f"{name}/layer_{layer:02}" if len(values) > 1 else name
                    run.chart(f"unrolled_training/{tag}", value, trainer.global_step)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        while self._runs:
            run = self._runs.pop()
            for name, values in _learned(pl_module):
                for layer, value in enumerate(values, 1):
                    run.chart(f"unrolled/{name}", value, layer)
            metrics = self._metrics(trainer) | {"seconds": time.perf_counter() - self._began}
            log_summaries(run.writer, hparams.metrics_row(metrics))
            run.close()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self.teardown(trainer, pl_module, self.stage)  # Lightning skips this, even after Ctrl-C.

    def _open(self, trainer: Trainer, module: Any, loader: Any) -> None:
        if not (boards := tensorboards(trainer)):
            return
        self._began = time.perf_counter()
        self.data = label_of_data(trainer, module, self.stage, loader)
        settings = run_settings(trainer, module, self.stage) | {"data": self.data}
        for board in boards:
            run = NamedRun(board, f"{self.stage}-{folder_name(settings['method'])}-{self.data}", self.data)
            self._runs.append(run)
            log_summaries(board.experiment, hparams.columns())
            log_summaries(run.writer, hparams.columns(), hparams.settings_row(settings))
            run.writer.flush()

    def _metrics(self, trainer: Trainer) -> dict[str, Any]:
        logged = {
            name.removesuffix("/dataloader_idx_0"): value for name, value in trainer.callback_metrics.items()
        }
        if self.stage == "test":
            return {"mse": logged.get("mse_test"), "coverage": logged.get("coverage_test")}
        metrics = {name: logged.get(name) for name in ("mse_val", "mse_train")}
        for kept in trainer.checkpoint_callbacks if self.stage == "fit" else ():
            # The result of a fit is the checkpoint that it keeps.
            if isinstance(kept, ModelCheckpoint) and kept.monitor == "mse_val" and kept.best_model_path:
                metrics["mse_val"] = kept.best_model_score
        return metrics


def chart_tag(trainer: Trainer, tag: str) -> str:
    """The tag under which the current run's curves of that quantity are drawn."""
    callbacks = trainer.callbacks  # type: ignore[attr-defined]
    return "/".join([tag, *(each.data for each in callbacks if isinstance(each, RunRecord))])


def _learned(module: LightningModule) -> Iterator[tuple[str, list[float]]]:
    """Each learnable hyperparameter's value in each layer. The weights are only the logarithms of factors."""
    seen: list[str] = []
    for part in module.modules():
        for name in part.initial if isinstance(part, LearnableHyperparameters) else ():
            if isinstance(value := getattr(part, name), Tensor):
                seen.append(name)
                number = seen.count(name)
                yield name + (f"_{number}" if number > 1 else ""), value.detach().flatten().tolist()
