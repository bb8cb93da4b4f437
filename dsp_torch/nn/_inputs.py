"""Checks a `Rollout`'s inputs and makes tensors of them, without importing pandas or xarray."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dsp_torch._checks import as_tensor, node_indices
from dsp_torch.graph import Graph
from dsp_torch.nn.log import MOST_SENSORS, Log
from dsp_torch.nn.readings import Readings, as_points

_MOST_ADDED_VALUES = 2**29


def checked_snapshots(
    name: str, values: Any, graph: Graph, like: Tensor, runs: torch.Size | None, variables: int | None = None
) -> Tensor:
    """Snapshots `[..., T, N]`, or with `variables` `[..., T, N, V]`, as `[..., T, N·V]`."""
    tail = (graph.num_nodes,) if variables is None else (graph.num_nodes, variables)
    snapshots = as_numbers(name, _in_node_order(name, values, graph, variables), like)
    shape = snapshots.shape
    if (
        len(shape) <= len(tail)
        or shape[-len(tail) :] != tail
        or 0 in shape
        or runs not in (None, shape[: -len(tail) - 1])
    ):
        wanted = ", ".join(map(str, [*(["..."] if runs is None else runs), "time", *tail]))
        has_channels = variables is None and len(shape) > 2 and shape[-2] == graph.num_nodes
        hint = (
            f"; for a last axis of variables, use presets.tracker(..., variables={shape[-1]})"
            if has_channels
            else ""
        )
        raise ValueError(f"{name} must have shape [{wanted}] and not be empty, got {list(shape)}{hint}")
    return snapshots.flatten(-len(tail))


def checked_log(log: Log, graph: Graph, variables: int | None) -> Log:
    node_indices("the log", log.node, graph.num_nodes)
    if log.variable is None and (variables or 1) > 1:
        raise ValueError(f"the model has {variables} variables, so the log must give each reading's variable")
    if log.variable is not None and (most := int(log.variable.max(initial=0))) >= (variables or 1):
        raise ValueError(f"the log holds variable {most}; build the model with variables={most + 1} or more")
    if np.isnan(log.value).all():
        raise ValueError("the log holds no reading")
    return log


def checked_readings(
    graph: Graph,
    like: Tensor,
    positions: Tensor,
    values: Any,
    nodes: Any,
    noise_std: Any,
    sensor: Any,
    variables: int | None = None,
) -> Readings:
    """The arguments of `Rollout.step`."""
    identified = nodes is None
    if nodes is None:
        nodes, values = positions, _in_sensor_order(values, positions, graph, variables)
    else:
        nodes = torch.atleast_1d(node_indices("nodes", nodes, graph.num_nodes)).to(like.device)
        nodes = _broadcast("nodes", nodes, (*positions.shape[:-1], nodes.shape[-1]))
    values = as_numbers("readings", values, like)
    shape = nodes.shape if variables is None else (*nodes.shape, variables)
    # NumPy takes a tensor of one position for a plain index.
    if nodes.shape == (1,) and values.shape == shape[1:]:
        values = values[None]
    if values.shape != shape:
        raise ValueError(f"readings must have shape {list(shape)}, got {list(values.shape)}")
    if noise_std is not None:
        noise_std = _broadcast("noise_std", as_numbers("noise_std", noise_std, like), shape).flatten(
            nodes.ndim - 1
        )
        if (noise_std < 0).any():
            raise ValueError(f"noise_std must not be negative, got {float(noise_std[noise_std < 0][0])}")
    if sensor is not None:
        try:
            sensor = node_indices("sensor", as_tensor(sensor) + 1, MOST_SENSORS + 1).to(like.device) - 1
        except (TypeError, ValueError):
            raise ValueError(f"sensor must hold whole numbers from 0 to {MOST_SENSORS - 1}, or -1") from None
        identified = bool((sensor >= 0).any())
        sensor = _broadcast("sensor", sensor, nodes.shape).repeat_interleave(variables or 1, -1)
    values = values.flatten(nodes.ndim - 1)
    return Readings(as_points(nodes, variables), values, noise_std, sensor, identified=identified)


def on_even_steps(history: Any, steps: list[int]) -> Any:
    """A history `[..., H, N]` with a row for every step: NaN if it had none, the mean if several."""
    if isinstance(history, Log):
        return replace(history, step=np.array(steps)[history.step], steps=steps[-1] + 1)
    if steps == list(range(len(steps))):
        return history
    if (steps[-1] + 1 - len(steps)) * history[..., 0, :].numel() > _MOST_ADDED_VALUES:
        raise ValueError(f"the history's {len(steps)} times span {steps[-1] + 1:,} steps; is one mistyped?")
    rows = torch.tensor(steps, device=history.device)
    blank = history.new_zeros(*history.shape[:-2], steps[-1] + 1, history.shape[-1])
    count = blank.index_add(-2, rows, (~history.isnan()).to(history))
    mean = blank.index_add(-2, rows, history.nan_to_num()) / count.clamp_min(1)
    return mean.masked_fill(count == 0, torch.nan)


def _in_node_order(name: str, values: Any, graph: Graph, variables: int | None = None) -> Any:
    """The values of a DataFrame or DataArray with its nodes last and matched by id; others as they are."""
    if variables is not None and hasattr(values, "dims") and values.ndim > 2:
        dim = "variable" if "variable" in values.dims else values.dims[-1]
        return np.stack(
            [_in_node_order(name, values.isel({dim: v}), graph) for v in range(values.sizes[dim])], -1
        )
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


def _in_sensor_order(readings: Any, positions: Any, graph: Graph, variables: int | None) -> Any:
    """Readings given by node id, in a dict or a Series, as a list; NaN for a sensor that has none."""
    if not hasattr(readings, "keys") or positions.ndim != 1:
        return readings
    given = {str(node): value for node, value in readings.items()}
    nodes = [str(node) for node in graph.node_id[positions.tolist()]]
    for node in given:
        if node not in nodes:
            raise ValueError(f"readings name node {node}, but the sensors are at {', '.join(nodes)}")
    return [given.get(node, np.nan if variables is None else [np.nan] * variables) for node in nodes]


def as_numbers(name: str, values: Any, like: Tensor) -> Tensor:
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
