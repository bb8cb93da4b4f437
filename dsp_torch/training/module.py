"""Any rollout as a LightningModule."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.cli import LRSchedulerCallable, OptimizerCallable
from torch import Tensor, nn

from dsp_torch._checks import check_writable, real_number, whole_number
from dsp_torch._memo import Memo
from dsp_torch.nn import Result, Rollout, State
from dsp_torch.storage.checkpoint import (
    OPTIMISER_KEY,
    OPTIMISER_PARTS,
    OWN_PARTS,
)
from dsp_torch.training.blend_validation import BlendValidation, blend_in
from dsp_torch.training.checkpoints import SaveLast, use_checked_loader
from dsp_torch.training.episode import Episode, as_episodes, first_episode
from dsp_torch.training.evaluation import metrics, mse_by_tag, overall, prediction
from dsp_torch.training.histories import cached_start
from dsp_torch.training.holder import RolloutHolder
from dsp_torch.training.losses import chunk_losses
from dsp_torch.training.models import split_options, with_shared_weights
from dsp_torch.training.optimisers import build_optimiser, trainable
from dsp_torch.training.precision import disable_batch_casting, single_precision
from dsp_torch.training.rollout_report import tensorboards
from dsp_torch.training.run_record import RunRecord
from dsp_torch.training.schedule import Schedule
from dsp_torch.training.seeds import Reseed

_CACHE_SIZE = 64
_OWN_CALLBACKS = Schedule, Reseed, SaveLast, RunRecord


class RolloutModule(RolloutHolder):
    """Trains and tests a preset, or a model of your own, on reconstruction error.

    Batches are `Episode`s or PyG data. Each may bring its own graph; the weights are shared among them.
    Only plain values and weights go into a checkpoint, so it loads without unpickling anything.

    Args:
        sensors: How many sensors there are. A `factory` decides that itself.
        method: The name of a preset.
        options: The preset's other arguments, such as hops and learnable. Its `variables` and `covariates`
            are set from the data.
        learning_rate: The learning rate of Adam, or of the AdamW that accompanies Muon.
        truncation: Steps between updates of the weights. Gradients go back no further.
        gradient_clip: The largest norm of a gradient; 0 for no limit.
        tries: How many times each episode is explored, if the scorer has weights to learn.
        scorer_network: Your own network for the tracker's scorer.
        correction_network: Your own network for the tracker's correction.
        scorer: Your own scorer, in place of the preset's.
        estimator: Your own estimator, in place of the preset's.
        dictionary: Your own dictionary, for the paper's method.
        factory: A function from a graph to a `Rollout`, in place of a preset.
        anneal: Whether the learning rates, after a short warm-up, fall to 0 along a cosine. They follow
            whichever of `max_epochs`, `max_steps` and `max_time` is nearest to its end.
        exploration: On windows, the probability that a sensor's move is random and not the scorer's.
        optimizer: A function from the weights to an optimiser, in place of Adam. Muon is given only the
            matrices with at least four rows and columns, and AdamW takes the rest.
        lr_scheduler: A function from the optimiser to a scheduler, in place of `anneal`.
    """

    def __init__(
        self,
        sensors: int | None = None,
        method: str = "tracker",
        options: dict[str, Any] | None = None,
        learning_rate: float = 0.05,
        truncation: int = 20,
        gradient_clip: float = 1.0,
        tries: int = 4,
        scorer_network: nn.Module | None = None,
        correction_network: nn.Module | None = None,
        scorer: nn.Module | None = None,
        estimator: nn.Module | None = None,
        dictionary: nn.Module | None = None,
        factory: Callable[..., Any] | None = None,  # A narrower type makes YAML refuse unannotated functions.
        anneal: bool = False,
        exploration: float = 1.0,
        optimizer: OptimizerCallable | None = None,
        lr_scheduler: LRSchedulerCallable | None = None,
    ) -> None:
        super().__init__()
        parts = factory, estimator, correction_network, dictionary, scorer, scorer_network
        self.save_hyperparameters(ignore=[*OWN_PARTS, *OPTIMISER_PARTS], logger=False)
        self.options, code = split_options(options or {})
        self.hparams.update(split_options(self.hparams)[0] | {"options": self.options})
        self._hparams_initial = dict(self.hparams)
        self.own_parts = {
            name: part for name, part in zip(OWN_PARTS, parts, strict=True) if part is not None
        } | code
        self.sensors = 1 if factory is not None and sensors is None else whole_number("sensors", sensors, 1)
        self.method, self.anneal = method, anneal
        self.learning_rate = real_number("learning_rate", learning_rate, positive=True)
        self.truncation = whole_number("truncation", truncation, 1)
        self.gradient_clip = real_number("gradient_clip", gradient_clip)
        self.tries = whole_number("tries", tries, 2)
        self.exploration = real_number("exploration", exploration)
        if self.exploration > 1:
            raise ValueError(f"exploration is a probability, from 0 to 1, got {exploration}")
        for name, make in zip(OPTIMISER_PARTS, (optimizer, lr_scheduler), strict=True):
            if make is not None and not callable(make):
                raise ValueError(f"{name} must be a class or a function that makes one, got {make!r}")
        self.optimizer, self.lr_scheduler = optimizer, lr_scheduler
        self._saved_optimiser: str | None = None
        self.automatic_optimization = False  # An episode takes several optimiser steps.

    def setup(self, stage: str) -> None:
        if self.trainer.strategy.root_device.type == "mps":
            raise ValueError("Apple's MPS has no float64, which the filters need; choose the accelerator cpu")
        disable_batch_casting(self.trainer.precision_plugin)
        use_checked_loader(self.trainer, True)
        for callback in self.trainer.checkpoint_callbacks if stage == "fit" else ():
            # Lightning ignores a PermissionError when it saves.
            if (folder := getattr(callback, "dirpath", None)) and "://" not in str(folder):
                check_writable(Path(folder), "dirpath or default_root_dir")
        self._models_by_graph: Memo[Rollout] = Memo(_CACHE_SIZE)
        self._starts: Memo[State] = Memo(_CACHE_SIZE)
        self._build_for(first_episode(self.trainer, stage))
        # Added here, since a subclass that overrides `configure_callbacks` must not lose it.
        is_blend = stage == "fit" and blend_in(self.rollout.estimator) is not None
        self._blend_validation = BlendValidation(_CACHE_SIZE) if is_blend else None
        trainer: Any = self.trainer
        self._schedule = Schedule(self.anneal)
        callbacks = [
            each for each in trainer.callbacks if type(each) not in (BlendValidation, *_OWN_CALLBACKS)
        ]
        callbacks.append(RunRecord(stage))
        for board in tensorboards(trainer):  # For `hparams.yaml`, which Lightning writes next.
            board.hparams.update({name: value for name, value in self.hparams.items() if name[0] != "_"})
        if stage == "fit":
            callbacks += [self._schedule, Reseed()]
            if trainer.checkpoint_callback:  # Otherwise SaveLast would pass for it.
                callbacks.append(SaveLast())
        trainer.callbacks = [self._blend_validation, *callbacks] if is_blend else callbacks
        # DDP must not broadcast the graph's buffers, since each process may have a different graph.
        self._ddp_params_and_buffers_to_ignore = dict(self.named_buffers()).keys() - self.state_dict().keys()
        if stage == "fit" and not trainable(self):
            raise ValueError(
                f"{self.method} has nothing to train with these options; set --model.options.learnable true, "
                "or for the tracker --model.options.recurrent_network, correction_network or "
                "scorer_network true"
            )

    def teardown(self, stage: str) -> None:
        use_checked_loader(self.trainer, False)  # The trainer may go on to another kind of model.
        trainer: Any = self.trainer
        trainer.callbacks = [each for each in trainer.callbacks if type(each) not in _OWN_CALLBACKS]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint[OPTIMISER_KEY] = self._optimiser_name()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if self._trainer is not None and self.trainer.state.fn == "fit":
            self._saved_optimiser = checkpoint.get(OPTIMISER_KEY)

    def configure_optimizers(self) -> Any:
        optimiser = build_optimiser(self.optimizer, trainable(self), self.learning_rate)
        return optimiser if self.lr_scheduler is None else ([optimiser], [self.lr_scheduler(optimiser)])

    def on_fit_start(self) -> None:
        saved, self._saved_optimiser = self._saved_optimiser, None
        if saved and saved != self._optimiser_name():
            raise ValueError(
                f"the checkpoint was trained with {saved}, and cannot resume with {self._optimiser_name()}; "
                "give the same optimizer and lr_scheduler again, as the run's config.yaml does"
            )

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if self.gradient_clip:  # The gradients are already unscaled here.
            nn.utils.clip_grad_norm_(trainable(self), self.gradient_clip)

    def training_step(self, batch: Any) -> None:
        episodes = self._episodes(batch)
        errors: list[list[Tensor]] = [[] for _ in episodes]
        updates = max(
            math.ceil(episode.field.shape[episode.time_axis] / self.truncation) for episode in episodes
        )
        # Every process must take as many steps as the one with the longest episode.
        updates = int(
            self.trainer.strategy.reduce(torch.tensor(updates, device=self.device), reduce_op="max")
        )
        if self.trainer.max_steps > 0:  # Lightning checks this limit only between batches.
            updates = min(updates, self.trainer.max_steps - self.global_step)
        settings = self._start, self.truncation, self.tries, self.exploration
        chunks = [chunk_losses(self._model_for(episode), episode, *settings) for episode in episodes]
        with single_precision():
            for update in range(updates):
                losses = []
                for each, own in zip(chunks, errors, strict=True):
                    if (chunk := next(each, None)) is not None:
                        losses.append(chunk[0])
                        own.append(chunk[1])
                self._schedule.batch_share = (update + 0.5) / updates
                self._optimizer_step(sum(losses) / len(episodes))
        runs, mses = sum(len(episode.truth) for episode in episodes), list(map(torch.stack, errors))
        logged = mse_by_tag(mses[0].nanmean(0), episodes[0], "train")
        every = [overall(mse, episode.variables) for mse, episode in zip(mses, episodes, strict=True)]
        for name, value in (logged | {"mse_train": torch.cat(every).nanmean()}).items():
            self.log(name, value, prog_bar=name == "mse_train", batch_size=runs)

    def validation_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> dict[str, Any]:
        return self._evaluate(batch, "val")

    def test_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> dict[str, Any]:
        return self._evaluate(batch, "test")

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Any:
        """The `estimate`, `std` and `positions` of an episode. A batch of PyG graphs gives a list of them."""
        outputs = [prediction(self._replay(episode)) for episode in self._episodes(batch)]
        return outputs[0] if isinstance(batch, Episode) else outputs

    def _evaluate(self, batch: Any, stage: str) -> dict[str, Any]:
        """Logs every episode, and returns the first."""
        outputs = []
        for episode in self._episodes(batch):
            model, result, runs = self._model_for(episode), self._replay(episode), len(episode.truth)
            for name, value in metrics(result, episode, stage).items():
                self.log(name, value, prog_bar=name == f"mse_{stage}", batch_size=runs, sync_dist=True)
            outputs.append(
                prediction(result) | {"truth": episode.truth, "graph": model.graph, "model": model}
            )
        return outputs[0]

    def _replay(self, episode: Episode) -> Result:
        model = self._model_for(episode)
        with single_precision():
            start = self._start(model, episode)
            if self._blend_validation is not None:
                return self._blend_validation.evaluate(model, start, episode)
            return model.replay(start, episode.field, covariates=episode.covariates)

    def _episodes(self, batch: Any) -> list[Episode]:
        episodes, estimator = as_episodes(batch), self.rollout.estimator
        if getattr(estimator, "takes_covariates", False) or all(each.covariates is None for each in episodes):
            return episodes
        warnings.warn(
            f"{type(estimator).__name__} lacks takes_covariates, so changing covariates are left out",
            stacklevel=1,
        )
        return [episode.without_covariates() for episode in episodes]

    def _model_for(self, episode: Episode) -> Rollout:
        graph, variables = episode.graph or self.rollout.graph, episode.variables
        options: dict[str, Any] = {} if variables == self.rollout.variables else {"variables": variables}
        if options and not self._has_option("variables"):
            raise ValueError(
                f"the data has variables={variables}, but {type(self.rollout.estimator).__name__} has "
                f"num_variables={self.rollout.variables}; tracker and adaptive take any number"
            )
        if graph is self.rollout.graph and not options:
            return self.rollout
        model = self._models_by_graph.get((graph, variables)) or self._models_by_graph.put(
            (graph, variables), with_shared_weights(self.rollout, partial(self._build, **options), graph)
        )
        return model.train(self.rollout.training)

    def _start(self, model: Rollout, episode: Episode) -> State:
        return cached_start(model, episode, self._starts, keep=self.trainer.state.fn == "fit")

    def _optimiser_name(self) -> str:
        parts = [*self.trainer.optimizers, *(each.scheduler for each in self.trainer.lr_scheduler_configs)]
        return " and ".join(type(part).__name__ for part in parts)

    def _optimizer_step(self, loss: Tensor | float) -> None:
        optimiser: Any = self.optimizers()
        optimiser.zero_grad()
        # DDP waits for a gradient for every weight, and some act only at an episode's start.
        # Each is multiplied by 0 separately, or the gradients of scalar weights would share memory.
        self.manual_backward(loss + torch.stack([(0 * weight).sum() for weight in trainable(self)]).sum())
        optimiser.step()
        self._schedule.after_update(self.trainer)
