"""Models and states as plain values: each object is its class's name and its constructor's arguments.

Only classes that are already imported and listed here can be built, so a file cannot run code.
The names written here are part of the state file's format.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dsp_torch import nn
from dsp_torch.graph import Graph
from dsp_torch.nn.clock import Clock
from dsp_torch.nn.estimators.kalman_belief import Priority, Sensed
from dsp_torch.nn.estimators.node_statistics import NodeStatistics
from dsp_torch.nn.networks.graph_network import GraphNetwork
from dsp_torch.statespace import Log, Prior
from dsp_torch.statespace.detail import Detail, DetailPrior
from dsp_torch.statespace.faults import Watch
from dsp_torch.statespace.kalman import Gaussian
from dsp_torch.statespace.logbook import Logbook
from dsp_torch.statespace.posterior import Posterior
from dsp_torch.statespace.warp import Warp

_CLASS, _GRAPH = "class", "the model's graph"


def _attributes(*names: str) -> Callable[[Any], dict[str, Any]]:
    return lambda module: {name: getattr(module, name) for name in names}


def _ista(ista: nn.UnrolledISTA) -> dict[str, Any]:
    return ista.initial | _attributes("ista_steps", "ista_tol", "learnable")(ista)


def _network(wrapper: GraphNetwork) -> dict[str, Any]:
    return {"graph": {_CLASS: _GRAPH}, "network": None if wrapper.is_default else wrapper.network}


def _forbidden(placement: nn.VoronoiPlacement) -> dict[str, Any]:
    return {"forbidden": (~placement.allowed).nonzero()[:, 0]}


def _placement(placement: nn.VoronoiPlacement) -> dict[str, Any]:
    rules = {"hops": placement.reach} | _forbidden(placement)
    return _attributes("graph", "fixed", "move_cost")(placement) | rules


_MODULES: dict[type, Callable[[Any], dict[str, Any]]] = {
    nn.Rollout: _attributes("sensors", "sensing", "estimator", "scorer", "placement", "selection", "turns"),
    nn.ChebFilter: lambda m: {"graph": m.graph, "response": m.design, "learnable": m.learnable},
    nn.SubspaceEstimator: _attributes("dictionary", "window", "learnable", "on_nodes"),
    nn.OnlineDictionary: lambda m: _ista(m.ista) | m.closed_form.initial,
    nn.SVDDictionary: _attributes(),
    nn.KalmanEstimator: _attributes(
        "sensors", "noise_std", "rank", "calibration_steps", "bounds", "learnable", "priority"
    ),
    nn.CorrectedEstimator: lambda m: {"estimator": m.estimator} | _network(m.network),
    nn.RecurrentEstimator: _attributes("width"),
    nn.BlendedEstimator: _attributes("estimator", "network"),
    nn.UncertaintyScorer: _attributes(),
    nn.SchurScorer: _attributes(),
    nn.AOptimalScorer: _attributes(),
    nn.EOptimalScorer: _attributes(),
    nn.RandomScorer: _attributes(),
    nn.VarianceScorer: _attributes(),
    nn.NetworkScorer: lambda m: _network(m.network),
    nn.SpreadSelection: _attributes(),
    nn.GreedySelection: _attributes("scorer", "pool"),
    nn.VoronoiPlacement: _placement,
    nn.GreedyPlacement: lambda m: _attributes("graph", "fixed", "pool")(m) | _forbidden(m),
    nn.RoutePlacement: lambda m: (
        _placement(m) | _attributes("budget", "read_en_route", "bases", "return_every")(m)
    ),
}
_VALUES = (
    nn.State,
    Clock,
    Sensed,
    Prior,
    DetailPrior,
    Posterior,
    Gaussian,
    Detail,
    Watch,
    Logbook,
    Log,
    Warp,
    Priority,
    NodeStatistics,
)


class UnknownClass(ValueError):
    """A blueprint names a class that is the user's own."""


def describe(value: Any, graph: Graph) -> Any:
    """The blueprint of a module or a state on `graph`."""
    if value is graph:
        return {_CLASS: _GRAPH}
    if isinstance(value, Graph):
        return {_CLASS: "Graph"} | graph_arguments(value)
    if isinstance(value, torch.nn.Module):
        if type(value) not in _MODULES:
            return {_CLASS: _full_name(value)}
        return {_CLASS: type(value).__name__} | describe(_MODULES[type(value)](value), graph)
    if dataclasses.is_dataclass(value):
        saved = [field.name for field in dataclasses.fields(value) if field.metadata.get("saved", True)]
        parts = {name: getattr(value, name) for name in saved}
        return {_CLASS: type(value).__name__} | describe(parts, graph)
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
    name = parts.pop(_CLASS, None)
    if name is None:
        return parts
    if name == _GRAPH:
        return graph
    for known in (*_MODULES, Graph, *_VALUES, *_family(nn.Belief)):
        if known.__name__ == name:
            return known(**parts)
    for module in own or ():
        if own and _full_name(module) == name:
            own.append(own.pop(own.index(module)))  # Another of its class comes next, if there is one.
            return module
    raise UnknownClass(name)


def _full_name(value: Any) -> str:
    return f"{type(value).__module__}.{type(value).__qualname__}"


def graph_arguments(graph: Graph) -> dict[str, Any]:
    edges, ids = graph.travel_arguments(), graph.node_id
    if (batch := getattr(graph, "batch", None)) is not None:
        edges = edges | {"batch": batch}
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
    """A class and its descendants, the package's own first, and of the user's the newest first."""
    children: list[type] = parent.__subclasses__()
    found = [parent, *(heir for child in reversed(children) for heir in _family(child))]
    return sorted(found, key=lambda heir: not heir.__module__.startswith("dsp_torch."))
