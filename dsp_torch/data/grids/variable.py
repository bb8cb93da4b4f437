"""A variable of an xarray data set, in memory or on disk, as a field."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from dsp_torch.data.field import NO_EDGES, Field
from dsp_torch.data.grids import places
from dsp_torch.data.grids.grid import Grid
from dsp_torch.data.grids.gridded_field import GriddedField
from dsp_torch.data.grids.masks import blank_markers, is_mask, masked_cells
from dsp_torch.data.grids.time_axis import select_steps, time_dimension
from dsp_torch.data.limits import check_values
from dsp_torch.data.place_names import place_names
from dsp_torch.data.region import inside
from dsp_torch.data.sampling import join_nodes, sample_nodes
from dsp_torch.data.wording import counted, listed
from dsp_torch.graph import Graph

_BLOCK_VALUES = 2**24


def from_dataset(
    dataset: xr.Dataset,
    name: str | None = None,
    *,
    variable: str | None = None,
    region: Sequence[float] | None = None,
    period: Sequence[str | int] | None = None,
    num_nodes: int | None = None,
    neighbours: int = 6,
    seed: int = 0,
    build_graph: bool = True,
) -> Field:
    """Read one variable as a field on a nearest-neighbour graph, which on a grid keeps off land.

    Places that are masked or never have a value are left out; other gaps are NaN. The options are those
    of `read_field`. Without `build_graph` the nodes get no edges, and need no coordinates.
    """
    axes = places.find_axes(dataset, variable)
    data = _variable(dataset, variable, axes.dims if axes else ())
    if axes is None and (build_graph or region is not None):
        raise ValueError(f"{data.name} has no latitude and longitude, nor x and y; give it a graph")
    name = name or str(data.name)
    clock = time_dimension(data, axes.dims if axes else ())
    space = axes.dims if axes else _node_dimension(data, clock)
    data = _one_level(data, clock, *space)

    picks = places.crop(axes, region) if axes else {space[0]: np.arange(data.sizes[space[0]])}
    size = int(np.prod([len(index) for index in picks.values()]))
    if period is None:
        check_values(data.sizes[clock], size)
    steps, time = select_steps(data[clock], period, name)
    check_values(len(steps), size)
    pos = places.positions(axes, picks) if axes else None
    x = _load(data, clock, steps, picks)
    blank_markers(x, data, name)

    dataset = dataset.isel(picks)
    needs_place = build_graph or region is not None or len(space) == 2
    wanted = inside(pos, region).ravel() if pos is not None and needs_place else np.ones(size, bool)
    masked = wanted & masked_cells(dataset, data, space, x)
    empty = wanted & ~masked & np.isnan(x).all(axis=0)
    kept = wanted & ~masked & ~empty
    if not kept.any():
        raise ValueError(f"{data.name} has no values in this region and period")

    geographic = axes is not None and axes.geographic
    if pos is not None and geographic:
        pos[..., 0] = places.unbroken(pos[..., 0])
    points = None if pos is None else pos.reshape(-1, 2)
    ids = places.station_ids(dataset, space[0]) if len(space) == 1 else None
    if ids is None:
        ids = np.arange(size) if points is None else place_names(points, geographic)
    nodes = Graph(
        NO_EDGES, pos=None if points is None else points[kept], node_id=ids[kept], geographic=geographic
    )
    field = Field(x[:, kept], nodes, time, name, str(data.attrs.get("units", "")))

    lost = {"masked": masked, "without values": empty}
    if axes is not None and pos is not None and len(space) == 2:
        field = _on_grid(field, axes, pos, kept, data.isel(picks).isel({clock: 0}, drop=True))
        notes = [f"{counted(which.sum(), 'cell')} {why}" for why, which in lost.items() if which.any()]
    else:
        lost["without coordinates"] = ~wanted
        notes = [
            f"{counted(which.sum(), 'node')} {why} ({listed(ids[which])})"
            for why, which in lost.items()
            if which.any()
        ]
    field = replace(field, dropped=tuple(notes))
    if num_nodes is not None:
        return sample_nodes(field, num_nodes, neighbours, seed)
    return join_nodes(field, np.arange(nodes.num_nodes), neighbours) if build_graph else field


def _variable(dataset: xr.Dataset, variable: str | None, space: tuple[Hashable, ...]) -> xr.DataArray:
    bounds = {(values.attrs | values.encoding).get("bounds") for values in dataset.variables.values()}
    fields = {
        str(name): values
        for name, values in dataset.data_vars.items()
        if set(space) < set(values.dims)
        and values.ndim > 1
        and values.dtype.kind in "fiu"
        and name not in bounds
    }
    if not fields:
        raise ValueError("no variable varies over both time and place")
    measured = [values for values in fields.values() if not is_mask(values)] or list(fields.values())
    if variable is None and len(measured) == 1:
        return measured[0]
    if variable not in fields:
        raise ValueError(f"variable must be one of {', '.join(fields)}, got {variable!r}")
    return fields[variable]


def _node_dimension(data: xr.DataArray, clock: Hashable) -> tuple[Hashable, ...]:
    others = [dim for dim in data.dims if dim != clock]
    return ("node" if "node" in others else max(others, key=lambda dim: data.sizes[dim]),)


def _one_level(data: xr.DataArray, *kept: Hashable) -> xr.DataArray:
    others = [dim for dim in data.dims if dim not in kept]
    for dim in others:
        if data.sizes[dim] != 1:
            raise ValueError(f"{data.name} has {data.sizes[dim]} levels of {dim}; select one of them first")
    return data.squeeze(others)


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
    field: Field, axes: places.Axes, pos: np.ndarray, kept: np.ndarray, snapshot: xr.DataArray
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
