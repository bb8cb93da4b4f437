"""A preset as a LightningModule."""

from collections.abc import Mapping
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn

from dsp_torch import presets
from dsp_torch._checks import real_number, whole_number
from dsp_torch._tree import map_tensors
from dsp_torch.nn import Result, Rollout, State, masked_mse, rollout_loss
from dsp_torch.storage.checkpoint import CHECKPOINT_KEY, CHECKPOINT_VERSION, OWN_MODULES_KEY
from dsp_torch.training.datamodule import Episode


class RolloutModule(LightningModule):
    """Builds a preset on the data module's graph, and trains and tests it on reconstruction error.

    Only plain values and weights go into a checkpoint, so it loads without unpickling anything.

    Args:
        sensors: How many sensors there are.
        method: The name of a preset.
        options: The preset's other arguments, such as hops and learnable.
        learning_rate: Adam's.
        truncation: Steps between updates of the weights. Gradients go back no further.
        gradient_clip: The largest norm of a gradient; 0 for no limit.
        tries: How many times each episode is explored, if the scorer has weights to learn.
        scorer_network: Your own network for the tracker's scorer.
        correction_network: Your own network for the tracker's correction.
        scorer: Your own scorer for the tracker, in place of the built-in one.
    """

    rollout: Rollout

    def __init__(
        self,
        sensors: int,
        method: str = "tracker",
        options: dict[str, Any] | None = None,
        learning_rate: float = 0.05,
        truncation: int = 20,
        gradient_clip: float = 1.0,
        tries: int = 4,
        scorer_network: nn.Module | None = None,
        correction_network: nn.Module | None = None,
        scorer: nn.Module | None = None,
    ) -> None:
        super().__init__()
        own = {"scorer_network": scorer_network, "correction_network": correction_network, "scorer": scorer}
        self.save_hyperparameters(ignore=list(own), logger=False)
        self.sensors, self.method, self.options = sensors, method, dict(options or {})
        self.learning_rate = real_number("learning_rate", learning_rate, positive=True)
        self.truncation = whole_number("truncation", truncation, 1)
        self.gradient_clip = real_number("gradient_clip", gradient_clip)
        self.tries = whole_number("tries", tries, 2)
        self._own_modules = {name: module for name, module in own.items() if module is not None}
        self._early_weights: Mapping[str, Any] = {}
        self._starts: dict[str, State] = {}
        self.automatic_optimization = False  # An episode takes several optimiser steps.

    def setup(self, stage: str) -> None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if data is None:
            raise ValueError("RolloutModule takes its graph from a data module; pass one as datamodule=")
        self._starts = {}
        if not hasattr(self, "rollout") or self.rollout.graph is not data.graph:
            weights = self.state_dict() or self._early_weights
            rollout = presets.build(self.method, data.graph, self.sensors, **self.options | self._own_modules)
            self.rollout = rollout.to(self.dtype)
            if weights:
                self.load_state_dict(weights)
        if stage == "fit" and not _trainable(self):
            raise ValueError(
                f"{self.method} has nothing to train with these options; "
                "set --model.options.learnable true (paper), or --model.options.correction_network true "
                "or --model.options.scorer_network true (tracker)"
            )

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        if hasattr(self, "rollout"):
            return super().load_state_dict(state_dict, strict, assign)
        # `load_from_checkpoint` comes before there is a graph to build on.
        self._early_weights = state_dict
        return super().load_state_dict({})

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[CHECKPOINT_KEY] = CHECKPOINT_VERSION
        checkpoint[OWN_MODULES_KEY] = list(self._own_modules)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(_trainable(self), self.learning_rate)

    def forward(self, history: Tensor, field: Tensor) -> Result:
        return self.rollout(history, field)

    def training_step(self, batch: Episode) -> None:
        state, field, explore = self._start(batch), batch.field, bool(_trainable(self.rollout.scorer))
        if explore:
            state, field = state.repeat(self.tries), field.expand(self.tries, *field.shape)
        errors = []
        for steps, truth in zip(*(x.split(self.truncation, -2) for x in (field, batch.truth)), strict=True):
            result = self.rollout.replay(state, steps, explore=explore)
            loss = rollout_loss(result, truth)
            # Relative error makes the clipping free of units, and keeps one bad stretch from ruling.
            self._descend(loss / loss.detach() if loss > 0 else loss.new_zeros(()))
            state = result.state.detach()
            errors.append(loss.detach())
        self.log("mse_train", torch.stack(errors).nanmean(), prog_bar=True, batch_size=len(batch.truth))

    def validation_step(self, batch: Episode) -> dict[str, Tensor]:
        return self._evaluate(batch, "val")

    def test_step(self, batch: Episode) -> dict[str, Tensor]:
        return self._evaluate(batch, "test")

    def _evaluate(self, episode: Episode, stage: str) -> dict[str, Tensor]:
        result = self.rollout.replay(self._start(episode), episode.field)
        mse = masked_mse(result.estimate, episode.truth)
        self.log(f"mse_{stage}", mse, prog_bar=True, batch_size=len(episode.truth), sync_dist=True)
        return {"estimate": result.estimate, "positions": result.positions}

    def _start(self, episode: Episode) -> State:
        """Calibration is slow, so a start that no weight affects is kept for the next epoch."""
        if episode.name in self._starts:
            return self._starts[episode.name]
        with torch.inference_mode(False), torch.enable_grad():
            state = self.rollout.start(episode.history.clone())
        learned: list[bool] = []
        map_tensors(lambda x: learned.append(x.requires_grad), state)
        if self.trainer.state.fn == "fit" and not any(learned):
            self._starts[episode.name] = state
        return state

    def _descend(self, loss: Tensor) -> None:
        optimiser: Any = self.optimizers()
        optimiser.zero_grad()
        # DDP waits for a gradient for every weight, and some act only at an episode's start.
        self.manual_backward(loss + 0 * sum(weight.sum() for weight in _trainable(self)))
        self.clip_gradients(optimiser, self.gradient_clip, "norm")
        optimiser.step()


def _trainable(module: nn.Module) -> list[nn.Parameter]:
    return [weight for weight in module.parameters() if weight.requires_grad]
