"""Variables that say which values of another to keep: quality flags, and those that `select` names."""

import re
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dsp_torch._wording import counted, listed
from dsp_torch.data.checks.ranges import parse_range
from dsp_torch.data.grids.coordinates import labels

_FAILED = re.compile(r"(qc_)?(fail|bad|invalid|reject|erroneous)(ed|ure)?(_(data|value))?", re.IGNORECASE)
_ARGO_BAD = 4  # Also in OceanSITES and SeaDataNet, whose files may name the table and not list its codes.


class Filter(NamedTuple):
    """A variable along the data's dimensions, which of its values rule a datum out, and any warning."""

    values: xr.DataArray
    rejects: Callable[[np.ndarray], np.ndarray]
    advice: str = ""

    def blank(self, x: np.ndarray, values: np.ndarray, name: str) -> None:
        """Put NaN in `x` wherever its loaded `values` say so."""
        rejected = self.rejects(values) & ~np.isnan(x)
        if self.advice and rejected.any():
            count = counted(int(rejected.sum()), "value")
            warnings.warn(f"{name}: read {count} flagged as failed as missing; {self.advice}", stacklevel=5)
        x[rejected] = np.nan


def filters_of(dataset: xr.Dataset, data: xr.DataArray, select: Mapping[str, Any]) -> list[Filter]:
    """Those of `select` that lie along several dimensions, and the flags that it does not name."""
    filters = []
    for name, wanted in select.items():
        if name in dataset.variables and dataset[name].ndim > 1:
            if not set(dataset[name].dims) <= set(data.dims):
                raise ValueError(f"--select: {name} does not lie along the dimensions of {data.name}")
            filters.append(Filter(_like(data, dataset[name]), partial(_not_among, name, wanted)))
    linked = [*str(data.attrs.get("ancillary_variables")).split(), f"{data.name}_QC", f"{data.name}_qc"]
    for name in dict.fromkeys(linked):
        if name in dataset.variables and name not in select and set(dataset[name].dims) <= set(data.dims):
            flags = dataset[name]
            if (rejects := _failures(flags.attrs)) is not None:
                advice = f'to choose the flags yourself, give a list or a range, as in --select "{name}=0.."'
                filters.append(Filter(_like(data, flags), rejects, advice))
    return filters


def _failures(attrs: Mapping[Any, Any]) -> Callable[[np.ndarray], np.ndarray] | None:
    failed = np.array([bool(_FAILED.fullmatch(word)) for word in str(attrs.get("flag_meanings")).split()])
    codes = pd.to_numeric(re.findall(r"-?\d+", str(np.ravel(attrs.get("flag_values", [])).tolist())))
    if failed.any() and len(codes) == len(failed):
        return partial(np.isin, test_elements=codes[failed])
    if failed.any() and np.size(masks := attrs.get("flag_masks", [])) == len(failed):
        bits = int(np.bitwise_or.reduce(np.ravel(masks)[failed].astype(np.int64)))
        return lambda flags: np.nan_to_num(flags).astype(np.int64) & bits > 0
    if "reference table 2" in str(attrs.get("conventions")).lower():
        return partial(np.equal, _ARGO_BAD)
    return None


def _not_among(name: str, wanted: Any, values: np.ndarray) -> np.ndarray:
    if (ends := parse_range(wanted)) is not None:
        kept = (ends[0] <= values) & (values <= ends[1])
    else:
        numbers = pd.to_numeric(np.atleast_1d(np.asarray(wanted, object)), errors="coerce")
        kept = np.isin(values, numbers.astype(values.dtype))
    if not kept.any():
        raise ValueError(f"--select: {name} has no {wanted}, only {listed(np.unique(values))}")
    return ~kept


def _like(data: xr.DataArray, values: xr.DataArray) -> xr.DataArray:
    """Numbers along all of `data`'s dimensions, in its order."""
    variable = values.variable
    if variable.dtype.kind not in "biuf":
        numbers = pd.to_numeric(labels(values), errors="coerce").astype(float)
        variable = xr.Variable(values.dims, numbers.reshape(values.shape))
    if set(variable.dims) != set(data.dims):
        variable = variable.set_dims(dict(data.sizes))
    return xr.DataArray(variable.transpose(*data.dims))
