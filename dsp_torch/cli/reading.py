"""From settings to a field."""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from dsp_torch._checks import whole_number
from dsp_torch.cli.settings import Settings
from dsp_torch.data import Field, read_field
from dsp_torch.data.read import read_graph
from dsp_torch.data.times.steps import parse_every

_GRAPH_OPTIONS = ("nodes", "edges", "directed", "distances", "neighbours", "encoding", "decimal", "crs")
_MANY_STEPS, _LEAST_READ_SHARE = 5_000, 0.1
T = TypeVar("T")


def read(settings: Settings) -> Field:
    """The field, with one line printed on what was read."""
    seed = whole_number("--seed", settings.seed, 0)
    if settings.data:
        field = read_variables(read_field, settings.data, seed=seed, **settings.reading)
    else:
        field = _bare(settings)
    print(field.full_summary, flush=True)
    steps = len(field.x)
    if (
        "every" in settings.reading
        and steps > _MANY_STEPS
        and (with_readings := int(field.seen.any(axis=1).sum())) < _LEAST_READ_SHARE * steps
    ):
        warnings.warn(
            f"only {with_readings:,} of the {steps:,} steps have a reading, yet all take time; "
            "give a longer --every, or leave it out",
            stacklevel=1,
        )
    return field


def read_variables(reader: Callable[..., T], *arguments: Any, variable: Any = None, **options: Any) -> T:
    """Call a reader with `--variable`. A word is split at its commas only if the source has no such name."""
    words = _words(variable)
    try:
        return reader(*arguments, variable=variable, **options)
    except ValueError as error:
        unknown = next((word for word in words if "," in word and repr(word) in str(error)), None)
        if unknown is None:
            raise
    names = [name for word in words for name in (_split(word) if word == unknown else [word])]
    return read_variables(reader, *arguments, variable=names[0] if len(names) == 1 else names, **options)


def _words(variable: str | list[str] | None) -> list[str]:
    return [variable] if isinstance(variable, str) else variable or []


def _split(word: str) -> list[str]:
    return [name.strip() for name in word.split(",")]


def _bare(settings: Settings) -> Field:
    """A field of no snapshots, on the graph that the flags name."""
    options = dict(settings.reading)
    every = parse_every(options.pop("every")) if "every" in options else None
    names = tuple(name for word in _words(options.pop("variable", None)) for name in _split(word))
    if unused := sorted(options.keys() - _GRAPH_OPTIONS):
        raise ValueError(f"--{unused[0].replace('_', '-')} needs DATA")
    graph = read_graph(**options)
    if names[1:]:
        empty = np.empty((0, graph.num_nodes, len(names)))
        return Field(empty, graph, name="graph", every=every, variables=names)
    return Field(np.empty((0, graph.num_nodes)), graph, name="graph", every=every, variable="".join(names))
