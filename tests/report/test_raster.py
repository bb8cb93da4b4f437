import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dsp_torch.data import as_field
from dsp_torch.report.netcdf import write_netcdf, write_raster


def diagonal(cell):
    along = np.arange(100) * 100.0
    return as_field(
        pd.DataFrame({"time": np.arange(100), "x": along, "y": -along, "v": along}), cell=cell, every=10
    )


def test_a_thin_track_through_a_wide_box_stays_small(tmp_path):
    field, path = diagonal(2), tmp_path / "raster.nc"
    write_raster(path, field, field.x)
    assert path.stat().st_size < 500_000
    with xr.open_dataset(path) as raster:
        assert raster["estimate"].shape == (10, 4951, 4951)
        assert raster["estimate"].sel(time=40, x=4201, y=-4199) == 4200
        assert raster["estimate"].sel(time=40, x=4201, y=-99).isnull()
    with pytest.warns(UserWarning, match="larger --cell"):
        write_raster(path, diagonal(0.1), field.x)
    assert not path.exists()


def test_a_grid_of_degrees_is_written_with_its_grid_mapping(tmp_path):
    coords = {"time": np.arange(3), "lat": [50, 51], "lon": [1, 2, 3]}
    field = as_field(xr.DataArray(np.random.default_rng(0).random((3, 2, 3)), coords))
    write_netcdf(tmp_path / "estimate.nc", field, field.x)
    grid = xr.load_dataset(tmp_path / "estimate.nc")
    assert grid[grid["estimate"].grid_mapping].grid_mapping_name == "latitude_longitude"
