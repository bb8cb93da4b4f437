"""Changes the learning rate during a fit, which Lightning leaves to a module that optimises manually."""

import math
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Timer
from lightning.pytorch.utilities import rank_zero_warn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import CyclicLR, OneCycleLR, ReduceLROnPlateau

_WARM_UP_UPDATES, _WARM_UP_SHARE = 20, 0.03  # The warm-up ends at whichever comes first.
_SPARE_TIME = 0.05  # The clock is ignored at first, so that a fit well within its time is repeatable.


class Schedule(Callback):
    """Steps the schedulers. If there are none, `anneal` gives a warm-up and then a cosine decay to 0.

    Attributes:
        batch_share: How far the coming update lies through its batch, from 0 to 1. The module sets it.
    """

    def __init__(self, anneal: bool) -> None:
        self.anneal, self.batch_share = anneal, 0.0

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.anneal and trainer.lr_scheduler_configs:
            rank_zero_warn("The lr_scheduler takes the place of anneal.")
            self.anneal = False
        # A checkpoint, which holds rates that have already fallen, is restored after this hook.
        self._peaks = [group["lr"] for group in trainer.optimizers[0].param_groups]
        self._validation_interval = trainer.check_val_every_n_epoch

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        self._batch = batch_idx

    def on_before_optimizer_step(
        self, trainer: Trainer, pl_module: LightningModule, optimizer: Optimizer
    ) -> None:
        if self.anneal:
            progress = self._progress(trainer)
            warm_up = min(1, max((trainer.global_step + 1) / _WARM_UP_UPDATES, progress / _WARM_UP_SHARE))
            for group, peak in zip(optimizer.param_groups, self._peaks, strict=False):
                group["lr"] = peak * warm_up * (1 + math.cos(math.pi * progress)) / 2

    def after_update(self, trainer: Trainer) -> None:
        """The module calls this, since Lightning has no hook after an optimiser's step."""
        for scheduler in _due(trainer, "step", trainer.global_step):
            _step(scheduler, trainer)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        # As in automatic optimisation, this comes before validation, after which a checkpoint may be saved.
        for scheduler in _due(trainer, "epoch", trainer.current_epoch + 1) if trainer.is_last_batch else ():
            if not isinstance(scheduler, ReduceLROnPlateau):
                _step(scheduler, trainer)
        if self.anneal:
            # The annealed weights are usually the best, and are kept only if they are validated.
            trainer.should_stop |= 0 <= trainer.max_steps <= trainer.global_step
            is_last_epoch = trainer.current_epoch + 1 == trainer.max_epochs
            if self._validation_interval and (trainer.should_stop or is_last_epoch):
                trainer.check_val_every_n_epoch = 1

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if (trainer.current_epoch + 1) % (trainer.check_val_every_n_epoch or 1) == 0:
            for scheduler in _due(trainer, "epoch", trainer.current_epoch + 1):
                if isinstance(scheduler, ReduceLROnPlateau) and trainer.is_last_batch:
                    _step(scheduler, trainer)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.check_val_every_n_epoch = self._validation_interval

    def _progress(self, trainer: Trainer) -> float:
        """The share that has been used of the limit that is nearest to its end."""
        shares = [0.0]
        if (epochs := trainer.max_epochs or 0) > 0:
            within = (self._batch + self.batch_share) / trainer.num_training_batches
            shares.append((trainer.current_epoch + within) / epochs)
        if trainer.max_steps > 0:
            shares.append((trainer.global_step + 0.5) / trainer.max_steps)
        for timer in trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(timer, Timer) and (left := timer.time_remaining()) is not None:
                used = timer.time_elapsed() / (timer.time_elapsed() + left) if left > 0 else 1.0
                # Every process must use the same rate, or their weights would drift apart.
                shares.append(trainer.strategy.broadcast((used - _SPARE_TIME) / (1 - _SPARE_TIME)))
        return min(1.0, max(shares))


def _due(trainer: Trainer, interval: str, count: int) -> list[Any]:
    """The schedulers to step after that many updates or epochs. Cyclic ones are defined over updates."""
    return [
        config.scheduler
        for config in trainer.lr_scheduler_configs
        if interval == ("step" if isinstance(config.scheduler, CyclicLR | OneCycleLR) else config.interval)
        and count % config.frequency == 0
    ]


def _step(scheduler: Any, trainer: Trainer) -> None:
    metric = None
    if isinstance(scheduler, ReduceLROnPlateau):
        monitor = getattr(scheduler, "monitor", "mse_val")
        if (metric := trainer.callback_metrics.get(monitor)) is None:
            logged = ", ".join(trainer.callback_metrics)
            raise ValueError(f"the lr_scheduler monitors {monitor}, but only these are logged: {logged}")
    trainer.lightning_module.lr_scheduler_step(scheduler, metric)
