"""Trains a recipe's model on a task, without its test period."""

import copy
import logging
import shutil
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jsonargparse import ArgumentParser
from lightning import Callback, Trainer
from lightning.pytorch.loggers import CSVLogger

from dsp_torch import presets
from dsp_torch.benchmark.catalogue import in_precision_of, task_options
from dsp_torch.benchmark.tasks import CALIBRATION_STEPS, Task
from dsp_torch.data import Field
from dsp_torch.nn import Rollout
from dsp_torch.storage.checkpoint import OPTIMISER_PARTS, OWN_PARTS, read_checkpoint
from dsp_torch.training import FieldDataModule, RolloutModule

_BATCHING = ("windows", "batch_size", "episode_steps", "episode_stride")
_EPOCHS, _HISTORY, _TRAIN_STEPS = 25, 20, 100  # For a recipe that gives none.


class TaskDataModule(FieldDataModule):
    """A task's noisy snapshots before its test period, batched as a recipe's `data` section says."""

    def __init__(self, task: Task, section: dict[str, Any]) -> None:
        first, train_steps, end = 0, 0, task.validation_start
        if not section.get("windows"):
            least_history = min(section.get("history") or _HISTORY, (end + 1) // 2)
            train_steps = min(section.get("train_steps") or _TRAIN_STEPS, end - least_history)
            first = max(end - train_steps - CALIBRATION_STEPS, 0)
        batching = {name: section[name] for name in _BATCHING if section.get(name) is not None}
        super().__init__(task.name, end - train_steps - first, train_steps, task.test_start - end, **batching)
        self._known = Field(task.x[first : task.test_start], task.graph, name=task.name)

    def _load(self) -> tuple[Field, np.ndarray]:
        return self._known, np.array(self._known.x, dtype=float)[None]


class _ValidateAtLimit(Callback):
    """Lightning validates within an epoch when it is asked to stop, but not when it reaches `max_steps`."""

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        trainer.should_stop |= 0 <= trainer.max_steps <= trainer.global_step


def train(
    recipe: dict[str, Any], task: Task, limits: dict[str, int], folder: Path, progress: bool
) -> tuple[Rollout, dict[str, Any]]:
    """The model at its best checkpoint, and how long it trained. One without weights is only built."""
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)  # So that a class_path finds the user's own module, as in `fit`.
    with _quiet(), torch.enable_grad():
        module = _instance(RolloutModule, _model_section(recipe, task))
        model = presets.build(module.method, task.graph, task.sensors, **module.options | module.own_parts)
        if not any(weight.requires_grad for weight in model.parameters()):
            return in_precision_of(task, model), {}
        shutil.rmtree(folder, ignore_errors=True)  # What a stopped run left.
        section = _trainer_section(recipe, limits) | {"enable_progress_bar": progress}
        trainer = _instance(Trainer, section | {"default_root_dir": str(folder)})
        trainer.logger = CSVLogger(folder, name="", version="")
        trainer.callbacks.append(_ValidateAtLimit())
        trainer.fit(module, datamodule=TaskDataModule(task, recipe.get("data") or {}))
    if best := getattr(trainer.checkpoint_callback, "best_model_path", None):
        module.load_state_dict(read_checkpoint(best)["state_dict"])
    return module.rollout, {"updates": trainer.global_step}


def _model_section(recipe: dict[str, Any], task: Task) -> dict[str, Any]:
    section = recipe["model"] | {name: recipe[name] for name in OPTIMISER_PARTS if recipe.get(name)}
    parts = {name: section[name] for name in OWN_PARTS if section.get(name) is not None}
    if (method := section.get("method", "tracker")) not in presets.METHODS:
        raise ValueError(f"method must be one of {', '.join(presets.METHODS)}, got {method!r}")
    options = task_options(method, task, (section.get("options") or {}) | parts)
    return section | {"sensors": task.sensors, "options": {k: options[k] for k in options if k not in parts}}


def _trainer_section(recipe: dict[str, Any], limits: dict[str, int]) -> dict[str, Any]:
    section = copy.deepcopy(recipe.get("trainer") or {}) | limits
    if (section.get("max_epochs") or -1) < 0 and (section.get("max_steps") or -1) < 0:
        section["max_epochs"] = _EPOCHS
    callbacks = section.get("callbacks") or []
    for callback in callbacks if isinstance(callbacks, list) else [callbacks]:
        if isinstance(callback, dict):
            (callback.get("init_args") or {}).pop("dirpath", None)  # Runs must not share a folder.
    defaults = {"accelerator": "cpu", "log_every_n_steps": 1, "num_sanity_val_steps": 0}
    # A limit on time would make the result depend on the machine's load.
    forced = {"max_time": None, "devices": 1, "logger": False, "enable_model_summary": False}
    return defaults | section | forced


def _instance(kind: type, section: dict[str, Any]) -> Any:
    parser = ArgumentParser(exit_on_error=False)
    parser.add_class_arguments(kind, "recipe")
    config = parser.parse_object({"recipe": copy.deepcopy(section)})
    # The method was renamed in jsonargparse 4.49.
    return (getattr(parser, "instantiate", None) or parser.instantiate_classes)(config).recipe


@contextmanager
def _quiet() -> Iterator[None]:
    """Lightning's banners would bury the benchmark's progress."""
    before = logging.root.manager.disable
    logging.disable(max(before, logging.INFO))
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(does not have many workers|LeafSpec)")
            yield
    except SystemExit as stop:  # Lightning turns Ctrl-C into an exit.
        raise KeyboardInterrupt from stop
    finally:
        logging.disable(before)
