"""A model and its state in one file, for live use."""

from os import PathLike
from typing import Any

import torch

from dsp_torch._tree import map_tensors
from dsp_torch.graph import Graph
from dsp_torch.nn import ChebFilter, Rollout, State
from dsp_torch.storage.archive import read_archive
from dsp_torch.storage.atomic import replacing
from dsp_torch.storage.blueprint import UnknownClass, build, describe, graph_arguments
from dsp_torch.storage.migrations import migrated

_KEY, _VERSION = "dsp_torch_state", 3


def save(path: str | PathLike, model: Rollout, state: State) -> None:
    """Write the graph, the model and the state. If that fails, an earlier file at `path` stays whole."""
    contents = {
        _KEY: _VERSION,
        "graph": graph_arguments(model.graph),
        "model": describe(model, model.graph),
        "dtype": model.dtype,
        "weights": _weights(model),
        "state": describe(state, model.graph),
    }
    with replacing(path) as file:
        torch.save(contents, file)


def load(
    path: str | PathLike, model: Rollout | None = None, device: str | torch.device = "cpu", **parts: Any
) -> tuple[Rollout, State]:
    """Read what `save` wrote.

    Args:
        path: The state file.
        model: Needed if the saved model had parts of your own, since the file holds no code: build the
            model again and pass it, and it gets the saved weights.
        device: Where to put the model and the state.
        parts: In place of `model`, only your own parts, or a `factory`, as for `load_checkpoint`.
    """
    contents = read_archive(path, "state file", _KEY, _VERSION)
    try:
        graph = Graph(**contents["graph"])
        if model is None:
            own = parts["factory"](graph).modules() if "factory" in parts else parts.values()
            model = build(contents["model"], graph, list(own)).eval()
        elif model.graph.node_id.tolist() != graph.node_id.tolist():
            raise ValueError(f"{path} was saved on {graph}, whose nodes are not those of the model given")
        state = build(migrated(contents["state"], contents[_KEY]), graph)
        model.to(device, contents["dtype"]).load_state_dict(contents["weights"])
    except UnknownClass as error:
        raise ValueError(
            f"{path} uses your own {error}; build the model and call load(path, model), or give --recipe"
        ) from None
    except (KeyError, TypeError, RuntimeError) as error:
        raise ValueError(f"{path} cannot be restored: {error}") from error
    return model, map_tensors(lambda tensor: tensor.to(device), state)


def _weights(model: Rollout) -> dict[str, Any]:
    """The file holds no function, so a filter whose response is one is saved as it now stands."""
    weights = dict(model.state_dict())
    if isinstance(model.sensing, ChebFilter):
        for k, value in enumerate(model.sensing.coefficients.detach()):
            weights[f"sensing.conv.lins.{k}.weight"] = value.reshape(1, 1).clone()
    return weights
