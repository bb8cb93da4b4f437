import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

from dsp_torch import Graph
from dsp_torch.data import as_field

GRAPH = Graph([[0, 1], [1, 2]], node_id=["a", "b", "c"])
DAYS = pd.date_range("2024-01-30", periods=4, name="time")
X = np.arange(12.0).reshape(4, 3)
WIDE = pd.DataFrame(X, DAYS, ["a", "b", "c"]).iloc[[2, 0, 3, 1], [2, 0, 1]]
LONG = WIDE.reset_index().melt("time", var_name="station", value_name="rain")
ARRAY = xr.DataArray(WIDE, dims=("time", "site"))


@pytest.mark.parametrize(
    "data",
    [
        WIDE,
        WIDE.reset_index(),
        WIDE.convert_dtypes(),
        WIDE.to_period("D"),
        WIDE.tz_localize("UTC").tz_convert("Asia/Tokyo"),
        WIDE.set_axis(WIDE.index.strftime("%d.%m.%Y")),
        LONG,
        LONG.astype({"time": str, "station": "category"}),
        LONG.set_index("time"),
        LONG.set_index(["station", "time"]).rain,
        ARRAY,
        ARRAY.T,
        ARRAY.to_dataset(name="rain"),
    ],
)
def test_every_layout_is_matched_by_id_and_put_in_time_order(data):
    field = as_field(data, GRAPH)
    assert field.graph is GRAPH
    np.testing.assert_array_equal(field.x, X)
    np.testing.assert_array_equal(field.time, DAYS)


def test_numeric_ids_are_names_and_not_positions():
    field = as_field(pd.DataFrame([[20, 40, 60]], columns=["2", "4", "6"]), nx.path_graph([4, 2, 6]))
    assert field.x.tolist() == [[40, 20, 60]]


def test_arrays_are_in_the_graphs_order_and_their_masks_are_gaps():
    np.testing.assert_array_equal(as_field(torch.tensor(X), GRAPH).x, X)
    np.testing.assert_array_equal(
        as_field(np.ma.masked_equal(X.astype(int), 4), GRAPH).x, np.where(X == 4, np.nan, X)
    )


@pytest.mark.parametrize("data", [WIDE.assign(a=np.nan), WIDE[["c", "b"]], ARRAY.where(ARRAY.site != "a")])
def test_a_node_without_values_is_named_and_left_out(data):
    with pytest.warns(UserWarning, match=r"without values \('a'\)"):
        field = as_field(data, GRAPH)
    assert field.graph.node_id.tolist() == ["b", "c"]
    assert len(field.dropped) == 1
    np.testing.assert_array_equal(field.x, X[:, 1:])


def test_a_long_frame_with_coordinates_needs_no_graph():
    field = as_field(LONG.assign(lat=50, lon=LONG.station.map({"a": 0, "b": 1, "c": 5})), neighbours=1)
    assert field.graph.node_id.tolist() == ["c", "a", "b"]
    assert field.graph.pos.tolist() == [[5, 50], [0, 50], [1, 50]]
    assert field.graph.edge_index.T.tolist() == [[0, 2], [1, 2], [2, 0], [2, 1]]


@pytest.mark.parametrize("data", [WIDE, ARRAY])
def test_a_period(data):
    np.testing.assert_array_equal(as_field(data, GRAPH, period=("2024-02", "2024-02")).x, X[2:])


def test_the_callers_data_is_left_as_it_was():
    sst = xr.DataArray(np.full((2, 2, 2), 5.0), dims=("time", "y", "x"), name="sst")
    sst[0, 0, 0] = -1000
    with pytest.warns(UserWarning, match="-1000"):
        assert np.isnan(as_field(sst).x).sum() == 1
    assert sst[0, 0, 0] == -1000


@pytest.mark.parametrize(
    ("data", "graph", "message"),
    [
        (WIDE.rename(columns={"c": "d"}), GRAPH, "no node 'd'"),
        (WIDE, Graph([[0, 1], [1, 2]]), "matched by id"),
        (WIDE.rename(columns={"c": "A"}), GRAPH, "'A', 'a'"),
        (WIDE.assign(b="wet"), GRAPH, "'b' holds 'wet'"),
        (WIDE.assign(b=np.inf), GRAPH, "infinite"),
        (ARRAY.isel(site=[0, 0, 1]), GRAPH, "'c' more than once"),
        (LONG.assign(snow=LONG.rain + 1), GRAPH, "one of 'rain', 'snow'"),
        (LONG.drop(columns="time"), GRAPH, "--columns time=NAME"),
        (WIDE, None, "give it a graph"),
        (ARRAY, None, "give it a graph"),
        (X, None, "needs a graph"),
        (X.T, GRAPH, r"\[time, 3\]"),
        ("rain.csv", GRAPH, "read_field"),
    ],
)
def test_errors_name_the_cause(data, graph, message):
    with pytest.raises(ValueError, match=message):
        as_field(data, graph)


def test_a_dataframe_takes_columns_select_every_and_missing():
    frame = pd.DataFrame(
        {
            "seen": pd.to_datetime(["2024-01-01 00:00", "2024-01-01 00:30", "2024-01-01 02:00"] * 3),
            "buoy": list("aaabbbaaa"),
            "kind": ["pm"] * 6 + ["co"] * 3,
            "level": [1.0, 3, 5, 2, -7, 6, 0, 0, 0],
        }
    )
    columns = {"time": "seen", "node": "buoy", "value": "level"}
    options = {"columns": columns, "select": {"kind": "pm"}, "every": "1h", "missing": [-7]}
    field = as_field(frame, nx.path_graph("ab"), **options)
    np.testing.assert_array_equal(field.x, [[2, 2], [np.nan, np.nan], [5, 6]])
