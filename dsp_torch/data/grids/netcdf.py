"""Opening a NetCDF file, with checks of its header."""

import mmap
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

from dsp_torch._wording import naming
from dsp_torch.data.grids.coordinates import MAX_AXIS


@contextmanager
def open_netcdf(path: Path) -> Iterator[xr.Dataset]:
    """The file, not yet decoded. An error that leaves the block names it."""
    with naming(path):
        if not path.is_file():
            raise ValueError("no such file")
        try:
            with _opened(path) as file:
                _check_header(file, path)
                yield xr.open_dataset(xr.backends.NetCDF4DataStore(file), decode_cf=False)
        except (OSError, RuntimeError) as error:  # A damaged chunk raises the latter.
            raise ValueError(
                f"cannot be read as NetCDF ({getattr(error, 'strerror', None) or error})"
            ) from None


@contextmanager
def _opened(path: Path) -> Iterator[netCDF4.Dataset]:
    with path.open("rb") as stream:
        if stream.read(4) != b"\x89HDF":
            with netCDF4.Dataset(path.resolve()) as file:
                yield file
            return
        # HDF5 shares one handle for each file, and crashes if that is closed while, say, a notebook holds it.
        mapped = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
    with mapped, netCDF4.Dataset("in-memory", memory=mapped) as file:
        yield file


def _check_header(header: netCDF4.Dataset, path: Path) -> None:
    for name, dimension in header.dimensions.items():
        if len(dimension) > MAX_AXIS:  # xarray would load its coordinates on opening the file.
            raise ValueError(f"{name} has {len(dimension):,} entries, more than the limit of {MAX_AXIS:,}")
    # The library reads zeros past the end of a classic file.
    if header.disk_format == "NETCDF3" and path.stat().st_size < (size := _classic_size(header)):
        raise ValueError(f"cut short at {path.stat().st_size:,} of {size:,} bytes; download it again")


def _classic_size(file: netCDF4.Dataset) -> int:
    """The fewest bytes that hold this header and its values. Names and attributes are padded to 4 bytes."""
    variables = file.variables.values()
    attributes = [item for owner in (file, *variables) for item in vars(owner).items()]
    names = [*file.dimensions, *file.variables, *(name for name, _ in attributes)]
    contents = [len(value) if isinstance(value, str) else np.asarray(value).nbytes for _, value in attributes]
    padded = sum(size + -size % 4 for size in [*map(len, names), *contents])
    header = 32 + 8 * len(file.dimensions) + 12 * len(attributes) + padded
    return header + sum(28 + 4 * v.ndim + int(v.size) * v.dtype.itemsize for v in variables)
