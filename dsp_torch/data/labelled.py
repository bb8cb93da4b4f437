"""A run's result as pandas or xarray objects, labelled with the field's times and node ids."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dsp_torch.data.field import Field
from dsp_torch.data.grids.gridded_field import GriddedField
from dsp_torch.data.time_order import as_moments
from dsp_torch.nn import Result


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


def to_pandas(result: Result, field: Field) -> Frames:
    """Label the result of a run over the last snapshots of `field`."""
    estimate, std, positions, time = _unpack(result, field)
    runs = pd.RangeIndex(len(estimate) if estimate.ndim == 3 else 1, name="run")
    rows = pd.MultiIndex.from_product([runs, time]) if estimate.ndim == 3 else time
    nodes, sensors = _nodes(field), pd.RangeIndex(positions.shape[-1], name="sensor")

    def frame(values: np.ndarray, rows: pd.Index, columns: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(values.reshape(len(rows), len(columns)), rows, columns)

    return Frames(
        frame(estimate, rows, nodes),
        None if std is None else frame(std, rows, nodes),
        frame(positions[..., :-1, :], rows, sensors),
        frame(positions[..., -1, :], runs, sensors),
    )


def to_xarray(result: Result, field: Field) -> xr.Dataset:
    """Label the result of a run over the last snapshots of `field`.

    The variables are `estimate`, `std` if there is one, `positions` and `next_positions`; a batch adds
    the dimension `run`. A gridded field comes back on its grid, with NaN wherever there is no node.
    """
    estimate, std, positions, time = _unpack(result, field)
    run = ("run",) if estimate.ndim == 3 else ()
    units = {"units": field.units} if field.units else {}
    maps = {
        name: in_place(values, (*run, "time"), field).assign_attrs(units)
        for name, values in (("estimate", estimate), ("std", std))
        if values is not None
    }
    paths = {
        "positions": ((*run, "time", "sensor"), positions[..., :-1, :]),
        "next_positions": ((*run, "sensor"), positions[..., -1, :]),
    }
    return xr.Dataset(maps | paths, {"time": time})


def _unpack(result: Result, field: Field) -> tuple[np.ndarray, np.ndarray | None, np.ndarray, pd.Index]:
    """The estimate, its deviation, the positions as ids, and the times."""
    *runs, steps, nodes = result.estimate.shape
    if len(runs) > 1:
        raise ValueError(f"a result may have one dimension of runs, got {runs}; flatten the batch")
    if steps > len(field.x) or nodes != field.graph.num_nodes:
        raise ValueError(
            f"the result has {steps} steps and {nodes} nodes, so it is not from this field, "
            f"which has {len(field.x)} and {field.graph.num_nodes}"
        )
    time = (np.arange(len(field.x)) if field.time is None else field.time)[len(field.x) - steps :]
    moments = as_moments(time)
    return (
        result.estimate.numpy(force=True).copy(),
        None if result.std is None else result.std.numpy(force=True).copy(),
        field.graph.node_id[result.positions.numpy(force=True)],
        pd.Index(time if moments is None else moments, name="time"),
    )


def _nodes(field: Field) -> pd.Index:
    return pd.Index(field.graph.node_id, name="node", tupleize_cols=False)


def in_place(values: np.ndarray, dims: tuple[str, ...], field: Field) -> xr.DataArray:
    """Values `[..., N]` on the field's grid, or else along its nodes."""
    if isinstance(field, GriddedField):
        frame = field.frame
        cells = np.full((*values.shape[:-1], frame.size), np.nan, dtype=values.dtype)
        cells[..., field.cells] = values
        return xr.DataArray(cells[..., frame.values], frame.coords, (*dims, *frame.dims))
    along = xr.DataArray(values, {"node": _nodes(field)}, (*dims, "node"))
    if field.graph.pos is None:
        return along
    axes = ("longitude", "latitude") if field.graph.geographic else ("x", "y")
    return along.assign_coords(
        {axis: ("node", pos) for axis, pos in zip(axes, field.graph.pos.T, strict=False)}
    )
