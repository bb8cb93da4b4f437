"""Several files' snapshots as one field, joined in time and by node id."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from dsp_torch.data.field import NO_EDGES, Field
from dsp_torch.data.grids.gridded_field import GriddedField
from dsp_torch.data.ids import match_ids
from dsp_torch.data.limits import check_values
from dsp_torch.data.stage.spread import merge_repeats
from dsp_torch.data.time_order import as_moments
from dsp_torch.data.wording import listed
from dsp_torch.graph import Graph


def joined_fields(parts: Sequence[Field], names: Sequence[str], averaged: bool = False) -> Field:
    """A node that a file lacks has gaps there. Files without times follow each other as given.

    The graph is that of the first file that has every node; if none has, it has no edges yet.
    Files may disagree at a time that they share only if their values will be `averaged`.
    """
    for part, name in zip(parts, names, strict=True):
        if _kind(part) != _kind(parts[0]):
            raise ValueError(
                f"{names[0]!r} has {_kind(parts[0])}, but {name!r} has {_kind(part)}; "
                "files that are read together must be of one kind"
            )
    if len(units := list(dict.fromkeys(part.units for part in parts if part.units))) > 1:
        raise ValueError(f"the files have the different units {listed(units)}; convert them to one")
    base = _on_all_nodes(parts)
    columns = [match_ids(part.graph.node_id, base.graph.node_id) for part in parts]
    times = [part.time for part in parts if part.time is not None]
    time = np.concatenate(times) if times else None
    notes = tuple(dict.fromkeys(note for part in parts for note in part.notes))
    dropped = tuple(dict.fromkeys(note for part in parts for note in part.dropped))
    base = replace(base, notes=notes, dropped=dropped, units=units[0] if units else "", every=None)

    ends = np.cumsum([len(part.x) for part in parts])
    if time is not None:
        # A file for each station would be far too large with its rows stacked.
        ordered = as_moments(time) is not None or all(str(label)[:4].isdigit() for label in time)
        step, distinct = pd.factorize(time, sort=ordered, use_na_sentinel=False)
        if (x := _placed(parts, np.split(step, ends[:-1]), columns)) is not None:
            return replace(base, x=x, time=np.asarray(distinct, time.dtype))
    field = replace(base, x=_placed(parts, np.split(np.arange(ends[-1]), ends[:-1]), columns), time=time)  # type: ignore[arg-type]
    return field if time is None or averaged else merge_repeats(field)


def _placed(parts: Sequence[Field], rows: list[np.ndarray], columns: list[np.ndarray]) -> np.ndarray | None:
    """The parts' values at their rows and columns, or `None` if two of them contend for a place."""
    shape = [max(int(index.max()) for index in axis) + 1 for axis in (rows, columns)]
    check_values(shape[0], shape[1], "give fewer files, or a --region")
    x = np.full(shape, np.nan, np.result_type(*{part.x.dtype for part in parts}))
    for part, row, column in zip(parts, rows, columns, strict=True):
        earlier = x[np.ix_(row, column)]
        if len(np.unique(row)) < len(row) or (np.abs(earlier - part.x) > 0).any():
            return None
        x[np.ix_(row, column)] = np.fmax(earlier, part.x)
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
        first = Field(first.x, first.graph)
    nodes = Graph(NO_EDGES, pos=pos, node_id=ids, geographic=first.graph.geographic)
    return replace(first, x=np.empty((0, len(ids))), graph=nodes, time=None)


def _kind(part: Field) -> str:
    if part.time is None:
        return "no times"
    kinds = {"M": "dates", "U": "labels for times", "O": "labels for times"}
    return kinds.get(part.time.dtype.kind, "numbered times")
