"""Trained models from Lightning checkpoints, without Lightning."""

import re
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import torch

from dsp_torch import presets
from dsp_torch.graph import Graph
from dsp_torch.nn import Rollout
from dsp_torch.nn.dictionaries.hyperparameters import INITIAL_PREFIX
from dsp_torch.storage.archive import read_archive

CHECKPOINT_KEY, CHECKPOINT_VERSION = "dsp_torch_checkpoint", 1
OWN_MODULES_KEY = "dsp_torch_own_modules"
OWN_PARTS = ("factory", "estimator", "correction_network", "dictionary", "scorer", "scorer_network")
GRAPH_KEY = "dsp_torch_graph"
OPTIMISER_KEY, OPTIMISER_PARTS = "dsp_torch_optimiser", ("optimizer", "lr_scheduler")
_URL = re.compile(r"[\w+.-]{2,}://|https?:/", re.IGNORECASE)  # A Path keeps only one of the slashes.
# Lightning's parser imports a class_path even from YAML within a string, where an escape could disguise it.
_CODE = re.compile(r"class_path|'factory'|\\")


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
    if missing := [name for name in checkpoint.get(OWN_MODULES_KEY, ()) if name not in options]:
        article = "an" if missing[0] == "estimator" else "a"
        raise ValueError(
            f"{path} was trained with {article} {missing[0]} of your own, and a checkpoint holds no code; "
            f"pass {missing[0]}= to dsp.load_checkpoint, or give the run's config.yaml as --recipe"
        )
    trained = checkpoint["hyper_parameters"]
    sensors = trained["sensors"] if sensors is None else sensors
    model = presets.build(trained["method"], graph, sensors, **(trained.get("options") or {}) | options)
    weights = {name.removeprefix("rollout."): value for name, value in checkpoint["state_dict"].items()}
    weights = without_initial_values(weights, options)
    if saved_in_float64(model, weights):
        model.double()
    try:
        model.load_state_dict(weights)
    except RuntimeError as error:
        cause = str(error).splitlines()[1].strip()[:200]
        raise ValueError(f"the weights in {path} do not fit this model: {cause}") from None
    return model.eval()


def read_checkpoint(path: str | PathLike) -> dict[str, Any]:
    """The contents of a sound local file, without any setting that names code. Every loader calls this."""
    if _URL.match(str(path)):
        raise ValueError(f"{path} is a URL; download the checkpoint, and give the path of the file")
    if not Path(path).is_file():
        raise ValueError(
            f"{path}: no such checkpoint; dsp-torch fit prints the path of the one that it saves"
        )
    checkpoint = read_archive(path, "checkpoint", CHECKPOINT_KEY, CHECKPOINT_VERSION)
    settings, weights = checkpoint.get("hyper_parameters"), checkpoint.get("state_dict")
    options = (settings.get("options") or {}) if isinstance(settings, dict) else None
    if not isinstance(settings, dict) or not isinstance(weights, dict) or not isinstance(options, dict):
        raise ValueError(f"{path} is damaged, or is not a dsp_torch checkpoint")
    if _CODE.search(repr(options)):
        raise ValueError(f"{path} names code in its options, and a checkpoint may hold only data")
    for name in ("_instantiator", "_class_path", *OWN_PARTS, *OPTIMISER_PARTS):
        settings.pop(name, None)
    return checkpoint


def saved_in_float64(model: torch.nn.Module, weights: Mapping[str, Any]) -> bool:
    """Only parameters and buffers tell, since the initial values are float64 in a model of any precision."""
    tensors = dict(model.named_parameters()) | dict(model.named_buffers())
    return any(value.dtype == torch.float64 for name, value in weights.items() if name in tensors)


def without_initial_values(weights: dict[str, Any], options: Iterable[str]) -> dict[str, Any]:
    """Drop the saved initial values that these options, such as gamma, replace. Trained factors stay."""
    replaced = tuple(f".{INITIAL_PREFIX}{name}" for name in {"gamma", "eta", "mu"}.intersection(options))
    return {name: value for name, value in weights.items() if not name.endswith(replaced)}
