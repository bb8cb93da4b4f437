"""Several files' snapshots as one field, joined in time and by node id."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from dsp_torch._wording import listed
from dsp_torch.data.checks.limits import check_values
from dsp_torch.data.field import NO_EDGES, Field
from dsp_torch.data.grids.gridded_field import GriddedField
from dsp_torch.data.nodes.ids import match_ids
from dsp_torch.data.pipeline.log import joined_log
from dsp_torch.data.pipeline.observations import one_unit
from dsp_torch.data.times.order import as_moments
from dsp_torch.graph import Graph


def joined_fields(parts: Sequence[Field], names: Sequence[str]) -> Field:
    """A node that a file lacks has gaps there. Files without times follow each other as given.

    The graph is that of the first file that has every node; if none has, it has no edges yet.
    Where files disagree at a time that they share, all their snapshots are kept.
    """
    for part, name in zip(parts, names, strict=True):
        if _kind(part) != _kind(parts[0]):
            raise ValueError(
                f"{names[0]!r} has {_kind(parts[0])}, but {name!r} has {_kind(part)}; "
                "files that are read together must be of one kind"
            )
    units = one_unit([part.units for part in parts])
    of_each = tuple(map(one_unit, zip(*(part.variable_units for part in parts), strict=True)))
    base = _on_all_nodes(parts)
    columns = [match_ids(part.graph.node_id, base.graph.node_id) for part in parts]
    times = [part.time for part in parts if part.time is not None]
    time = np.concatenate(times) if times else None
    notes = tuple(dict.fromkeys(note for part in parts for note in part.notes))
    dropped = tuple(dict.fromkeys(note for part in parts for note in part.dropped))
    base = replace(base, notes=notes, dropped=dropped, units=units, variable_units=of_each, every=None)

    ends = np.cumsum([len(part.x) for part in parts])
    if time is not None:
        # A file for each station would be far too large with its rows stacked.
        ordered = as_moments(time) is not None or all(str(label)[:4].isdigit() for label in time)
        step, distinct = pd.factorize(time, sort=ordered, use_na_sentinel=False)
        if field := _filled(
            base, parts, np.split(step, ends[:-1]), columns, np.asarray(distinct, time.dtype)
        ):
            return field
    field = _filled(base, parts, np.split(np.arange(ends[-1]), ends[:-1]), columns, time)
    assert field is not None
    return field


def stacked_fields(parts: Mapping[int, Field], names: Sequence[str]) -> Field:
    """One field from that of each variable that was found, by its number in `names`."""
    fields = list(parts.values())
    base, time = _on_all_nodes(fields), fields[0].time
    rows = [np.arange(len(part.x)) for part in fields]
    times = [part.time for part in fields if part.time is not None]
    if not all(np.array_equal(other, times[0]) for other in times):
        time = np.unique(np.concatenate(times))
        rows = [time.searchsorted(other) for other in times]
    steps, nodes = len(rows[0] if time is None else time), base.graph.num_nodes
    check_values(steps, nodes * len(names))
    x = np.full((steps, nodes, len(names)), np.nan, np.result_type(*{part.x.dtype for part in fields}))
    for (number, part), row in zip(parts.items(), rows, strict=True):
        x[row[:, None], match_ids(part.graph.node_id, base.graph.node_id), number] = part.x
    units = tuple(parts[i].units if i in parts else "" for i in range(len(names)))
    # Otherwise the notes would name nodes that one variable lacks and another has.
    dropped = base.dropped if base in fields else ()
    base = replace(base, name=fields[0].name, units="", variable="" if names[0] else fields[0].variable)
    return replace(base, x=x, time=time, variables=tuple(names), variable_units=units, dropped=dropped)


def _filled(
    base: Field,
    parts: Sequence[Field],
    rows: list[np.ndarray],
    columns: list[np.ndarray],
    time: np.ndarray | None,
) -> Field | None:
    """`base` with the parts at their rows and columns, or `None` if two of them contend for a place."""
    x = _placed([part.x for part in parts], rows, columns)
    changing = [part.covariates for part in parts if part.covariates is not None]
    covariates = _placed(changing, rows, columns) if changing else None
    if x is None or (changing and covariates is None):
        return None
    log = joined_log([part.log for part in parts], rows, columns)
    return replace(base, x=x, time=time, covariates=covariates, log=log)


def _placed(
    parts: Sequence[np.ndarray], rows: list[np.ndarray], columns: list[np.ndarray]
) -> np.ndarray | None:
    shape = [max(int(index.max()) for index in axis) + 1 for axis in (rows, columns)]
    check_values(shape[0], shape[1], "give fewer files, or a --region")
    x = np.full((*shape, *parts[0].shape[2:]), np.nan, np.result_type(*{part.dtype for part in parts}))
    for part, row, column in zip(parts, rows, columns, strict=True):
        earlier = x[np.ix_(row, column)]
        if len(np.unique(row)) < len(row) or (np.abs(earlier - part) > 0).any():
            return None
        x[np.ix_(row, column)] = np.fmax(earlier, part)
    return x


def _on_all_nodes(parts: Sequence[Field]) -> Field:
    """A part, or a field like it, whose graph has every part's nodes."""
    first = parts[0]
    ids, pos = first.graph.node_id, first.graph.pos
    for graph in (part.graph for part in parts[1:]):
        new = match_ids(graph.node_id, ids) < 0
        ids = np.concatenate([ids, graph.node_id[new]]) if new.any() else ids
        pos = None if pos is None or graph.pos is None else np.concatenate([pos, graph.pos[new]])
    if whole := next((part for part in parts if part.graph.num_nodes == len(ids)), None):
        return whole

    grids = [part for part in parts if isinstance(part, GriddedField)]
    if len(grids) == len(parts) and all(np.array_equal(one.grid.pos, grids[0].grid.pos) for one in grids):
        # Ice, say, hides other cells each year.
        grid = replace(grids[0].grid, sea=np.logical_or.reduce([one.grid.sea for one in grids]))
        cell_of = {name: cell for one in grids for name, cell in one.cell_of.items()}
        first = replace(grids[0], grid=grid, cell_of=cell_of)
    else:
        first = Field(
            first.x,
            first.graph,
            variables=first.variables,
            covariate_names=first.covariate_names,
            calendar=first.calendar,
        )
    nodes = Graph(NO_EDGES, pos=pos, node_id=ids, geographic=first.graph.geographic)
    if first.graph.covariates is not None:
        static = np.full((len(ids), first.graph.covariates.shape[1]), np.nan)
        for part in reversed(parts):
            static[match_ids(part.graph.node_id, ids)] = part.graph.covariates
        nodes = nodes.with_covariates(static)
    x = np.empty((0, len(ids), *first.x.shape[2:]))
    return replace(first, x=x, graph=nodes, time=None, covariates=None, log=None)


def _kind(part: Field) -> str:
    names = [*filter(None, part.variables), *part.covariate_names]
    holds = f" for {listed(names)}" if names else ""
    if part.time is None:
        return f"no times{holds}"
    kinds = {"M": "dates", "U": "labels for times", "O": "labels for times"}
    return kinds.get(part.time.dtype.kind, "numbered times") + holds
