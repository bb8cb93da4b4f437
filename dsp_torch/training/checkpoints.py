"""Makes Lightning read checkpoints through `read_checkpoint`, and keeps `last.ckpt` up to date."""

import io
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, ModelCheckpoint
from lightning.pytorch.plugins import TorchCheckpointIO

from dsp_torch.storage.checkpoint import read_checkpoint


class SaveLast(Checkpoint):
    """Writes `last.ckpt` after every epoch. With a monitor, Lightning does so only if the epoch is the best.

    As a `Checkpoint`, it runs after the callbacks that it completes.
    """

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for each in trainer.checkpoint_callbacks:
            if not isinstance(each, ModelCheckpoint) or each.save_last is not True:
                continue
            if each.monitor and not each._should_skip_saving_checkpoint(trainer):  # It skips a step it saved.
                each._save_last_checkpoint(trainer, each._monitor_candidates(trainer))


def use_checked_loader(trainer: Trainer, enabled: bool) -> None:
    """Switch the loader of `ckpt_path`. A `CheckpointIO` of the user's own has its own format, and stays."""
    plugin = trainer.strategy.checkpoint_io
    plugin = getattr(plugin, "checkpoint_io", plugin)  # AsyncCheckpointIO wraps the one that reads.
    if type(plugin) is TorchCheckpointIO:
        vars(plugin).pop("load_checkpoint", None)
        if enabled:
            vars(plugin)["load_checkpoint"] = _load


def checked_copy(source: str | PathLike | IO) -> IO:
    """The checked contents as a file in memory, since `load_from_checkpoint` takes no dict."""
    with TemporaryDirectory() as folder:
        if not isinstance(source, str | PathLike):
            (path := Path(folder, "checkpoint")).write_bytes(source.read())
            source = path
        torch.save(read_checkpoint(source), copy := io.BytesIO())
    copy.seek(0)
    return copy


def _load(path: str | PathLike, *_: object, **__: object) -> dict:
    return read_checkpoint(path)
