"""A variable on fixed places, a grid or stations, as snapshots."""

from collections.abc import Hashable, Sequence, Set
from dataclasses import replace

import numpy as np
import xarray as xr

from dsp_torch._wording import counted, listed
from dsp_torch.data.checks.fills import Missing, without_fills
from dsp_torch.data.checks.limits import check_values
from dsp_torch.data.field import NO_EDGES, Field
from dsp_torch.data.grids import coordinates
from dsp_torch.data.grids.filters import Filter
from dsp_torch.data.grids.grid import Grid
from dsp_torch.data.grids.gridded_field import GriddedField
from dsp_torch.data.grids.masks import blank_markers, masked_cells
from dsp_torch.data.grids.time_axis import read_calendar, select_steps
from dsp_torch.data.nodes.place_names import place_names
from dsp_torch.data.nodes.region import inside
from dsp_torch.graph import Graph

_BLOCK_VALUES = 2**24


def load_snapshots(
    dataset: xr.Dataset,
    data: xr.DataArray,
    clock: xr.DataArray,
    space: tuple[Hashable, ...],
    axes: coordinates.Axes | None,
    node: str | None,
    name: str,
    missing: Missing,
    region: Sequence[float] | None,
    period: Sequence[str | int] | None,
    filters: Sequence[Filter],
    averaged: Set[Hashable],
) -> Field:
    """A variable on fixed places, as a field without edges. It is the mean along `averaged` dimensions."""
    along = clock.dims[0]
    space = axes.dims if axes else space
    levels = [dim for dim in data.dims if dim not in (along, *space) and data.sizes[dim] > 1]
    if len(levels) > 1:
        raise coordinates.choose_one(data, levels[0])
    single = {dim: 0 for dim in data.dims if dim not in (along, *space, *levels)}
    data = data.isel(single)
    picks = coordinates.crop(axes, region) if axes else {space[0]: np.arange(data.sizes[space[0]])}
    size = int(np.prod([len(index) for index in picks.values()]))
    if period is None:
        check_values(clock.size, size)
    pos = coordinates.positions(axes, picks) if axes else None
    steps, time = select_steps(clock, period, name)
    check_values(len(steps), size)

    def load(level: dict[Hashable, int]) -> np.ndarray:
        values = _load(data.isel(level), along, steps, picks)
        for one in filters:
            one.blank(values, _load(one.values.isel(single | level), along, steps, picks), name)
        blank_markers(values, data, name)
        return without_fills(values, missing, name)  # Before the graph, since a fill may mark land.

    first = dict.fromkeys(levels, 0)
    x = load(first)
    for dim in levels:  # ERA5 keeps final and preliminary values as two levels that never overlap.
        count = (~np.isnan(x)).astype(x.dtype)
        for level in range(1, data.sizes[dim]):
            more = load({dim: level})
            count += ~np.isnan(more)
            if dim not in averaged and (count > 1).any():
                raise coordinates.choose_one(data, dim)
            x = np.where(np.isnan(x), more, x + np.nan_to_num(more))
        x /= count.clip(1)

    dataset = dataset.isel(picks)
    needs_place = region is not None or len(space) == 2
    wanted = inside(pos, region).ravel() if pos is not None and needs_place else np.ones(size, bool)
    masked = wanted & masked_cells(dataset, data, space, x)
    empty = wanted & ~masked & np.isnan(x).all(axis=0)
    kept = wanted & ~masked & ~empty
    if not kept.any():
        raise ValueError(f"{data.name} has no values in this region and period")

    geographic = axes is not None and axes.geographic
    if pos is not None and geographic:
        pos[..., 0] = coordinates.unbroken(pos[..., 0])
    points = None if pos is None else pos.reshape(-1, 2)
    ids = coordinates.station_ids(dataset, space[0], node) if len(space) == 1 else None
    if ids is None:
        ids = np.arange(size) if points is None else place_names(points, geographic)
    nodes = Graph(
        NO_EDGES, pos=None if points is None else points[kept], node_id=ids[kept], geographic=geographic
    )
    merged = tuple(
        f"levels of {dim} " + ("averaged" if dim in averaged else "merged, since they never overlap")
        for dim in levels
    )
    units, variable = str(data.attrs.get("units", "")), str(data.name or "")
    field = Field(
        x[:, kept], nodes, time, name, units, notes=merged, variable=variable, calendar=read_calendar(clock)
    )

    lost = {"masked": masked, "without values": empty}
    if axes is not None and pos is not None and len(space) == 2:
        field = _on_grid(field, axes, pos, kept, data.isel(picks).isel({along: 0} | first, drop=True))
        notes = [f"{counted(which.sum(), 'cell')} {why}" for why, which in lost.items() if which.any()]
    else:
        lost["without coordinates"] = ~wanted
        notes = [
            f"{counted(which.sum(), 'node')} {why} ({listed(ids[which])})"
            for why, which in lost.items()
            if which.any()
        ]
    return replace(field, dropped=tuple(notes))


def _load(
    data: xr.DataArray, clock: Hashable, steps: np.ndarray, picks: dict[Hashable, np.ndarray]
) -> np.ndarray:
    """The values `[steps, places]`, read as boxes of a few snapshots, which is what files are quick at."""
    box = data.variable.isel({dim: slice(index[0], index[-1] + 1) for dim, index in picks.items()})
    within = {dim: index - index[0] for dim, index in picks.items() if len(index) < box.sizes[dim]}
    shape = [len(index) for index in picks.values()]
    x = np.empty((len(steps), *shape), dtype=np.result_type(data.dtype, np.float32))
    length = max(1, _BLOCK_VALUES * box.sizes[clock] // box.size)
    for start in range(0, len(steps), length):
        block = box.isel({clock: steps[start : start + length]}).compute()
        x[start : start + length] = block.isel(within).transpose(clock, *picks).values
    return x.reshape(len(steps), -1)


def _on_grid(
    field: Field, axes: coordinates.Axes, pos: np.ndarray, kept: np.ndarray, snapshot: xr.DataArray
) -> GriddedField:
    """The field with the grid whose `kept` cells are its nodes. `snapshot` has the grid's labels."""
    shape = pos.shape[:2]
    rows, columns = np.arange(shape[0]), np.arange(shape[1])
    if axes.rectilinear:  # A region across the file's first longitude is stored in two pieces.
        rows, columns = np.argsort(pos[:, 0, 1]), np.argsort(pos[0, :, 0])
    order = np.ix_(rows, columns)
    cells = np.empty(shape, dtype=np.int64)
    cells[order] = np.arange(cells.size).reshape(shape)
    return GriddedField(
        **vars(field),
        grid=Grid(kept.reshape(shape)[order], pos[order], axes.geographic),
        frame=xr.DataArray(cells, snapshot.coords, axes.dims).transpose(*snapshot.dims).load(),
        cell_of=dict(zip(field.graph.node_id.tolist(), cells.ravel()[kept].tolist(), strict=True)),
    )
