"""CF masking, levels, named axes and tracks: the same in a file as in memory."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

from dsp_torch.data import as_field, read_field
from dsp_torch.graph import Graph

HOURS = {"units": "hours since 2024-05-01"}
LAT, LON = [50.0, 50.5, 51.5], [1.0, 3.0, 2.0]


@pytest.fixture(params=["file", "memory"])
def read(request, tmp_path):
    def write_and_read(dataset, **options):
        dataset.to_netcdf(tmp_path / "data.nc")
        if request.param == "file":
            return read_field(tmp_path / "data.nc", **options)
        return as_field(xr.load_dataset(tmp_path / "data.nc"), **options)

    return write_and_read


def stations(values=None, **attributes):
    values = np.arange(6.0).reshape(2, 3) if values is None else values
    coords = {"time": ("time", range(len(values)), HOURS), "lat": ("site", LAT), "lon": ("site", LON)}
    return xr.Dataset({"v": (("time", "site"), values, attributes)}, coords)


@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        ([100, 200, -32767], {"scale_factor": 0.01}, [1, 2, np.nan]),
        ([1, 2, -32767], {}, [1, 2, np.nan]),
        ([0, 300, 301], {"scale_factor": -0.01, "valid_range": np.int16([0, 300])}, [0, -3, np.nan]),
        (
            [30000, -6, -5],
            {"_Unsigned": "true", "scale_factor": 0.001, "valid_range": np.int16([0, -6])},
            [30, 65.53, np.nan],
        ),
        ([100, 200, 300], {"add_offset": 100.0, "valid_range": [150.0, 350.0]}, [200, 300, np.nan]),
    ],
)
def test_packed_values_are_masked(read, stored, attributes, expected):
    dataset = stations(np.int16([stored, [stored[0]] * 3]), **attributes)
    np.testing.assert_allclose(read(dataset).x[0], expected, rtol=1e-6)
    np.testing.assert_allclose(as_field(dataset).x[0], expected, rtol=1e-6)


def test_missing_marks_gaps(read):
    np.testing.assert_array_equal(read(stations(), missing=[4]).x, [[0, 1, 2], [3, np.nan, 5]])


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT"])
def test_a_classic_file_that_is_cut_short_is_refused(tmp_path, form):
    path = tmp_path / "cut.nc"
    stations(np.arange(300.0).reshape(100, 3)).to_netcdf(path, format=form)
    assert read_field(path).x[-1, -1] == 299
    path.write_bytes(path.read_bytes()[:-24])
    with pytest.raises(ValueError, match="cut short"):
        read_field(path)


def test_strings_with_an_encoding_and_a_time_that_was_never_written(tmp_path):
    stations().to_netcdf(tmp_path / "ids.nc", unlimited_dims=["time"])
    with netCDF4.Dataset(tmp_path / "ids.nc", "a") as file:
        ids = file.createVariable("site", str, "site")
        ids[:], ids._Encoding = np.array(["a", "b", "c"], object), "ISO-8859-1"
        file["v"][2] = 1
    with pytest.warns(UserWarning, match="have no time"):
        field = read_field(tmp_path / "ids.nc")
    assert (field.graph.node_id.tolist(), len(field.x)) == (["a", "b", "c"], 2)


def test_a_repeated_time_is_an_error_unless_every_averages_it():
    dataset = stations().assign_coords(time=("time", [0, 0], HOURS))
    with pytest.raises(ValueError, match="--every"):
        as_field(dataset)
    assert as_field(dataset, every="1h").x.tolist() == [[1.5, 2.5, 3.5]]


def test_levels_that_never_overlap_are_merged(read):
    whole = stations()
    parts = xr.concat([whole.where(whole.time == step) for step in (0, 1)], "expver")
    field = read(parts.assign_coords(expver=[1, 5]))
    np.testing.assert_array_equal(field.x, whole.v)
    assert "levels of expver merged" in field.summary


def test_select_picks_a_level(read):
    dataset = xr.concat([stations(), stations() + 10], "depth").assign_coords(depth=np.float32([0.49, 5]))
    with pytest.raises(ValueError, match=r'--select "depth=0\.49"'):
        read(dataset)
    assert [read(dataset, select={"depth": depth}).x[0, 0] for depth in (0.49, "0.49", 5, "5")] == [
        0,
        0,
        10,
        10,
    ]
    with pytest.raises(ValueError, match="no dimension or variable 'height'"):
        read(dataset, select={"height": 5})


def test_columns_name_the_axes(read):
    dataset = xr.Dataset(
        {"v": (("a", "b"), np.arange(6.0).reshape(3, 2)), "tag": ("a", list("pqr"))},
        {"east": ("a", LON), "north": ("a", LAT), "epoch": ("b", [7, 6])},
    )
    with pytest.raises(ValueError, match="--columns longitude="):
        read(dataset)
    field = read(dataset, columns={"time": "epoch", "node": "tag", "longitude": "east", "latitude": "north"})
    assert field.x.tolist() == [[1, 3, 5], [0, 2, 4]]
    assert (field.graph.node_id.tolist(), field.graph.pos[:, 0].tolist()) == (list("pqr"), LON)


def test_a_track_is_a_log_once_a_depth_is_chosen(read):
    coords = {"time": ("time", range(3), HOURS), "lat": ("time", LAT), "lon": ("time", LON), "depth": [5, 9]}
    glider = xr.Dataset({"v": (("time", "depth"), [[1.0, 2], [3, 4], [5, 6]])}, coords)
    glider = glider.assign_coords(lat=50 + glider.lat / 100, lon=glider.lon / 100)
    with pytest.raises(ValueError, match=r"track.*--select \"depth=5"):
        read(glider)
    field = read(glider, select={"depth": 9}, every=np.timedelta64(1, "h"), cell=100)
    assert field.x.shape == (3, 3)
    assert np.nansum(field.x, axis=1).tolist() == [2, 4, 6]
    graph = Graph.from_points(np.c_[glider.lon, glider.lat], 2, geographic=True)
    assert as_field(glider, graph, select={"depth": 5}, every="1h").x.diagonal().tolist() == [1, 3, 5]


@pytest.mark.parametrize(
    "link",
    [
        ("site", [2, 1, 2], {"sample_dimension": "obs"}),
        ("obs", [0, 0, 1, 2, 2], {"instance_dimension": "site"}),
    ],
)
def test_ragged_stations(read, link):
    sites = {
        "lat": ("site", LAT),
        "lon": ("site", LON),
        "id": ("site", list("abc"), {"cf_role": "timeseries_id"}),
    }
    rows = {"v": ("obs", [1.0, 2, 3, 4, 5]), "time": ("obs", [0, 1, 1, 0, 1], HOURS)}
    field = read(xr.Dataset(sites | rows | {"link": link}))
    np.testing.assert_array_equal(field.x, [[1, np.nan, 4], [2, 3, 5]])
    assert field.graph.node_id.tolist() == list("abc")


def test_one_station_is_one_node(read):
    field = read(stations().isel(site=1))
    assert (field.x.tolist(), field.graph.pos.tolist()) == ([[1], [4]], [[3, 50.5]])
