"""Shares a model's weights between graphs, and finds the options that a checkpoint can store."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import nn

from dsp_torch.graph import Graph
from dsp_torch.nn import Rollout


def with_shared_weights(model: Rollout, build: Callable[[Graph], Rollout], graph: Graph) -> Rollout:
    """The model on another graph. The two share their parameters and persistent buffers."""
    with torch.inference_mode(False):
        other = build(graph).to(model.placement.allowed.device, model.dtype)
    weights, other_weights = (each.state_dict(keep_vars=True) for each in (model, other))
    tensors: dict[str, Any] = dict(other.named_parameters(remove_duplicate=False))
    tensors.update(other.named_buffers(remove_duplicate=False))
    for name in weights.keys() | other_weights.keys():
        if (
            name not in weights
            or name not in other_weights
            or weights[name].shape != other_weights[name].shape
        ):
            raise ValueError(
                f"the weight {name} depends on the graph, so it cannot also serve {graph}; "
                "graphs that share a model need the same covariates and edge features"
            )
        if name in tensors:
            owner, _, attribute = name.rpartition(".")
            setattr(other.get_submodule(owner), attribute, weights[name])
    # The rest, such as a dictionary's initial γ, cannot be shared and is copied.
    if rest := {name: value for name, value in weights.items() if name not in tensors}:
        other.load_state_dict(rest, strict=False)
    return other


def split_options(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options that a checkpoint can hold, as plain values, and those that are code."""
    plain, code = {}, {}
    for name, value in options.items():
        try:
            plain[name] = _plain(value)
        except TypeError:
            code[name] = value
    return plain, code


def _plain(value: Any) -> Any:
    if isinstance(value, nn.Module):
        raise TypeError
    if hasattr(value, "tolist"):
        return _plain(value.tolist()) if isinstance(value, np.ndarray) else value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple | range | set | frozenset):
        return [_plain(part) for part in value]
    if value is not None and type(value) not in (bool, int, float, str):
        raise TypeError
    return value
