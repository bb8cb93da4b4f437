"""Stored numbers as measurements: xarray's CF decoding, and the gaps that it leaves unmarked."""

import numpy as np
import xarray as xr
from netCDF4 import default_fillvals

_APPLIED = {
    "_FillValue",
    "missing_value",
    "scale_factor",
    "add_offset",
    "_Unsigned",
    "_Encoding",
    "coordinates",
}


def decoded(dataset: xr.Dataset) -> xr.Dataset:
    """Unpack, lazily, whatever xarray has not unpacked yet. Times stay as they are."""
    dataset = dataset.copy()
    for values in dataset.variables.values():
        # Servers also write these on variables that they cannot apply to, and xarray trips on them.
        for key, kinds in (("_Encoding", "S"), ("_Unsigned", "iu")):
            if values.dtype.kind not in kinds:
                values.attrs.pop(key, None)
        values.encoding = {key: value for key, value in values.encoding.items() if key not in values.attrs}
    if not any(v.dtype == "S1" or _APPLIED & {*v.attrs} for v in dataset.variables.values()):
        return dataset
    return xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)


def invalid(values: np.ndarray, data: xr.DataArray) -> np.ndarray:
    """Which `values` of `data` were never written, or lie outside its valid range."""
    stored = np.dtype(data.encoding.get("dtype", data.dtype))
    scale, offset = data.encoding.get("scale_factor", 1), data.encoding.get("add_offset", 0)
    packed = stored.kind in "iu" and bool({"scale_factor", "add_offset"} & {*data.encoding})
    unsigned = str(data.encoding.get("_Unsigned")).lower() == "true"
    slack = scale / 2 if packed else 0  # For the rounding in unpacking; it has the sign of the scale.

    def unpacked(number: int) -> float:
        return float(number % 256**stored.itemsize if unsigned and number < 0 else number) * scale + offset

    found = np.zeros(values.shape, bool)
    # Bytes have too few values to spare one as a default.
    if stored.kind in "iu" and stored.itemsize > 1 and "_FillValue" not in data.encoding and not unsigned:
        found |= np.abs(values - unpacked(int(default_fillvals[stored.str[1:]]))) <= abs(slack)
    limits = np.ravel(data.attrs.get("valid_range", []))
    low, high = limits if len(limits) == 2 else (data.attrs.get("valid_min"), data.attrs.get("valid_max"))
    for limit, side in ((low, -1), (high, 1)):
        if isinstance(limit, int | np.integer):  # An integer limit is in the packed values' own units.
            limit, side = unpacked(int(limit)) + side * slack, side * np.sign(scale)
        if isinstance(limit, float | np.floating):
            found |= values > limit if side > 0 else values < limit
    return found
