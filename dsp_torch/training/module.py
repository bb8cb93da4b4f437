"""A preset as a LightningModule."""

import inspect
from typing import Any

from lightning import LightningModule
from torch import Tensor

from dsp_torch import presets
from dsp_torch.graph import Graph
from dsp_torch.nn import Result, Rollout
from dsp_torch.training.datamodule import Episode
from dsp_torch.training.metrics import masked_mse


class RolloutModule(LightningModule):
    """Builds a preset on the data module's graph and measures its reconstruction error.

    The arguments are plain values, so that a checkpoint loads without unpickling anything.

    Args:
        sensors: How many sensors there are.
        method: The name of a preset.
        options: The preset's other arguments, such as hops and window.
    """

    rollout: Rollout

    def __init__(self, sensors: int, method: str = "paper", options: dict[str, Any] | None = None) -> None:
        super().__init__()
        self.save_hyperparameters(logger=False)
        self.sensors, self.method, self.options = sensors, method, dict(options or {})

    def setup(self, stage: str) -> None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if data is None:
            raise ValueError("RolloutModule takes its graph from a data module; pass one as datamodule=")
        if not hasattr(self, "rollout") or self.rollout.graph is not data.graph:
            self.rollout = self._build(data.graph)

    def forward(self, history: Tensor, field: Tensor) -> Result:
        return self.rollout(history, field)

    def validation_step(self, batch: Episode) -> dict[str, Tensor]:
        return self._evaluate(batch, "val")

    def test_step(self, batch: Episode) -> dict[str, Tensor]:
        return self._evaluate(batch, "test")

    def _evaluate(self, episode: Episode, stage: str) -> dict[str, Tensor]:
        result = self(episode.history, episode.field)
        mse = masked_mse(result.estimate, episode.truth)
        self.log(f"mse_{stage}", mse, batch_size=len(episode.truth))
        return {"estimate": result.estimate, "positions": result.positions}

    def _build(self, graph: Graph) -> Rollout:
        if self.method in presets.METHODS:
            _graph, _sensors, *known = inspect.signature(presets.METHODS[self.method]).parameters
            for option in self.options:
                if option not in known:
                    raise ValueError(f"{self.method} has no option {option!r}; it has {', '.join(known)}")
        return presets.build(self.method, graph, self.sensors, **self.options)
