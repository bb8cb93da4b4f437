"""Any rollout as a LightningModule."""

import math
from collections.abc import Callable, Iterator, Mapping
from itertools import zip_longest
from pathlib import Path
from typing import Any, Self

import torch
from lightning import LightningModule
from torch import Tensor, nn

from dsp_torch import presets
from dsp_torch._checks import check_writable, real_number, whole_number
from dsp_torch._memo import Memo, fingerprint
from dsp_torch._tree import map_tensors
from dsp_torch.graph import Graph
from dsp_torch.nn import Result, Rollout, State, masked_mse, rollout_loss, std_loss
from dsp_torch.storage.checkpoint import (
    CHECKPOINT_KEY,
    CHECKPOINT_VERSION,
    OWN_MODULES_KEY,
    OWN_PARTS,
    without_initial_values,
)
from dsp_torch.training.blend_validation import BlendValidation
from dsp_torch.training.checkpoints import checked_copy, use_checked_loader
from dsp_torch.training.episode import Episode, as_episodes
from dsp_torch.training.models import split_options, with_shared_weights
from dsp_torch.training.precision import at_least_float32, disable_batch_casting, single_precision
from dsp_torch.training.windows import start_windows, with_random_moves

_STD_WEIGHT, _CACHE_SIZE = 0.1, 64


