"""A run's result as pandas or xarray objects, labelled with the field's times and node ids."""

from typing import NamedTuple, overload

import numpy as np
import pandas as pd
import xarray as xr

from dsp_torch.data.field import Field
from dsp_torch.data.grids.gridded_field import GriddedField
from dsp_torch.data.times.order import as_moments, step_times
from dsp_torch.nn import Reconstruction, Result


class Frames(NamedTuple):
    """A result as DataFrames. The rows are times, or runs and times for a batch.

    Attributes:
        estimate: A column for each node.
        std: Its standard deviation, or `None` if the estimator has none.
        positions: A column for each sensor, holding the id of the node that it read.
        next_positions: Where the sensors go after the last step, in one row for each run.
    """

    estimate: pd.DataFrame
    std: pd.DataFrame | None
    positions: pd.DataFrame
    next_positions: pd.DataFrame


class ReconstructionFrames(NamedTuple):
    """A reconstruction as DataFrames, with the rows and columns of `Frames.estimate`.

    Attributes:
        estimate: A column for each node.
        std: Its standard deviation.
        suspect: Which readings were rejected as faults.
    """

    estimate: pd.DataFrame
    std: pd.DataFrame
    suspect: pd.DataFrame


@overload
def to_pandas(result: Result, field: Field) -> Frames: ...
@overload
def to_pandas(result: Reconstruction, field: Field) -> ReconstructionFrames: ...
def to_pandas(result: Result | Reconstruction, field: Field) -> Frames | ReconstructionFrames:
    """Label the result of a run, or a reconstruction, over the last snapshots of `field`.

    With several variables the columns have the levels `variable` and `node`.
    """
    maps, runs, time = _unpack(result, field)
    rows = time if runs is None else pd.MultiIndex.from_product([runs, time])
    columns = _nodes(field)
    if field.variables:
        columns = pd.MultiIndex.from_product([field.variables, columns], names=["variable", "node"])

    def frame(values: np.ndarray, rows: pd.Index, columns: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(values.reshape(len(rows), len(columns)), rows, columns)

    frames = {name: frame(values, rows, columns) for name, values in maps.items()}
    if isinstance(result, Reconstruction):
        return ReconstructionFrames(**frames)
    positions = field.graph.node_id[result.positions.numpy(force=True)]
    sensors = pd.RangeIndex(positions.shape[-1], name="sensor")
    return Frames(
        frames["estimate"],
        frames.get("std"),
        frame(positions[..., :-1, :], rows, sensors),
        frame(positions[..., -1, :], pd.RangeIndex(1, name="run") if runs is None else runs, sensors),
    )


def to_xarray(result: Result | Reconstruction, field: Field) -> xr.Dataset:
    """Label the result of a run, or a reconstruction, over the last snapshots of `field`.

    The variables are `estimate` and any `std`, with `positions` and `next_positions` for a run and `suspect`
    and any `samples` for a reconstruction. A batch adds the dimension `run`, several variables the dimension
    `variable`, and samples the dimension `sample`.
    A gridded field comes back on its grid, with NaN wherever there is no node.
    """
    maps, runs, time = _unpack(result, field)
    run = () if runs is None else ("run",)
    dims = (*run, "time", "variable") if field.variables else (*run, "time")
    units = {"units": field.units} if field.units else {}
    labelled = xr.Dataset(
        {
            name: in_place(values, dims, field).assign_attrs({} if name == "suspect" else units)
            for name, values in maps.items()
        },
        {"time": time},
    )
    if field.variables:
        labelled.coords.update(
            {"variable": list(field.variables), "units": ("variable", list(field.variable_units))}
        )
    if isinstance(result, Reconstruction):
        if result.samples is not None:
            draws = result.samples.numpy(force=True).copy()
            draws = draws.swapaxes(-1, -2) if field.variables else draws
            labelled["samples"] = in_place(draws, (*run, "sample", *dims[len(run) :]), field).assign_attrs(
                units
            )
        return labelled
    positions = field.graph.node_id[result.positions.numpy(force=True)]
    return labelled.assign(
        positions=((*run, "time", "sensor"), positions[..., :-1, :]),
        next_positions=((*run, "sensor"), positions[..., -1, :]),
    )


def _unpack(
    result: Result | Reconstruction, field: Field
) -> tuple[dict[str, np.ndarray], pd.Index | None, pd.Index]:
    """The maps by name with the nodes last, the runs of a batch, and the times."""
    tensors = {"estimate": result.estimate, "std": result.std}
    tensors |= {"suspect": result.suspect} if isinstance(result, Reconstruction) else {}
    maps = {name: values.numpy(force=True).copy() for name, values in tensors.items() if values is not None}
    shape, axes = maps["estimate"].shape, field.x.ndim
    if len(shape) < axes or shape[1 - axes :] != field.x.shape[1:] or shape[-axes] > len(field.x):
        raise ValueError(
            f"the result has shape {list(shape)}, so it is not from this field, "
            f"whose steps and nodes have the shape {list(field.x.shape)}"
        )
    if len(runs := list(shape[:-axes])) > 1:
        raise ValueError(f"a result may have one dimension of runs, got {runs}; flatten the batch")
    time = step_times(field)[len(field.x) - shape[-axes] :]
    moments = as_moments(time)
    return (
        {name: values.swapaxes(-1, -2) if field.variables else values for name, values in maps.items()},
        pd.RangeIndex(runs[0], name="run") if runs else None,
        pd.Index(time if moments is None else moments, name="time"),
    )


def _nodes(field: Field) -> pd.Index:
    return pd.Index(field.graph.node_id, name="node", tupleize_cols=False)


def in_place(values: np.ndarray, dims: tuple[str, ...], field: Field) -> xr.DataArray:
    """Values `[..., N]` on the field's grid, or else along its nodes."""
    if isinstance(field, GriddedField):
        frame = field.frame
        cells = np.full(
            (*values.shape[:-1], frame.size), False if values.dtype == bool else np.nan, dtype=values.dtype
        )
        cells[..., field.cells] = values
        return xr.DataArray(cells[..., frame.values], frame.coords, (*dims, *frame.dims))
    along = xr.DataArray(values, {"node": _nodes(field)}, (*dims, "node"))
    if field.graph.pos is None:
        return along
    axes = ("longitude", "latitude") if field.graph.geographic else ("x", "y")
    return along.assign_coords(
        {axis: ("node", pos) for axis, pos in zip(axes, field.graph.pos.T, strict=False)}
    )
