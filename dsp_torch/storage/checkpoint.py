"""Trained models from Lightning checkpoints, without Lightning."""

from os import PathLike
from typing import Any

import torch

from dsp_torch import presets
from dsp_torch.graph import Graph
from dsp_torch.nn import Rollout
from dsp_torch.storage.archive import read_archive

CHECKPOINT_KEY, CHECKPOINT_VERSION = "dsp_torch_checkpoint", 1


def load_checkpoint(
    path: str | PathLike, graph: Graph, sensors: int | None = None, **options: Any
) -> Rollout:
    """The model that `dsp-torch fit` trained, on any graph, in evaluation mode.

    Args:
        path: The checkpoint.
        graph: The graph to run on.
        sensors: K, if not the number trained with.
        options: Arguments of the preset that replace those trained with. A checkpoint holds weights and
            no code, so a network of your own has to be passed again.
    """
    checkpoint = read_checkpoint(path)
    trained = checkpoint["hyper_parameters"]
    sensors = trained["sensors"] if sensors is None else sensors
    model = presets.build(trained["method"], graph, sensors, **(trained.get("options") or {}) | options)
    weights = {name.removeprefix("rollout."): value for name, value in checkpoint["state_dict"].items()}
    if any(value.dtype == torch.float64 for value in weights.values()):
        model.double()
    try:
        model.load_state_dict(weights)
    except RuntimeError as error:
        raise ValueError(
            f"the weights in {path} do not fit this model; if it was trained with a network of your own, "
            f"pass that to load_checkpoint or use dsp-torch test. {str(error).splitlines()[1].strip()[:200]}"
        ) from None
    return model.eval()


def read_checkpoint(path: str | PathLike) -> dict[str, Any]:
    return read_archive(path, "checkpoint", CHECKPOINT_KEY, CHECKPOINT_VERSION)
