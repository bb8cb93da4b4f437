import json
from xml.etree import ElementTree

import netCDF4
import numpy as np
import pytest
import xarray as xr

from dsp_torch import Graph
from dsp_torch.data import Field, read_field
from dsp_torch.report.exports import write_geojson, write_gpx, write_netcdf

NAMES = ["007", "<b>&é", "c"]
EDGES = [[0, 1], [1, 2]]
GRAPH = Graph(EDGES, pos=[[350.0, 38], [351, 39], [352, 40]], node_id=NAMES, geographic=True)
ROUTES = np.array([[[0, 1, 2], [1, -1, -1]], [[2, 1, -1], [1, 0, -1]]])
TIME = np.array(["2024-01-01T06", "2024-01-01T07"], dtype="datetime64[ns]")


def test_geojson_has_a_feature_for_each_sensor_and_step(tmp_path):
    write_geojson(tmp_path / "r", GRAPH, ROUTES, TIME)
    features = json.loads((tmp_path / "r").read_text())["features"]
    assert [one["geometry"]["type"] for one in features] == ["LineString"] * 2 + ["Point", "LineString"]
    assert features[0]["geometry"]["coordinates"] == [[-10, 38], [-9, 39], [-8, 40]]
    assert features[0]["properties"] == {
        "sensor": 0,
        "step": 0,
        "nodes": NAMES,
        "time": "2024-01-01T06:00:00",
    }


def test_geojson_is_cut_at_the_antimeridian(tmp_path):
    write_geojson(tmp_path / "r", Graph([[0], [1]], pos=[[179, 0], [181, 2]], geographic=True), [[[0, 1]]])
    (feature,) = json.loads((tmp_path / "r").read_text())["features"]
    assert feature["geometry"]["coordinates"] == [[[179, 0], [180, 1]], [[-180, 1], [-179, 2]]]


def test_gpx_joins_each_sensors_steps(tmp_path):
    write_gpx(tmp_path / "r", GRAPH, ROUTES, TIME)
    routes = ElementTree.parse(tmp_path / "r").findall("{*}rte")
    names = [[name.text for name in route.findall("{*}rtept/{*}name")] for route in routes]
    assert names == [[*NAMES, NAMES[1]], [NAMES[1], NAMES[0]]]
    assert routes[0].find("{*}rtept").attrib == {"lat": "38.0000000", "lon": "-10.0000000"}


@pytest.mark.parametrize("write", [write_geojson, write_gpx])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((Graph(EDGES, pos=GRAPH.pos), ROUTES), "longitudes and latitudes"),
        ((GRAPH, ROUTES[0]), "steps, sensors, nodes"),
        ((GRAPH, ROUTES + 1), "holds 3"),
        ((GRAPH, ROUTES, TIME[:1]), "2 steps"),
    ],
)
def test_bad_routes_leave_no_file(tmp_path, write, arguments, message):
    with pytest.raises(ValueError, match=message):
        write(tmp_path / "r", *arguments)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("time", [TIME, None, np.array(["early", "late"])])
def test_netcdf_of_stations(tmp_path, time):
    x = np.arange(6.0).reshape(2, 3)
    write_netcdf(tmp_path / "e.nc", Field(x, GRAPH, time, units="K"), x, x / 2)
    saved = xr.load_dataset(tmp_path / "e.nc")
    assert saved.node_id.values.tolist() == NAMES
    assert (saved.estimate.units, saved.longitude.units) == ("K", "degrees_east")
    np.testing.assert_array_equal(saved["std"], x / 2)
    np.testing.assert_array_equal(saved.get("time_label", saved.time), [0, 1] if time is None else time)
    with netCDF4.Dataset(tmp_path / "e.nc") as file:
        assert all(file[name].dtype in ("f8", "i4") for name in file.dimensions if name in file.variables)
    again = read_field(tmp_path / "e.nc")
    assert again.graph.node_id.tolist() == NAMES
    np.testing.assert_array_equal(again.x, x)
    with pytest.raises(ValueError, match="must have shape"):
        write_netcdf(tmp_path / "e.nc", Field(x, GRAPH), x.T)


def test_netcdf_is_on_the_grid_of_the_input(tmp_path):
    values = np.random.default_rng(0).normal(size=(2, 3, 4))
    values[:, 0, 0] = np.nan
    source = xr.DataArray(values, {"time": TIME, "lat": [3.0, 2, 1], "lon": [1.0, 2, 3, 4]}, name="sst")
    source.to_netcdf(tmp_path / "in.nc")
    field = read_field(tmp_path / "in.nc")
    write_netcdf(tmp_path / "e.nc", field, field.x)
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "e.nc").estimate, source)


@pytest.mark.parametrize(
    ("calendar", "days"), [("360_day", ["02-29", "02-30", "03-01"]), ("noleap", ["02-27", "02-28", "03-01"])]
)
def test_netcdf_is_in_the_calendar_of_the_field(tmp_path, calendar, days):
    time = np.array([f"2004-{day}" for day in days])
    write_netcdf(tmp_path / "e.nc", Field(np.eye(3), GRAPH, time, calendar=calendar), np.eye(3)[1:])
    saved = xr.load_dataset(tmp_path / "e.nc").time.values
    assert [(date.calendar, date.strftime("%m-%d")) for date in saved] == [(calendar, d) for d in days[1:]]
    assert (saved[1] - saved[0]).days == 1


@pytest.mark.parametrize("write", [write_geojson, write_gpx])
@pytest.mark.parametrize("place", [[40, -100], [0, 90.1], [500_000, 40]])
def test_places_that_are_not_on_earth_are_refused(tmp_path, write, place):
    graph = Graph(EDGES, pos=[[360, 90], [-180, -90], place], node_id=NAMES, geographic=True)
    with pytest.raises(ValueError, match=r"node 'c' is at .* longitude first"):
        write(tmp_path / "r", graph, ROUTES)
    assert not list(tmp_path.iterdir())
    write(tmp_path / "r", graph, np.array([[[0, 1]]]))
