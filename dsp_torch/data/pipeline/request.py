"""What a user asked of a reader, checked once for files and for data in memory."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from dsp_torch._checks import real_number
from dsp_torch.data.field import Field
from dsp_torch.data.pipeline.observations import Observations
from dsp_torch.data.pipeline.wanted import Wanted, parse_wanted
from dsp_torch.data.text.options import TextOptions, check_choice
from dsp_torch.data.times.steps import Every, parse_every
from dsp_torch.graph import Graph


class GraphSource(Protocol):
    """Where the graph comes from: the nodes and edges files, or a graph in memory."""

    @property
    def given(self) -> bool: ...

    @property
    def has_edges(self) -> bool: ...

    @property
    def crs(self) -> str | int | None:
        """The system that the graph declares for its x and y."""

    def known_ids(self) -> Any:
        """Every name that the data may use for a node."""

    def graph(self, neighbours: int) -> Graph:
        """All the nodes, for readings that name none."""

    def covariates(self, names: Sequence[str], node_id: np.ndarray) -> dict[str, np.ndarray]:
        """Those of `names` that the nodes have, `[N]` each."""

    def labels(self, name: str, node_id: np.ndarray) -> np.ndarray | None:
        """The nodes' text under that name, `[N]`, if any node has some."""

    def attach(self, field: Field, ordered: bool, unread: bool) -> Field:
        """The field on these nodes and edges, and with `unread` also on the nodes that it does not name."""


class Parsed(NamedTuple):
    """What a reader found in one source.

    Attributes:
        content: Snapshots on nodes that need have no edges yet, or a list of readings.
        name: The file's.
        kind: `table`, `netcdf` or `array`.
    """

    content: Field | Observations
    name: str
    kind: str


@dataclass(frozen=True, kw_only=True)
class Request:
    """The options of `read_field`. `wanted` holds only the covariates that the graph does not."""

    graph: GraphSource
    variable: str | None
    wanted: Wanted
    covariates: tuple[str, ...]
    columns: Mapping[str, Any] | None
    select: Mapping[str, Any] | None
    every: Every | None
    cell: float | None
    region: Sequence[float] | None
    period: Sequence[str | int] | None
    num_nodes: int | None
    neighbours: int
    seed: int
    options: TextOptions
    covariate_file: str | Path | None = None
    layout: str | None = None
    header: str | None = None
    directed: bool | None = None
    districts: str | None = None
    crs: str | int | None = None
    area: Any = None

    @classmethod
    def of(cls, graph: GraphSource, *, variable: Any, covariates: Any, every: Any, **rest: Any) -> "Request":
        variable, wanted = parse_wanted(variable, covariates)
        names = wanted.covariates
        described = graph.covariates(names, np.zeros(0))
        wanted = wanted._replace(covariates=tuple(name for name in names if name not in described))
        every = None if every is None else parse_every(every)
        return cls(graph=graph, variable=variable, wanted=wanted, covariates=names, every=every, **rest)

    def __post_init__(self) -> None:
        for option, given in (("columns", self.columns), ("select", self.select)):
            if not isinstance(given, Mapping | None):
                raise ValueError(f"{option} must be a dict, got {given!r}")
        if self.covariate_file is not None and not self.covariates:
            raise ValueError("covariate_file needs covariates, the names of its columns or variables to use")
        if self.cell is not None:
            real_number("cell", self.cell, positive=True)
            if self.graph.given:
                raise ValueError(
                    "cell makes a grid, but positions snap to the given nodes or edges; give only one"
                )
        check_choice("layout", self.layout, "wide", "long")
        check_choice("header", self.header, "yes", "no")
