"""Dynamic sensor placement on graphs, as differentiable PyTorch modules."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dsp_torch import data, graph, nn, presets, report, training
    from dsp_torch.graph import Graph
    from dsp_torch.nn import (
        ChebFilter,
        OnlineDictionary,
        Result,
        Rollout,
        SchurScorer,
        State,
        VoronoiPlacement,
    )
    from dsp_torch.storage import load, load_checkpoint, save

__all__ = [
    "ChebFilter",
    "Graph",
    "OnlineDictionary",
    "Result",
    "Rollout",
    "SchurScorer",
    "State",
    "VoronoiPlacement",
    "data",
    "graph",
    "load",
    "load_checkpoint",
    "nn",
    "presets",
    "report",
    "save",
    "training",
]

_SUBMODULES = ("data", "graph", "nn", "presets", "report", "training")
_HOMES = {"Graph": "graph", "load": "storage", "load_checkpoint": "storage", "save": "storage"}


def __getattr__(name: str) -> Any:
    # Names load on first use, so that `dsp-torch --help` does not wait for torch.
    if name in _SUBMODULES:
        return import_module(f"{__name__}.{name}")
    if name in __all__:
        return getattr(import_module(f"{__name__}.{_HOMES.get(name, 'nn')}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
