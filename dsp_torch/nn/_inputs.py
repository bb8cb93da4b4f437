"""Checks what a `Rollout` is given, and puts it in the module's dtype and on its device."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from dsp_torch._checks import as_tensor, node_indices
from dsp_torch.graph import Graph
from dsp_torch.nn._labels import in_node_order, in_sensor_order
from dsp_torch.nn.estimators.subspace_estimator import SubspaceBelief
from dsp_torch.nn.interfaces import Belief
from dsp_torch.nn.readings import Readings
from dsp_torch.nn.sensing.cheb_filter import ChebFilter

_MOST_SENSORS, _MOST_ADDED_VALUES = 2**20, 2**29


def checked_snapshots(name: str, values: Any, graph: Graph, like: Tensor, runs: torch.Size | None) -> Tensor:
    snapshots, nodes = _numbers(name, in_node_order(name, values, graph), like), graph.num_nodes
    shape = snapshots.shape
    if len(shape) < 2 or shape[-1] != nodes or 0 in shape or runs not in (None, shape[:-2]):
        wanted = ", ".join(map(str, [*(["..."] if runs is None else runs), "time", nodes]))
        raise ValueError(f"{name} must have shape [{wanted}] and not be empty, got {list(shape)}")
    return snapshots


def checked_readings(
    graph: Graph, like: Tensor, positions: Tensor, values: Any, nodes: Any, noise_std: Any, sensor: Any
) -> Readings:
    """The arguments of `Rollout.step`."""
    if nodes is None:
        nodes, values = positions, in_sensor_order(values, positions, graph)
    else:
        nodes = torch.atleast_1d(node_indices("nodes", nodes, graph.num_nodes)).to(like.device)
        nodes = _fitting("nodes", nodes, (*positions.shape[:-1], nodes.shape[-1]))
    values = _numbers("readings", values, like)
    if values.ndim == 0 and nodes.shape == (1,):  # NumPy takes a tensor of one position for a plain index.
        values = values[None]
    if values.shape != nodes.shape:
        raise ValueError(f"readings must have shape {list(nodes.shape)}, got {list(values.shape)}")
    if noise_std is not None:
        noise_std = _fitting("noise_std", _numbers("noise_std", noise_std, like), nodes.shape)
        if (noise_std < 0).any():
            raise ValueError(f"noise_std must not be negative, got {float(noise_std[noise_std < 0][0])}")
    if sensor is not None:
        try:
            sensor = node_indices("sensor", sensor, _MOST_SENSORS).to(like.device)
        except ValueError:
            raise ValueError(f"sensor must hold whole numbers from 0 to {_MOST_SENSORS - 1}") from None
        sensor = _fitting("sensor", sensor, nodes.shape)
    return Readings(nodes, values, noise_std, sensor)


def with_sensing(belief: Belief, sensing: ChebFilter) -> Belief:
    """The belief, and those inside it, with this model's filter wherever they need one.

    A belief from a file has none, and one from a copy of the model has the copy's.
    """
    changes: dict[str, Any] = {
        name: bound
        for name, part in getattr(belief, "__dict__", {}).items()
        if isinstance(part, Belief) and (bound := with_sensing(part, sensing)) is not part
    }
    if isinstance(belief, SubspaceBelief) and belief.basis is None and belief.sensing is not sensing:
        changes["sensing"] = sensing
    return replace(belief, **changes) if changes else belief


def on_even_steps(history: Tensor, steps: list[int]) -> Tensor:
    """A history `[..., H, N]` with a row for every step: NaN if it had none, the mean if several."""
    if steps == list(range(len(steps))):
        return history
    if (steps[-1] + 1 - len(steps)) * history[..., 0, :].numel() > _MOST_ADDED_VALUES:
        raise ValueError(f"the history's {len(steps)} times span {steps[-1] + 1:,} steps; is one mistyped?")
    rows = torch.tensor(steps, device=history.device)
    blank = history.new_zeros(*history.shape[:-2], steps[-1] + 1, history.shape[-1])
    count = blank.index_add(-2, rows, (~history.isnan()).to(history))
    mean = blank.index_add(-2, rows, history.nan_to_num()) / count.clamp_min(1)
    return mean.masked_fill(count == 0, torch.nan)


def _numbers(name: str, values: Any, like: Tensor) -> Tensor:
    try:
        numbers = as_tensor(values).to(like)
    except TypeError:
        raise ValueError(f"{name} must hold numbers only; mark a missing value with NaN") from None
    if numbers.isinf().any():
        where = numbers.isinf().nonzero()[0].tolist()
        raise ValueError(f"{name} is infinite at index {where}; mark a missing value with NaN")
    return numbers


def _fitting(name: str, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    try:
        return values.expand(shape)
    except RuntimeError:
        raise ValueError(f"{name} must have shape {list(shape)}, got {list(values.shape)}") from None
