"""Models and states as plain values: each object is its class's name and its constructor's arguments.

Only classes that are listed in `names`, and beliefs that the user has imported, can be built.
So a file cannot run code.
"""

import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dsp_torch import nn
from dsp_torch.graph import Graph
from dsp_torch.storage.names import CLASS, EARLIER_DEFAULTS, GRAPH, MODULES, OWN, VALUES, stored_keys


class UnknownClass(ValueError):
    """A blueprint names a class that is the user's own."""


def describe(value: Any, graph: Graph) -> Any:
    """The blueprint of a module or a state on `graph`."""
    if value is graph:
        return {CLASS: GRAPH}
    if isinstance(value, Graph):
        return {CLASS: "Graph"} | graph_arguments(value)
    if isinstance(value, torch.nn.Module):
        if type(value) not in MODULES:
            return {CLASS: _full_name(value)}
        return {CLASS: type(value).__name__} | describe(MODULES[type(value)](value), graph)
    if dataclasses.is_dataclass(value):
        keys = stored_keys(type(value))
        parts = {key: getattr(value, name) for key, name in keys.items()}
        if type(value) in VALUES:
            return {CLASS: VALUES[type(value)][0]} | describe(parts, graph)
        # The user's fields are kept apart, so that their names never clash with those of the table.
        added = [field for field in dataclasses.fields(value) if field.name not in keys.values()]
        parts[OWN] = {f.name: getattr(value, f.name) for f in added if f.metadata.get("saved", True)}
        return {CLASS: type(value).__name__} | describe(parts, graph)
    if type(value) is dict:
        return {_plain(key): describe(part, graph) for key, part in value.items()}
    if type(value) in (list, tuple):
        return type(value)(describe(part, graph) for part in value)
    return value.detach() if isinstance(value, Tensor) else _plain(value)


def build(blueprint: Any, graph: Graph, own: list[torch.nn.Module] | None = None) -> Any:
    """The object that `describe` was given, but for trained weights. Unknown classes come from `own`."""
    if isinstance(blueprint, list | tuple):
        return type(blueprint)(build(part, graph, own) for part in blueprint)
    if not isinstance(blueprint, dict):
        return blueprint
    parts = {key: build(part, graph, own) for key, part in blueprint.items()}
    name = parts.pop(CLASS, None)
    if name is None:
        return parts
    if name == GRAPH:
        return graph
    for known in _family(nn.Belief) if OWN in parts else VALUES:
        if name == (VALUES[known][0] if known in VALUES else known.__name__):
            added, keys = parts.pop(OWN, {}), stored_keys(known)
            return known(**{keys.get(key, key): part for key, part in parts.items()}, **added)
    for known in (*MODULES, Graph):
        if known.__name__ == name:
            return known(**EARLIER_DEFAULTS.get(known, {}) | parts)
    for module in own or ():
        if own and _full_name(module) == name:
            own.append(own.pop(own.index(module)))  # Another of its class comes next, if there is one.
            return module
    raise UnknownClass(name)


def _full_name(value: Any) -> str:
    return f"{type(value).__module__}.{type(value).__qualname__}"


def graph_arguments(graph: Graph) -> dict[str, Any]:
    edges, ids = (
        graph.travel_arguments() | {"batch": graph.batch, "covariates": graph.covariates},
        graph.node_id,
    )
    return {name: torch.tensor(x) if isinstance(x, np.ndarray) else x for name, x in edges.items()} | {
        "pos": None if graph.pos is None else torch.tensor(graph.pos),
        "node_id": torch.tensor(ids) if ids.dtype.kind == "i" else [_plain(name) for name in ids.tolist()],
        "geographic": graph.geographic,
    }


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    plain = value.item() if isinstance(value, np.generic) else value
    if plain is not None and type(plain) not in (bool, int, float, str):
        raise ValueError(f"cannot save {value!r}: a state file holds only tensors, numbers and text")
    return plain


def _family(parent: type) -> list[type]:
    """The descendants of a class, the newest first, and those of the table last."""
    children: list[type] = parent.__subclasses__()
    found = [heir for child in reversed(children) for heir in (child, *_family(child))]
    return sorted(found, key=VALUES.__contains__)