class RolloutModule(LightningModule):
    """Trains and tests a preset, or a model of your own, on reconstruction error.

    Batches are `Episode`s or PyG data. Each may bring its own graph; the weights are shared among them.
    Only plain values and weights go into a checkpoint, so it loads without unpickling anything.

    Args:
        sensors: How many sensors there are. A `factory` decides that itself.
        method: The name of a preset.
        options: The preset's other arguments, such as hops and learnable.
        learning_rate: The learning rate of Adam.
        truncation: Steps between updates of the weights. Gradients go back no further.
        gradient_clip: The largest norm of a gradient; 0 for no limit.
        tries: How many times each episode is explored, if the scorer has weights to learn.
        scorer_network: Your own network for the tracker's scorer.
        correction_network: Your own network for the tracker's correction.
        scorer: Your own scorer, in place of the preset's.
        estimator: Your own estimator, in place of the preset's.
        dictionary: Your own dictionary, for the paper's method.
        factory: A function from a graph to a `Rollout`, in place of a preset.
        anneal: Whether the learning rate falls to 0 over the epochs, along a cosine.
    """

    rollout: Rollout
    """The model on the first graph."""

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
    ) -> None:
        super().__init__()
        parts = factory, estimator, correction_network, dictionary, scorer, scorer_network
        self.save_hyperparameters(ignore=list(OWN_PARTS), logger=False)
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
        self._pending_weights: Mapping[str, Any] = {}
        self.automatic_optimization = False  # An episode takes several optimiser steps.

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: Any,
        map_location: Any = None,
        hparams_file: Any = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **kwargs: Any,
    ) -> Self:
        """As Lightning's, but the file is checked and read as data only, whatever `weights_only` is."""
        kwargs["_instantiator"] = None  # Lightning also looks for one under older keys of the file.
        file = checked_copy(checkpoint_path)
        return super().load_from_checkpoint(file, map_location, hparams_file, strict, True, **kwargs)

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
        graph = self._first_graph(stage)
        if not hasattr(self, "rollout") or self.rollout.graph is not graph:
            weights = self.state_dict() or self._pending_weights
            self.rollout = self._build(graph).to(torch.promote_types(self.dtype, torch.float32))  # type: ignore[arg-type]
            if weights:
                self.load_state_dict(weights)
        # Added here, since a subclass that overrides `configure_callbacks` must not lose it.
        is_blend = stage == "fit" and hasattr(self.rollout.estimator, "network_estimates")
        self._blend_validation = BlendValidation(_CACHE_SIZE) if is_blend else None
        trainer: Any = self.trainer
        callbacks = [each for each in trainer.callbacks if not isinstance(each, BlendValidation)]
        trainer.callbacks = [self._blend_validation, *callbacks] if is_blend else callbacks
        # DDP must not broadcast the graph's buffers, since each process may have a different graph.
        self._ddp_params_and_buffers_to_ignore = dict(self.named_buffers()).keys() - self.state_dict().keys()
        if stage == "fit" and not _trainable(self):
            raise ValueError(
                f"{self.method} has nothing to train with these options; set --model.options.learnable true, "
                "or for the tracker --model.options.recurrent_network, correction_network or "
                "scorer_network true"
            )

    def teardown(self, stage: str) -> None:
        use_checked_loader(self.trainer, False)  # The trainer may go on to another kind of model.

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        if hasattr(self, "rollout"):
            return super().load_state_dict(state_dict, strict, assign)
        # `load_from_checkpoint` calls this before `setup` has built the model.
        self._pending_weights = state_dict
        return super().load_state_dict({})

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[CHECKPOINT_KEY] = CHECKPOINT_VERSION
        checkpoint[OWN_MODULES_KEY] = list(self.own_parts)
        checkpoint["hyper_parameters"]["sensors"] = self.rollout.sensors

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        trained = checkpoint["hyper_parameters"].get("options") or {}
        changed = [name for name, value in self.options.items() if value != trained.get(name)]
        checkpoint["state_dict"] = without_initial_values(checkpoint["state_dict"], changed)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(_trainable(self), self.learning_rate)

    def on_train_epoch_start(self) -> None:
        if self.anneal and (epochs := self.trainer.max_epochs or 0) > 0:
            rate = self.learning_rate * (1 + math.cos(math.pi * self.current_epoch / epochs)) / 2
            self.trainer.optimizers[0].param_groups[0]["lr"] = rate

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if self.gradient_clip:  # The gradients are already unscaled here.
            nn.utils.clip_grad_norm_(_trainable(self), self.gradient_clip)

    def forward(self, history: Tensor, field: Tensor) -> Result:
        return self.rollout(history, field)

    def training_step(self, batch: Any) -> None:
        episodes, errors = as_episodes(batch), []
        updates = max(math.ceil(episode.field.shape[-2] / self.truncation) for episode in episodes)
        # Every process must take as many steps as the one with the longest episode.
        updates = int(
            self.trainer.strategy.reduce(torch.tensor(updates, device=self.device), reduce_op="max")
        )
        with single_precision():
            for _, *chunks in zip_longest(range(updates), *map(self._losses, episodes)):
                losses: list[Any] = [chunk for chunk in chunks if chunk is not None]
                self._optimizer_step(sum(loss for loss, _ in losses) / len(episodes))
                errors += [mse for _, mse in losses]
        runs = sum(len(episode.truth) for episode in episodes)
        self.log("mse_train", torch.stack(errors).nanmean(), prog_bar=True, batch_size=runs)

    def validation_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> dict[str, Any]:
        return self._evaluate(batch, "val")

    def test_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> dict[str, Any]:
        return self._evaluate(batch, "test")

    def _losses(self, episode: Episode) -> Iterator[tuple[Tensor, Tensor]]:
        """The loss and the MSE of each chunk of `truncation` steps."""
        model, field, explore, unit = self._model_on(episode.graph), episode.field, False, None
        if episode.first_step is not None:
            model, unit = with_random_moves(model), _variance(episode)
            state = start_windows(model, self._start(model, episode), episode.first_step)
        elif hasattr(model.estimator, "trained_part"):
            raise ValueError("a recurrent_network trains on random windows; set --data.windows")
        elif explore := bool(_trainable(model.scorer)):
            state = self._start(model, episode).repeat(self.tries)
            field = field.expand(self.tries, *field.shape)
        else:
            state = self._start(model, episode)
        for steps, truth in zip(*(x.split(self.truncation, -2) for x in (field, episode.truth)), strict=True):
            result = model.replay(state, steps, explore=explore)
            state, loss = result.state.detach(), rollout_loss(result, truth)
            mse = loss.detach()
            if mse > 0:
                # A relative error makes clipping independent of units, and no single chunk dominates.
                yield loss / (unit or mse) + _STD_WEIGHT * std_loss(result, truth), mse
            else:
                yield 0 * mse.nan_to_num(), mse

    def _evaluate(self, batch: Any, stage: str) -> dict[str, Any]:
        """Logs every episode, and returns the first."""
        outputs = []
        for episode in as_episodes(batch):
            model = self._model_on(episode.graph)
            with single_precision():
                start = self._start(model, episode)
                if self._blend_validation is not None:
                    result = self._blend_validation.evaluate(model, start, episode)
                else:
                    result = model.replay(start, episode.field)
            mse, runs = masked_mse(result.estimate, episode.truth), len(episode.truth)
            self.log(f"mse_{stage}", mse, prog_bar=True, batch_size=runs, sync_dist=True)
            self.log(f"relative_mse_{stage}", mse / _variance(episode), batch_size=runs, sync_dist=True)
            outputs.append(
                {
                    "estimate": result.estimate,
                    "positions": result.positions,
                    "truth": episode.truth,
                    "graph": model.graph,
                }
            )
        return outputs[0]

    def _build(self, graph: Graph) -> Rollout:
        return presets.build(self.method, graph, self.sensors, **self.options | self.own_parts)

    def _model_on(self, graph: Graph | None) -> Rollout:
        if graph is None or graph is self.rollout.graph:
            return self.rollout
        model = self._models_by_graph.get(graph) or self._models_by_graph.put(
            graph, with_shared_weights(self.rollout, self._build, graph)
        )
        return model.train(self.rollout.training)

    def _first_graph(self, stage: str) -> Graph:
        if (graph := getattr(self.trainer.datamodule, "graph", None)) is not None:  # type: ignore[attr-defined]
            return graph
        # Lightning makes the optimiser before it opens the loaders, and has no public way to them yet.
        trainer = self.trainer
        loop: Any = {"fit": trainer.fit_loop, "test": trainer.test_loop}.get(stage, trainer.validate_loop)
        loader = loop._data_source.dataloader()
        graph = as_episodes(next(iter(loader[0] if isinstance(loader, list) else loader)))[0].graph
        if graph is None:
            raise ValueError("RolloutModule takes its graph from the episodes, or from a data module's graph")
        return graph

    def _start(self, model: Rollout, episode: Episode) -> State:
        """Calibration is slow, so an initial state that depends on no weight is cached for the next epoch."""
        key = model.graph, type(model.estimator), fingerprint(episode.history)
        if (state := self._starts.get(key)) is not None:
            return state
        with torch.inference_mode(False), torch.enable_grad():
            state = model.start(episode.history.clone())
        learned: list[bool] = []
        map_tensors(lambda x: learned.append(x.requires_grad), state)
        return state if any(learned) or self.trainer.state.fn != "fit" else self._starts.put(key, state)

    def _optimizer_step(self, loss: Tensor | float) -> None:
        optimiser: Any = self.optimizers()
        optimiser.zero_grad()
        # DDP waits for a gradient for every weight, and some act only at an episode's start.
        # Each is multiplied by 0 separately, or the gradients of scalar weights would share memory.
        self.manual_backward(loss + torch.stack([(0 * weight).sum() for weight in _trainable(self)]).sum())
        optimiser.step()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(at_least_float32(fn), recurse)


def _variance(episode: Episode) -> float:
    """The variance of the history around each node's mean."""
    history = episode.history.double()
    return float((history - history.nanmean(-2, keepdim=True)).square().nanmean()) or 1.0


def _trainable(module: nn.Module) -> list[nn.Parameter]:
    return [weight for weight in module.parameters() if weight.requires_grad]
