"""Several variables, covariates and the log, from files to fields and back to labels."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dsp_torch as dsp
from dsp_torch.data import as_field, read_covariates, read_field, to_pandas, to_xarray
from dsp_torch.data.grids.gridded_field import GriddedField
from dsp_torch.data.tables.readings import read_readings

TIMES = pd.date_range("2024-01-01", periods=8, freq="h")
IDS, HEIGHT = list("abcde"), np.array([10.0, 20, 30, 40, 50])
X = np.random.default_rng(0).uniform(1, 9, (8, 5, 3)).round(2)
NAMES = ["no2", "pm25", "wind"]


def stations() -> pd.DataFrame:
    step, node = np.indices((8, 5)).reshape(2, -1)
    rows = {"time": TIMES[step], "station": np.array(IDS)[node], "lon": node / 10, "lat": 50 + node**2 / 100}
    return pd.DataFrame(rows | dict(zip(NAMES, X[step, node].T, strict=True)) | {"height": HEIGHT[node]})


def vans(count: int = 600) -> pd.DataFrame:
    random = np.random.default_rng(1)
    rows = pd.DataFrame(random.uniform(0, 300, (count, 2)).round(2), columns=["x", "y"])
    rows["time"], rows["vehicle"] = np.arange(count) * 12 // count, random.choice(["red", "blue"], count)
    return rows.assign(no2=random.uniform(1, 9, count), co=random.uniform(4e3, 5e3, count), noise_std=0.5)


@pytest.fixture
def saved(tmp_path):
    def save(rows, name="data.csv"):
        rows.to_csv(tmp_path / name, index=False)
        return tmp_path / name

    return save


@pytest.fixture
def grid():
    cube = np.random.default_rng(2).uniform(1, 9, (3, 8, 3, 4))
    cube[0, :, 0, 0] = np.nan
    dims = ("time", "lat", "lon")
    variables = {name: (dims, values, {"units": name[0]}) for name, values in zip(NAMES, cube, strict=True)}
    variables["height"] = (dims[1:], np.arange(12.0).reshape(3, 4))
    return xr.Dataset(variables, {"time": TIMES, "lat": [50, 50.1, 50.2], "lon": [0, 0.1, 0.2, 0.3]})


def test_columns_and_quantities_give_the_same_variables_and_covariates(saved):
    melted = stations().melt(["time", "station", "lon", "lat", "height"], var_name="parameter")
    melted["unit"] = melted["parameter"].str[0] + "g"
    options = {"variable": ["pm25", "no2"], "covariates": ["wind", "height"]}
    for rows in stations(), melted:
        for field in read_field(saved(rows), **options), as_field(rows, **options):
            assert_array_equal(field.x, X[..., [1, 0]])
            assert_array_equal(field.covariates, X[..., 2:])
            assert_array_equal(field.graph.covariates[:, 0], HEIGHT)
            assert "2 variables (pm25, no2), 2 covariates (height, wind)" in field.summary
            assert field.log is None
    assert (field.of_variable(1).variable, field.of_variable(1).units) == ("no2", "ng")


def test_a_file_for_each_variable(saved):
    first, second = stations().drop(columns="pm25"), stations().drop(columns="no2")[10:]
    field = read_field([saved(first), saved(second, "more.csv")], variable=NAMES[:2])
    assert_array_equal(field.x[2:], X[2:, :, :2])
    assert np.isnan(field.x[:2, :, 1]).all()


def test_everything_stays_in_step(saved):
    rows = stations().assign(vehicle="van", noise_std=0.1).query("time != @TIMES[3]")
    rows = rows.rename(columns={"station": "node"})
    options = {"period": ("2024-01-01T01", "2024-01-01T06"), "region": (49, 51, 0.05, 1), "num_nodes": 3}
    field = read_field(saved(rows), variable=NAMES[:2], covariates=["wind", "height"], **options)
    field = field.steps(slice(1, None))
    nodes, expected = [IDS.index(name) for name in field.graph.node_id], X.copy()
    expected[3] = np.nan
    assert_array_equal(np.dstack([field.x, field.covariates]), expected[2:7, nodes])
    assert_array_equal(field.graph.covariates[:, 0], HEIGHT[nodes])
    assert_array_equal(field.log.snapshots(3, 2), field.x)


@pytest.mark.parametrize("count", [600, 20_000])  # The second is read as a large file.
def test_a_log_keeps_each_vehicles_mean(saved, count):
    rows = vans(count)
    field = read_field(saved(rows), variable=["no2", "co"], cell=100, every=1)
    cells = [rows.time, rows.y // 100 * 3 + rows.x // 100, rows.vehicle]
    for index, name in enumerate(field.variables):
        one, expected = field.of_variable(index), rows.groupby(cells)[name].mean()
        assert_array_equal(one.x, read_field(saved(rows), variable=name, cell=100, every=1).x)
        found = pd.Series(one.log.value, [one.log.step, one.log.node, one.log.sensor]).sort_index()
        assert found.index.tolist() == expected.index.tolist()
        assert_allclose(found, expected)
    assert_allclose(field.log.noise_std, 0.5)


def test_variables_in_one_row_are_no_revisits(saved):
    path = saved(vans())
    assert_array_equal(read_field(path, variable=["no2", "co"]).x[..., 0], read_field(path, variable="no2").x)


def test_an_unread_station_is_kept_for_its_covariates(saved, tmp_path):
    nodes = stations()[:5][["station", "lon", "lat", "height"]]
    wide = pd.DataFrame(X[:, :4, 0], TIMES.rename("time"), IDS[:4]).reset_index()
    graph = nx.path_graph(IDS)
    nx.set_node_attributes(graph, dict(zip(IDS, HEIGHT.tolist(), strict=True)), "height")
    nx.write_graphml(graph, tmp_path / "g.graphml")
    files = {"nodes": saved(nodes[::-1], "nodes.csv")}, {"edges": tmp_path / "g.graphml"}
    fields = [read_field(saved(wide), covariates=["height"], **given) for given in files]
    for field in (*fields, as_field(wide, graph, covariates=["height"])):
        assert_array_equal(field.graph.covariates[:, 0], HEIGHT)
        assert_array_equal(field.x, np.c_[X[:, :4, 0], np.full(8, np.nan)])
    assert read_field(saved(wide), **files[0]).graph.num_nodes == 4


def test_a_grid(grid, tmp_path):
    grid.to_netcdf(tmp_path / "grid.nc")
    options = {"variable": NAMES[:2], "covariates": ["wind", "height"]}
    for field in read_field(tmp_path / "grid.nc", **options), as_field(grid, **options):
        assert_array_equal(
            np.dstack([field.x, field.covariates]), np.dstack([grid[n].values.reshape(8, 12) for n in NAMES])
        )
        assert_array_equal(field.graph.covariates[:, 0], np.arange(12))
        assert isinstance(field.of_variable(1), GriddedField)
        assert field.variable_units == ("n", "p")


def test_covariate_files(saved, grid, tmp_path):
    rows, data = stations(), saved(stations()[["time", "station", "lon", "lat", "no2"]])

    def read(path, names, **options):
        return read_field(data, covariates=names, covariate_file=path, **options)

    for unused in ["station"], ["lon", "lat"]:
        field = read(saved(rows.drop(columns=unused)[::-1], "c.csv"), ["wind", "height"], every="2h")
        assert_allclose(field.covariates[..., 0], X[..., 2].reshape(4, 2, 5).mean(1))
        assert_array_equal(field.graph.covariates[:, 0], HEIGHT)
    weather = saved(rows[["time", "wind"]][:30:5], "c.csv")
    assert_array_equal(read(weather, ["wind"]).covariates[:, 3, 0], np.r_[X[:6, 0, 2], np.nan, np.nan])
    assert_allclose(
        read_covariates(weather, field.graph, ["wind"], None, None), np.full((1, 5, 1), X[:6, 0, 2].mean())
    )
    live = read_covariates(weather, field.graph, ["rain", "wind"], TIMES.to_numpy()[[1, 4]], "1h")
    assert_array_equal(live[:, 0], np.c_[[np.nan] * 2, X[[1, 4], 0, 2]])

    grid.assign(sun=("time", np.arange(8.0))).to_netcdf(tmp_path / "grid.nc")
    field = read(tmp_path / "grid.nc", ["wind", "height", "sun"])
    near = grid.sel(lon=field.graph.pos[:, 0], method="nearest")
    near = near.sel(lat=field.graph.pos[:, 1], method="nearest")
    assert_array_equal(field.covariates[..., 0], near.wind.values.diagonal(axis1=1, axis2=2))
    assert_array_equal(field.graph.covariates[:, 0], near.height.values.diagonal())
    assert_array_equal(field.covariates[:, 2, 1], np.arange(8))


def test_npz_files_are_sorted_and_joined_with_their_covariates(tmp_path):
    shared = {
        "pos": stations()[["lon", "lat"]][:5].to_numpy(),
        "static": HEIGHT[:, None],
        "variables": NAMES[:2],
    }
    for name, steps in ("a", [2, 1, 0]), ("b", [4, 5, 6, 7]):
        np.savez(tmp_path / name, x=X[steps, :, :2], covariates=X[steps, :, 2:], time=steps, **shared)
    field = read_field(tmp_path / "*.npz")
    assert_array_equal(
        np.dstack([field.x, field.covariates]), np.where(np.arange(8)[:, None, None] == 3, np.nan, X)
    )
    assert_array_equal(field.graph.covariates[:, 0], HEIGHT)
    assert (field.variables, len(field.covariate_names)) == (("no2", "pm25"), 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variable": ["no2", "o3"]}, "no values of 'o3'"),
        ({"variable": ["o3"]}, "there is no 'o3'"),
        ({"variable": ["no2", "no2"]}, "named twice"),
        ({"variable": "no2", "covariates": ["rain"]}, "no values of the covariate 'rain'"),
        ({"variable": "no2", "covariates": ["co"], "cell": 20}, "only where the vehicles were"),
    ],
)
def test_refusals(saved, options, message):
    with pytest.raises(ValueError, match=message):
        read_field(saved(vans()), **options)


def test_live_readings(saved):
    graph = as_field(stations(), variable="no2").graph
    rows = stations()[:10].drop(columns=["height", "wind"])
    melted = rows.melt(["time", "station", "lon", "lat"], var_name="parameter")
    for table in rows, melted, rows.drop(columns="station"):
        readings = read_readings(saved(table), graph, ["o3", "pm25", "no2"])
        last = readings.rows[readings.rows["time"] == np.unique(readings.rows["time"])[1]]
        assert_array_equal(last.pivot(index="node", columns="variable", values="value")[[2, 1]], X[1, :, :2])
    assert read_readings(saved(rows), graph, "pm25").rows.attrs["name"] == "pm25"
    assert read_readings(saved(melted[:10]), graph).rows.attrs["name"] == "no2"
    with pytest.raises(ValueError, match="there is no 'o3'"):
        read_readings(saved(rows), graph, ["o3"])


@pytest.mark.parametrize("variable", ["pm25", NAMES[:2]])
def test_a_reconstruction_is_labelled(grid, variable):
    field = as_field(grid, variable=variable)
    several = {"variables": 2} if field.variables else {}
    result = dsp.presets.tracker(field.graph, 1, calibration_steps=0, **several).reconstruct(field.x)
    frames, maps = to_pandas(result, field), to_xarray(result, field)
    for name in "estimate", "std", "suspect":
        expected, frame, cube = getattr(result, name).numpy(), getattr(frames, name), maps[name]
        if several:
            expected, frame, cube = expected[..., 1], frame["pm25"], cube.sel(variable="pm25")
        assert_array_equal(frame, expected)
        assert_array_equal(cube.values.reshape(8, 12), expected)
