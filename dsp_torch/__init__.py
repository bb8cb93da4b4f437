"""Dynamic sensor placement on graphs, as differentiable PyTorch modules."""

from typing import TYPE_CHECKING

from dsp_torch._lazy import lazy_names
from dsp_torch._version import __version__ as __version__

if TYPE_CHECKING:
    from dsp_torch import benchmark, data, graph, nn, presets, report, testing, training
    from dsp_torch.fleet import Fleet
    from dsp_torch.graph import Graph
    from dsp_torch.nn import (
        ChebFilter,
        Limit,
        Log,
        OnlineDictionary,
        Peak,
        Result,
        Rollout,
        SchurScorer,
        State,
        VoronoiPlacement,
    )
    from dsp_torch.storage import load, load_checkpoint, save

__all__ = [
    "ChebFilter",
    "Fleet",
    "Graph",
    "Limit",
    "Log",
    "OnlineDictionary",
    "Peak",
    "Result",
    "Rollout",
    "SchurScorer",
    "State",
    "VoronoiPlacement",
    "benchmark",
    "data",
    "graph",
    "load",
    "load_checkpoint",
    "nn",
    "presets",
    "report",
    "save",
    "testing",
    "training",
]

_SUBMODULES = ("benchmark", "data", "graph", "nn", "presets", "report", "testing", "training")
_HOMES = {
    "Fleet": "fleet",
    "Graph": "graph",
    "load": "storage",
    "load_checkpoint": "storage",
    "save": "storage",
}
# Names load on first use, so that `dsp-torch --help` does not wait for torch.
__getattr__ = lazy_names(__name__, dict.fromkeys(__all__, "nn") | _HOMES, _SUBMODULES)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
