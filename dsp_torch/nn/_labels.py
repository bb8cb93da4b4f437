"""Puts labelled inputs in the graph's order, without importing pandas or xarray."""

from typing import Any

import numpy as np

from dsp_torch.graph import Graph


def in_node_order(name: str, values: Any, graph: Graph) -> Any:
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


def in_sensor_order(readings: Any, positions: Any, graph: Graph) -> Any:
    """Readings given by node id, in a dict or a Series, as a list; NaN for a sensor that has none."""
    if not hasattr(readings, "keys") or positions.ndim != 1:
        return readings
    given = {str(node): value for node, value in readings.items()}
    nodes = [str(node) for node in graph.node_id[positions.tolist()]]
    for node in given:
        if node not in nodes:
            raise ValueError(f"readings name node {node}, but the sensors are at {', '.join(nodes)}")
    return [given.get(node, np.nan) for node in nodes]
