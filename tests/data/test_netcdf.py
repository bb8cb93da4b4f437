import numpy as np
import pytest
import xarray as xr

from dsp_torch.data.netcdf import read_netcdf

MONTHS = np.arange("2016-01", "2018-01", dtype="datetime64[M]").astype("datetime64[D]")
DAYS = ("time", MONTHS.astype(float), {"units": "days since 1970-01-01"})


def grid(lon=(150, 170, 190, 210), lat=(10, 20, 30), time=DAYS):
    """Each value spells out its own month, latitude and longitude."""
    month, north, east = np.meshgrid(np.arange(24), lat, np.mod(lon, 360), indexing="ij")
    sst = (("time", "lat", "lon"), 1e6 * month + 1e3 * north + east, {"units": "degC"})
    return xr.Dataset({"sst": sst}, {"time": time, "lat": list(lat), "lon": list(lon)})


@pytest.fixture
def read(tmp_path):
    def write_and_read(dataset, **options):
        dataset.to_netcdf(tmp_path / "field.nc")
        return read_netcdf(tmp_path / "field.nc", **options)

    return write_and_read


@pytest.mark.parametrize("lon", [(150, 170, 190, 210), (-170, -150, 150, 170)])
@pytest.mark.parametrize("edges", [(170, -170), (170, 190), (-190, -170)])
def test_a_region_spans_the_date_line_in_either_convention(read, lon, edges):
    field = read(grid(lon, lat=(30, 20, 10)).transpose("lon", "time", "lat"), region=(20, 30, *edges))
    east, north = field.graph.pos.T
    assert set(field.graph.node_id) == {"20N 170E", "20N 170W", "30N 170E", "30N 170W"}
    assert np.ptp(east) == 20
    np.testing.assert_array_equal(field.x[3], 3e6 + 1e3 * north + east % 360)


def test_a_region_spans_greenwich_or_the_globe(read):
    dataset = grid(lon=(0, 10, 180, 350))
    assert set(read(dataset, region=(10, 10, -10, 10)).graph.pos[:, 0]) == {-10, 0, 10}
    assert read(dataset, region=(-90, 90, -180, 180)).graph.num_nodes == 12


def test_a_period_includes_both_ends_and_time_runs_forwards(read):
    field = read(grid().isel(time=slice(None, None, -1)), period=("2016-11", 2017))
    assert (field.x[:, 0] // 1e6).tolist() == list(range(10, 24))
    assert str(field.time[0]) == "2016-11-01"


def test_ersst_with_depth_land_and_a_wrong_calendar(read):
    attributes = {"units": "seconds since 1970-01-01T00:00:00Z", "calendar": "360_day"}
    dataset = grid(time=("time", 86400 * MONTHS.astype(float), attributes))
    dataset["sst"][:, 0, 0] = np.nan
    with pytest.warns(UserWarning, match="360_day"):
        field = read(dataset.expand_dims(depth=[0.0], axis=1))
    assert field.x.shape == (24, 11)
    assert list(map(str, field.time)) == list(map(str, MONTHS))


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_true_360_day_calendar_is_believed(read):
    time = ("time", 30.0 * np.arange(24) + 29, {"units": "days since 2000-01-01", "calendar": "360_day"})
    assert read(grid(time=time)).time[1] == "2000-02-30"


def test_hadisst_with_bounds_land_and_undeclared_ice(read):
    dataset = grid().assign(time_bnds=(("time", "nv"), np.zeros((24, 2))))
    dataset["sst"][:, 0, 0], dataset["sst"][:, 0, 1], dataset["sst"][:2, 1, 1] = np.nan, -1000, -1000
    dataset["sst"].encoding["_FillValue"] = -1e30
    with pytest.warns(UserWarning, match="-1000"):
        field = read(dataset)
    assert field.x.shape == (24, 10)
    assert np.isnan(field.x).sum() == 2
    assert np.nanmin(field.x) > 0


def test_minus_1000_is_a_value_where_it_is_no_temperature(read):
    dataset = grid().rename(sst="height")
    dataset["height"].attrs["units"] = "m"
    dataset["height"][:] = -1000
    assert (read(dataset).x == -1000).all()


def test_the_valid_range_of_packed_values_is_in_packed_units(read):
    dataset = grid()
    dataset["sst"][:] = 300.0
    dataset["sst"][0, 0, 0] = 320.0
    dataset["sst"].attrs["valid_range"] = np.array([-300, 4500], dtype="int16")
    dataset["sst"].encoding = {
        "dtype": "int16",
        "scale_factor": 0.01,
        "add_offset": 273.0,
        "_FillValue": -999,
    }
    assert np.argwhere(np.isnan(read(dataset).x)).tolist() == [[0, 0]]


def test_stations(read):
    places = {"lat": ("station", [10.0, 11, 12]), "lon": ("station", [5.0, 7, 6])}
    values = np.arange(72.0).reshape(3, 24)
    field = read(xr.Dataset({"rain": (("station", "time"), values), **places}, {"time": DAYS}), nodes=3)
    np.testing.assert_array_equal(field.x, values.T)


@pytest.mark.parametrize(
    ("dataset", "options", "message"),
    [
        (grid().assign(ice=grid().sst), {}, "one of sst, ice"),
        (grid(), {"variable": "wind"}, "'wind'"),
        (grid(), {"region": (50, 60, 0, 10)}, "holds no place"),
        (grid(), {"region": (150, 210, 10, 30)}, "south, north"),
        (grid(), {"period": (1990, 1991)}, "2016-01-01 to 2017-12-01"),
        (grid(), {"period": ("May", "June")}, "period must be"),
        (grid(), {"nodes": 13}, "nodes=13"),
        (grid().expand_dims(depth=[0, 5]), {}, "2 levels of depth"),
        (grid().rename(lat="row"), {}, "no latitude"),
    ],
)
def test_errors_name_the_cause(read, dataset, options, message):
    with pytest.raises(ValueError, match=message):
        read(dataset, **options)


def test_a_missing_or_foreign_file(tmp_path):
    with pytest.raises(ValueError, match="no such file"):
        read_netcdf(tmp_path / "text.nc")
    (tmp_path / "text.nc").write_text("not NetCDF")
    with pytest.raises(ValueError, match="cannot be read as NetCDF"):
        read_netcdf(tmp_path / "text.nc")
