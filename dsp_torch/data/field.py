"""A recorded field and the graph it lives on."""

import re
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from dsp_torch._wording import counted, printable
from dsp_torch.graph import Graph
from dsp_torch.nn.log import Log

NO_EDGES = np.zeros((2, 0), dtype=np.int64)
_SINCE_1970 = "seconds since 1970-01-01"


@dataclass(frozen=True, eq=False)
class Field:
    """Snapshots of one or several quantities at every node of a graph.

    Attributes:
        x: The values, `[T, N]`, or `[T, N, V]` for several variables, with NaN for a gap.
        graph: The N nodes, in the order of the columns.
        time: A label for each snapshot, `[T]`, if there are any.
        name: What to call the field, such as its file's name.
        units: The units of the values.
        dropped: What the source held that was left out, such as `"2 nodes without values (a, b)"`.
        notes: How the source was read, such as `"cells of 500 m"`.
        evident: More such notes, on what took no guess. Only `full_summary` has them.
        every: The length of a step, if the times were cut into equal steps.
        variable: The column or the variable that held the values, if the source names one.
        variables: The names of the V variables. A plain field has none.
        variable_units: The units of each.
        covariates: Those that change in time, `[T, N, C]`, with NaN for a gap. Static ones are the graph's.
        covariate_names: The graph's S static covariates, and then the C changing ones.
        log: The readings one by one, if the source says who took them or how noisy they are. There is one
            for each step, node, vehicle and variable.
        calendar: The CF calendar of the dates in `time`, such as a climate model's `noleap` or `360_day`.
        zone: The offset that the source's times were written with, such as `+01:00`; `UTC` if that was zero
            or varied; and empty if they had none. With a zone, `time` is in UTC.
        districts: Each node's district as text, `[N]`, if the node table names any; `""` for none.
        cell_size: The width and height of a log's cells, in the coordinates of `graph.pos`, if it has cells.
    """

    x: np.ndarray
    graph: Graph
    time: np.ndarray | None = None
    name: str = ""
    units: str = ""
    dropped: tuple[str, ...] = ()
    _: KW_ONLY
    notes: tuple[str, ...] = ()
    evident: tuple[str, ...] = ()
    every: np.timedelta64 | float | None = None
    variable: str = ""
    variables: tuple[str, ...] = ()
    variable_units: tuple[str, ...] = ()
    covariates: np.ndarray | None = None
    covariate_names: tuple[str, ...] = ()
    log: Log | None = None
    calendar: str = "standard"
    zone: str = ""
    districts: np.ndarray | None = None
    cell_size: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if self.x.ndim == 3 and not self.variables:
            object.__setattr__(self, "variables", tuple(map(str, range(self.x.shape[2]))))
        if self.variables and not self.variable_units:
            object.__setattr__(self, "variable_units", (self.units,) * len(self.variables))
        shape = (self.graph.num_nodes, len(self.variables))[: 2 if self.variables else 1]
        if self.x.shape[1:] != shape:
            raise ValueError(f"x must have shape [time, {str(list(shape))[1:]}, got {list(self.x.shape)}")
        if not self.covariate_names:
            count = sum(x.shape[-1] for x in (self.graph.covariates, self.covariates) if x is not None)
            object.__setattr__(self, "covariate_names", tuple(f"covariate {i}" for i in range(count)))
        if self.covariates is not None and self.covariates.shape[:-1] != self.x.shape[:2]:
            raise ValueError(
                f"covariates must be [{len(self.x)}, {shape[0]}, C], got {list(self.covariates.shape)}"
            )
        if self.time is not None and self.time.shape != self.x.shape[:1]:
            raise ValueError(f"time has shape {list(self.time.shape)}, but x has {len(self.x)} snapshots")

    def of_variable(self, index: int) -> Self:
        """The plain field of one variable, on the same graph and steps. A plain field is its own first."""
        count = len(self.variables) or 1
        if not -count <= index < count:
            raise ValueError(f"there is no variable {index} in a field of {counted(count, 'variable')}")
        if not self.variables:
            return self
        log = self.log
        if log is not None and log.variable is not None:
            log = replace(log[log.variable == index % count], variable=None)
        one: dict[str, Any] = {"variable": self.variables[index], "units": self.variable_units[index]}
        return replace(self, x=self.x[..., index], variables=(), variable_units=(), log=log, **one)

    def steps(self, kept: slice | np.ndarray) -> Self:
        """A part in time, by a slice, a mask or distinct indices. Its log counts the steps from 0."""
        x = self.x[kept]
        return replace(
            self,
            x=x,
            time=None if self.time is None else self.time[kept],
            covariates=None if self.covariates is None else self.covariates[kept],
            log=_renumbered(self.log, "step", kept, len(self.x), steps=len(x)),
        )

    def nodes(self, kept: np.ndarray) -> Self:
        """The field on the subgraph of these distinct node indices, in their order."""
        return replace(
            self,
            x=self.x[:, kept],
            graph=self.graph.subgraph(kept),
            covariates=None if self.covariates is None else self.covariates[:, kept],
            districts=None if self.districts is None else self.districts[kept],
            log=_renumbered(self.log, "node", kept, self.graph.num_nodes),
        )

    def rearranged(self, move: Callable[[np.ndarray], np.ndarray], **changes: Any) -> Self:
        """The field with `move` applied to its values and to its covariates, and with any other changes."""
        covariates = None if self.covariates is None else move(self.covariates)
        return replace(self, x=move(self.x), covariates=covariates, **changes)

    @property
    def seen(self) -> np.ndarray:
        """Where any variable has a value, `[T, N]`."""
        return ~np.isnan(self.x).all(axis=2) if self.variables else ~np.isnan(self.x)

    @property
    def elapsed(self) -> np.ndarray | None:
        """The time since 1970 in a model's calendar, `[T]`, or `None` unless `time` holds dates of one."""
        if self.calendar == "standard" or self.time is None:
            return None
        import cftime

        parts = [[int(part) for part in re.findall(r"\d+", str(label))[:6]] for label in self.time]
        try:
            date = partial(cftime.datetime, calendar=self.calendar)
            dates = [date(*[*one, 1, 1][: max(len(one), 3)]) for one in parts]
        except ValueError:
            return None
        return np.asarray(cftime.date2num(dates, _SINCE_1970, self.calendar)).astype("timedelta64[s]")

    def dates_after(self, elapsed: np.ndarray) -> np.ndarray:
        """The inverse of `elapsed`: dates in the field's calendar, as ISO text."""
        import cftime

        return iso_dates(cftime.num2date(elapsed // np.timedelta64(1, "s"), _SINCE_1970, self.calendar))

    @property
    def title(self) -> str:
        """For pictures: the name, and the variable if that adds anything."""
        if self.variable.casefold() in ("", "value", self.name.casefold()):
            return self.name
        return f"{self.name} ({self.variable})" if self.name else self.variable

    @property
    def summary(self) -> str:
        """One line on what was read: snapshots, nodes, edges, gaps, choices made and anything dropped."""
        graph = self.graph
        isolated = graph.num_nodes - len(graph.edge_index[0].unique())
        one_way = 2 * graph.num_edges - graph.arcs.nnz if graph.directed else 0
        parts = [
            counted(len(self.x), "snapshot"),
            counted(graph.num_nodes, "node") + (f" ({isolated:,} isolated)" if isolated else ""),
            counted(graph.num_edges, "edge") + (f" ({one_way:,} one-way)" if graph.directed else ""),
            counted(int(np.isnan(self.x).sum()), "gap"),
        ]
        for noun, names in (("variable", self.variables), ("covariate", self.covariate_names)):
            parts += [f"{counted(len(names), noun)} ({', '.join(names)})"] if names else []
        dropped = f"; dropped {', '.join(self.dropped)}" if self.dropped else ""
        notes = "".join(f"; {note}" for note in self.notes)
        return printable(f"{self.name or 'field'}: {', '.join(parts)}{notes}{dropped}")

    @property
    def full_summary(self) -> str:
        """The summary with the evident notes as well, as the commands print it."""
        return replace(self, notes=(*self.evident, *self.notes)).summary


def iso_dates(dates: Any) -> np.ndarray:
    """Dates of any calendar as text, without the time of day if that is always midnight."""
    text = np.array([date.isoformat(timespec="seconds") for date in dates])
    return text.astype("U10") if np.char.endswith(text, "T00:00:00").all() else text


def _renumbered(
    log: Log | None, axis: str, kept: slice | np.ndarray, count: int, **changes: int
) -> Log | None:
    """The readings at the `kept` of `count` steps or nodes, numbered in that order."""
    if log is None:
        return None
    number, old = np.full(count, -1), np.arange(count)[kept]
    number[old] = np.arange(len(old))
    log = log[number[getattr(log, axis)] >= 0]
    return replace(log, **{axis: number[getattr(log, axis)]}, **changes)


def checked_values(x: np.ndarray) -> np.ndarray:
    """`x` as floats, provided that it is `[T, N]` or `[T, N, V]` and nowhere infinite."""
    if x.ndim not in (2, 3) or not x.size:
        raise ValueError(
            f"x must have shape [time, node] or [time, node, variable] and not be empty, got {list(x.shape)}"
        )
    if np.isinf(x).any():
        raise ValueError(
            f"x{np.argwhere(np.isinf(x))[0].tolist()} is infinite; mark a missing value with NaN"
        )
    return x.astype(np.result_type(x.dtype, np.float32), copy=False)
