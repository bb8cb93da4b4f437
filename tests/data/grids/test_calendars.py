import cftime
import numpy as np
import pytest
import xarray as xr

from dsp_torch.data import read_field
from dsp_torch.report.exports import write_netcdf


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "all_leap", "standard"])
@pytest.mark.parametrize("every", [None, "1d"])
@pytest.mark.parametrize(
    "days", [[56, 57, 58, 59, 60, 61], [56, 57, 58, 61, 62, 63], [27, 28, 29, 30, 31, 33]]
)
def test_the_calendar_of_the_input_is_kept(tmp_path, calendar, every, days):
    about = {"units": "days since 2004-01-01", "calendar": calendar}
    axes = {"time": ("time", days, about), "lat": [1.0, 2, 3], "lon": [1.0, 2, 3]}
    values = np.random.default_rng(0).random((6, 3, 3))
    xr.DataArray(values, axes, list(axes), "v").to_netcdf(tmp_path / "in.nc")
    field = read_field(tmp_path / "in.nc", every=every)
    write_netcdf(tmp_path / "out.nc", field, field.x)
    saved = xr.load_dataset(tmp_path / "out.nc", decode_times=False)
    dates = cftime.num2date(saved.time.values, saved.time.units, saved.time.calendar)
    assert saved.time.calendar == calendar.replace("standard", "proleptic_gregorian")
    assert cftime.date2num(dates, about["units"]).tolist() == list(range(days[0], days[-1] + 1))
    np.testing.assert_allclose(saved.estimate[np.subtract(days, days[0])], values)
    assert read_field(tmp_path / "out.nc").calendar == calendar
