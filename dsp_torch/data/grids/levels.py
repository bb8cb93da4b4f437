"""Choosing among the levels of a dimension, such as depths or ensemble members."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dsp_torch.data.grids.places import labels, named
from dsp_torch.data.stage.select import selected
from dsp_torch.data.wording import listed


def select_levels(dataset: xr.Dataset, select: Mapping[str, Any]) -> xr.Dataset:
    """Keep these entries of each dimension, or variable along one. Unlabelled levels count from 0."""
    for name, wanted in select.items():
        axis = named(dataset, "--select", name)
        if axis.ndim > 1:
            raise ValueError(f"--select: {name} is not a dimension, nor a variable along one")
        entries = pd.DataFrame({name: labels(axis).astype(str)})
        kept = selected(entries, {name: wanted})
        dataset = dataset.isel({dim: np.flatnonzero(kept) for dim in axis.dims})
    return dataset


def choose_one(data: xr.DataArray, dim: Hashable) -> ValueError:
    levels = labels(data[dim]).astype(str)
    return ValueError(
        f"{data.name} has {len(levels)} levels of {dim} ({listed(levels)}); choose one, as in "
        f'--select "{dim}={levels[0]}", or if they are places give --columns node={dim} and a graph'
    )
