import netCDF4
import numpy as np
import pytest
import xarray as xr
from scipy.sparse.csgraph import connected_components

from dsp_torch.data import read_field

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
        return read_field(tmp_path / "field.nc", **options)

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
    assert field.dropped == ("2 cells without values",)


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


@pytest.mark.parametrize(
    "ids",
    [
        {"station": ["c", "007", "a", "d"]},
        {"station": range(4), "station_name": ("station", np.array([b"c  ", b"007", b"a", b"d"]))},
        {"wmo": ("station", ["c", "007", "a", "d"], {"cf_role": "timeseries_id"})},
    ],
)
def test_stations_keep_their_ids_and_an_empty_one_is_named(read, ids):
    places = {"lat": ("station", [10.0, 11, 12, 13]), "lon": ("station", [5.0, 7, 6, 5])}
    values = np.arange(96.0).reshape(4, 24)
    values[2] = np.nan
    field = read(xr.Dataset({"rain": (("station", "time"), values), **places, **ids}, {"time": DAYS}))
    np.testing.assert_array_equal(field.x, values[[0, 1, 3]].T)
    assert field.graph.node_id.tolist() == ["c", "007", "d"]
    assert field.dropped == ("1 node without values ('a')",)


def isthmus():
    """Two seas, either side of 3°E, and where the land is."""
    dataset = grid(lon=range(7), lat=range(5))
    return dataset, (dataset.lon == 3) & (dataset.lat >= 0)


def assert_two_seas(field, nodes=30):
    count, part = connected_components(field.graph.adjacency)
    west = field.x[0] % 1000 < 3
    assert (count, len(part)) == (2, nodes)
    np.testing.assert_array_equal(part == part[west][0], west)


@pytest.mark.parametrize("num_nodes", [None, 8])
def test_land_given_as_missing_value_parts_two_seas(read, num_nodes):
    dataset, land = isthmus()
    dataset["sst"] = dataset.sst.where(~land, -99).assign_attrs(missing_value=-99.0)
    dataset["sst"].encoding["_FillValue"] = None
    assert_two_seas(read(dataset, num_nodes=num_nodes), num_nodes or 30)


@pytest.mark.parametrize(
    ("name", "on_land", "at_sea", "attributes", "fill"),
    [
        ("land_mask", 1, 0, {}, None),
        ("sea_mask", 0, 1, {}, None),
        ("mask", 0, 1, {"comment": "0 = land, 1 = ocean"}, None),
        ("mask", 2, 1, {"flag_masks": [1, 2], "flag_meanings": "water land"}, None),
        ("share", 100, 10, {"standard_name": "land_area_fraction", "units": "%"}, None),
        ("mask", 1, 0, {}, 0.0),
        ("land_mask", 0, 1, {}, 0.0),
    ],
)
def test_a_mask_variable_is_honoured_either_way_round(read, name, on_land, at_sea, attributes, fill):
    dataset, land = isthmus()
    dataset[name] = xr.where(land, on_land, at_sea).assign_attrs(attributes)
    if fill is not None:
        dataset["sst"] = dataset.sst.where(~land, fill)
    field = read(dataset)
    assert_two_seas(field)
    assert field.dropped == ("5 cells masked",)


def test_a_mask_spares_air_temperature_and_is_not_guessed_at(read):
    dataset, land = isthmus()
    assert read(dataset.rename(sst="t2m").assign(lsm=1 * land)).graph.num_nodes == 35
    with pytest.warns(UserWarning, match="rename it land_mask"):
        assert read(dataset.assign(mask=1 * land)).graph.num_nodes == 35


def test_a_curvilinear_grid(read):
    dataset, land = isthmus()
    dataset = dataset.where(~land).rename(lat="j", lon="i")
    turned = {
        "nav_lon": 178 + 0.8 * dataset.i - 0.6 * dataset.j,
        "nav_lat": 0.6 * dataset.i + 0.8 * dataset.j,
    }
    assert_two_seas(read(dataset.assign_coords(turned)))


@pytest.mark.parametrize("lon", [range(0, 360, 10), range(0, 361, 10), range(-180, 180, 10)])
def test_a_globe_wraps_round_and_a_region_of_it_does_not(read, lon):
    dataset = grid(lon).where(lambda dataset: dataset.lon != 90)
    graph = read(dataset).graph
    assert (graph.num_nodes, connected_components(graph.adjacency)[0]) == (105, 1)
    assert connected_components(read(dataset, region=(0, 40, -160, 170)).graph.adjacency)[0] == 2


@pytest.mark.parametrize("sizes", [(10**5, 1000, 1000), (10**10, 2, 2), (2, 20_000, 20_000)])
def test_a_small_file_that_declares_too_much_is_refused(tmp_path, sizes):
    with netCDF4.Dataset(tmp_path / "huge.nc", "w") as file:
        for name, size in zip(("time", "lat", "lon"), sizes, strict=True):
            file.createDimension(name, size)
            axis = file.createVariable(name, "f8", name, chunksizes=[2] if size == 2 else [1000])
            if name != "time":
                axis[:] = np.linspace(0, 80, size)
        file.createVariable("sst", "f4", ("time", "lat", "lon"), chunksizes=(2, 2, 2))
    with pytest.raises(ValueError, match="more than the limit"):
        read_field(tmp_path / "huge.nc")


@pytest.mark.parametrize(
    ("dataset", "options", "message"),
    [
        (grid().assign(ice=grid().sst), {}, "one of sst, ice"),
        (grid(), {"variable": "wind"}, "'wind'"),
        (grid(), {"region": (50, 60, 0, 10)}, "holds no place"),
        (grid(), {"region": (150, 210, 10, 30)}, "south, north"),
        (grid(), {"period": (1990, 1991)}, "2016-01-01 to 2017-12-01"),
        (grid(), {"period": ("May", "June")}, "period must be"),
        (grid(), {"num_nodes": 13}, "num_nodes=13"),
        (grid().expand_dims(depth=[0, 5]), {}, "2 levels of depth"),
        (grid().rename(lat="row"), {}, "no latitude"),
    ],
)
def test_errors_name_the_cause(read, dataset, options, message):
    with pytest.raises(ValueError, match=message):
        read(dataset, **options)


def test_a_missing_or_foreign_file(tmp_path):
    with pytest.raises(ValueError, match="neither a file"):
        read_field(tmp_path / "text.nc")
    (tmp_path / "text.nc").write_text("not NetCDF")
    with pytest.raises(ValueError, match="cannot be read as NetCDF"):
        read_field(tmp_path / "text.nc")
