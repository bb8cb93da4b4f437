"""Builds a LightningModule's rollout once its graph is known, and saves and restores it."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, Self

import torch
from lightning import LightningModule
from torch import Tensor

from dsp_torch import presets
from dsp_torch.graph import Graph
from dsp_torch.nn import Result, Rollout
from dsp_torch.storage.blueprint import graph_arguments
from dsp_torch.storage.checkpoint import (
    CHECKPOINT_KEY,
    CHECKPOINT_VERSION,
    GRAPH_KEY,
    OWN_MODULES_KEY,
    saved_in_float64,
    without_initial_values,
)
from dsp_torch.training.checkpoints import checked_copy
from dsp_torch.training.episode import Episode
from dsp_torch.training.precision import at_least_float32


class RolloutHolder(LightningModule):
    """The part of `RolloutModule` that holds the model. A subclass sets the attributes that describe it."""

    rollout: Rollout
    """The model on the first graph."""

    method: str
    sensors: int
    options: dict[str, Any]
    own_parts: dict[str, Any]

    def __init__(self) -> None:
        super().__init__()
        self._saved_graph: dict[str, Any] | None = None
        self._why_unbuilt = "give the module to a Trainer, or pass graph= to load_from_checkpoint"
        self._pending_weights: Mapping[str, Any] = {}

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: Any,
        map_location: Any = None,
        hparams_file: Any = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        graph: Graph | None = None,
        **kwargs: Any,
    ) -> Self:
        """As Lightning's, but the file is checked and read as data only, whatever `weights_only` is.

        The model has the precision that it was saved in, and is built on `graph` or else on the saved one.
        """
        kwargs["_instantiator"] = None  # Lightning also looks for one under older keys of the file.
        file = checked_copy(checkpoint_path)
        module = super().load_from_checkpoint(file, map_location, hparams_file, strict, True, **kwargs)
        if graph is not None:
            module._build_on(graph)
        elif module._saved_graph is not None:
            try:
                module._build_on(Graph(**module._saved_graph))
            except (ValueError, TypeError, RuntimeError) as error:
                # The arguments may be meant for another graph, which a Trainer will bring.
                module._modules.pop("rollout", None)
                module._why_unbuilt = str(error)
        return module

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[CHECKPOINT_KEY] = CHECKPOINT_VERSION
        checkpoint[OWN_MODULES_KEY] = list(self.own_parts)
        checkpoint["hyper_parameters"]["sensors"] = self.rollout.sensors
        checkpoint["hyper_parameters"]["options"] = dict(self.options)
        with suppress(ValueError):  # Node ids that are not plain values must not cost the weights.
            checkpoint[GRAPH_KEY] = graph_arguments(self.rollout.graph)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        trained = checkpoint["hyper_parameters"].get("options") or {}
        changed = [name for name, value in self.options.items() if value != trained.get(name)]
        checkpoint["state_dict"] = without_initial_values(checkpoint["state_dict"], changed)
        self._saved_graph = checkpoint.get(GRAPH_KEY)

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        if hasattr(self, "rollout"):
            return super().load_state_dict(state_dict, strict, assign)
        # `load_from_checkpoint` calls this before `setup` has built the model.
        self._pending_weights = state_dict
        return super().load_state_dict({})

    def forward(self, history: Tensor, field: Tensor, covariates: Tensor | None = None) -> Result:
        if not hasattr(self, "rollout"):
            raise ValueError(f"the model has not been built on a graph: {self._why_unbuilt}")
        return self.rollout(history, field, covariates=covariates)

    def _build_for(self, episode: Episode) -> None:
        """Build on the episode's graph, with the options that describe its variables and covariates."""
        before = dict(self.options)
        if self._has_option("variables") and episode.variables != self.options.get("variables"):
            self.options["variables"] = episode.variables
        if self._has_option("covariates") and episode.covariates is not None:
            self.options.setdefault("covariates", episode.covariates.shape[-1])
        assert episode.graph is not None
        if not (hasattr(self, "rollout") and self.rollout.graph is episode.graph and self.options == before):
            self._build_on(episode.graph)

    def _has_option(self, name: str) -> bool:
        """Whether the preset takes this option. It does not beside the user's own estimator or factory."""
        is_preset = self.method in presets.METHODS and not {"factory", "estimator"} & self.own_parts.keys()
        return is_preset and name in presets.defaults(self.method)

    def _build_on(self, graph: Graph) -> None:
        """Make `rollout` the model on this graph, with the weights that the module has."""
        weights = self.state_dict() or self._pending_weights
        self.rollout = self._build(graph).to(torch.promote_types(self.dtype, torch.float32))  # type: ignore[arg-type]
        if saved_in_float64(self, weights):
            self.double()
        if weights:
            self.load_state_dict(weights)

    def _build(self, graph: Graph, **options: Any) -> Rollout:
        return presets.build(self.method, graph, self.sensors, **self.options | options | self.own_parts)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(at_least_float32(fn), recurse)
