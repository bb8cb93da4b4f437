"""Checks a `Rollout`'s inputs and makes tensors of them, without importing pandas or xarray."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from dsp_torch._checks import as_tensor, node_indices
from dsp_torch.graph import Graph
from dsp_torch.nn.readings import Readings

_MOST_SENSORS, _MOST_ADDED_VALUES = 2**20, 2**29


def checked_snapshots(name: str, values: Any, graph: Graph, like: Tensor, runs: torch.Size | None) -> Tensor:
    snapshots, nodes = _numbers(name, _in_node_order(name, values, graph), like), graph.num_nodes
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
        nodes, values = positions, _in_sensor_order(values, positions, graph)
    else:
        nodes = torch.atleast_1d(node_indices("nodes", nodes, graph.num_nodes)).to(like.device)
        nodes = _broadcast("nodes", nodes, (*positions.shape[:-1], nodes.shape[-1]))
    values = _numbers("readings", values, like)
    if values.ndim == 0 and nodes.shape == (1,):  # NumPy takes a tensor of one position for a plain index.
        values = values[None]
    if values.shape != nodes.shape:
        raise ValueError(f"readings must have shape {list(nodes.shape)}, got {list(values.shape)}")
    if noise_std is not None:
        noise_std = _broadcast("noise_std", _numbers("noise_std", noise_std, like), nodes.shape)
        if (noise_std < 0).any():
            raise ValueError(f"noise_std must not be negative, got {float(noise_std[noise_std < 0][0])}")
    if sensor is not None:
        try:
            sensor = node_indices("sensor", sensor, _MOST_SENSORS).to(like.device)
        except ValueError:
            raise ValueError(f"sensor must hold whole numbers from 0 to {_MOST_SENSORS - 1}") from None
        sensor = _broadcast("sensor", sensor, nodes.shape)
    return Readings(nodes, values, noise_std, sensor)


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


def _in_node_order(name: str, values: Any, graph: Graph) -> Any:
    """The values of a DataFrame or DataArray with its nodes last and matched by id; others as they are."""
    if hasattr(values, "columns"):
        labels, array = list(values.columns), values.to_numpy(float, na_value=np.nan)
    elif hasattr(values, "dims") and values.ndim:
        known = set(map(str, graph.node_id))
        matching = [d for d in values.dims if d in values.coords and set(map(str, values[d].values)) == known]
        dim = "node" if "node" in values.dims else (matching or values.dims)[-1]
        array = values.transpose(..., dim).values
        if dim not in values.coords:
            return array
        labels = list(values[dim].values)
    else:
        return values
    column = {str(label): i for i, label in enumerate(labels)}
    if len(column) < len(labels):
        raise ValueError(f"{name} names a node more than once")
    missing = [node for node in graph.node_id if str(node) not in column]
    if not missing:
        return array[..., [column[str(node)] for node in graph.node_id]]
    if np.array_equal(graph.node_id, np.arange(graph.num_nodes)) and len(missing) == graph.num_nodes:
        return array  # The graph has no names to match.
    raise ValueError(f"{name} has no column for node {missing[0]}; nodes are matched by id")


def _in_sensor_order(readings: Any, positions: Any, graph: Graph) -> Any:
    """Readings given by node id, in a dict or a Series, as a list; NaN for a sensor that has none."""
    if not hasattr(readings, "keys") or positions.ndim != 1:
        return readings
    given = {str(node): value for node, value in readings.items()}
    nodes = [str(node) for node in graph.node_id[positions.tolist()]]
    for node in given:
        if node not in nodes:
            raise ValueError(f"readings name node {node}, but the sensors are at {', '.join(nodes)}")
    return [given.get(node, np.nan) for node in nodes]


def _numbers(name: str, values: Any, like: Tensor) -> Tensor:
    try:
        numbers = as_tensor(values).to(like)
    except TypeError:
        raise ValueError(f"{name} must hold numbers only; mark a missing value with NaN") from None
    if numbers.isinf().any():
        where = numbers.isinf().nonzero()[0].tolist()
        raise ValueError(f"{name} is infinite at index {where}; mark a missing value with NaN")
    return numbers


def _broadcast(name: str, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    try:
        return values.expand(shape)
    except RuntimeError:
        raise ValueError(f"{name} must have shape {list(shape)}, got {list(values.shape)}") from None
