"""Gridded and station data in NetCDF files, such as HadISST and ERSST."""

from pathlib import Path
from typing import Any

import netCDF4
import xarray as xr

from dsp_torch.data.field import Field
from dsp_torch.data.grids.places import MAX_AXIS
from dsp_torch.data.grids.variable import from_dataset
from dsp_torch.data.wording import naming


def read_netcdf(path: str | Path, *, select: Any = None, columns: Any = None, **options: Any) -> Field:
    """Read one variable of a local file. The options are those of `from_dataset`."""
    path = Path(path).expanduser()
    with naming(path):
        if not path.is_file():
            raise ValueError("no such file")
        try:
            _check_header(path)
            with xr.open_dataset(
                path, engine="netcdf4", decode_times=False, decode_timedelta=False
            ) as dataset:
                return from_dataset(dataset, path.name, **options)
        except (OSError, RuntimeError) as error:  # A damaged chunk raises the latter.
            raise ValueError(
                f"cannot be read as NetCDF ({getattr(error, 'strerror', None) or error})"
            ) from None


def _check_header(path: Path) -> None:
    """Refuse an overlong dimension, whose coordinates xarray would load on opening the file."""
    with netCDF4.Dataset(path.resolve()) as header:
        for name, dimension in header.dimensions.items():
            if len(dimension) > MAX_AXIS:
                raise ValueError(
                    f"{name} has {len(dimension):,} entries, more than the limit of {MAX_AXIS:,}"
                )
