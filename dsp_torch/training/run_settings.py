"""What a fit or a test ran with: its data's label, and its settings."""

import os
from contextlib import suppress
from typing import Any

import torch
from lightning import Trainer

from dsp_torch import presets
from dsp_torch.report.figures import model_label
from dsp_torch.report.tensorboard import data_label
from dsp_torch.training.datamodule import FieldDataModule
from dsp_torch.training.episode import as_episodes
from dsp_torch.training.holder import RolloutHolder

_OWN_DATA = "own-data"


def label_of_data(trainer: Trainer, module: RolloutHolder, stage: str, loader: Any) -> str:
    """Loaders of the user's own are known by their first episode, or failing that by their graph."""
    if (data := _field_data(trainer)) is not None:
        return data_label(data.field.name, *data.true_values(stage))
    loader = loader[0] if isinstance(loader, list) else loader
    with suppress(AttributeError, LookupError, NotImplementedError, TypeError, ValueError):
        with torch.random.fork_rng([]):  # A fit must draw the same numbers with a logger as without one.
            first = as_episodes(loader.dataset[0])[0]
        return data_label(_OWN_DATA, first.truth.float())
    return data_label(_OWN_DATA, module.rollout.graph.adjacency.indices)


def run_settings(trainer: Trainer, module: RolloutHolder, stage: str) -> dict[str, Any]:
    """The settings, under the names of the HParams tab's columns."""
    is_preset = "factory" not in module.own_parts
    options = dict(module.options)
    settings = {
        "command": stage,
        "method": model_label(module.method, module.own_parts),
        "sensors": module.rollout.sensors,
        "hops": options.pop("hops", presets.defaults(module.method).get("hops") if is_preset else None),
        "nodes": module.rollout.graph.num_nodes,
        "options": options | {name: type(part).__name__ for name, part in module.own_parts.items()},
        "checkpoint": trainer.ckpt_path and str(trainer.ckpt_path),
    }
    if stage == "fit":
        settings |= {name: module.hparams.get(name) for name in ("learning_rate", "truncation")}
    if (data := _field_data(trainer)) is not None:
        start, stop = data.period_of(stage)
        settings |= {"history": start, "steps": stop - start, "add_noise": data.add_noise, "seed": data.seed}
    # `seed_everything` seeds the weights, and may differ from the seed of the data.
    if seed := int(os.environ.get("PL_GLOBAL_SEED", 0)):
        settings |= {"seed": seed, "data_seed": settings.get("seed")}
    return {"seed": 0 if "PL_GLOBAL_SEED" in os.environ else None} | settings


def _field_data(trainer: Trainer) -> FieldDataModule | None:
    """A subclass that loads the data itself counts as loaders of the user's own."""
    data = trainer.datamodule  # type: ignore[attr-defined]
    return data if isinstance(data, FieldDataModule) and hasattr(data, "_distinct") else None
