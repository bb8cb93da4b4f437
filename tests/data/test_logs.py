import numpy as np
import pandas as pd
import pytest

from dsp_torch.data import read_field

NAN = np.nan
# Two places 2.2 km apart, and nothing between 09:00 and 10:00.
LOG = """time,lat,lon,pm
2024-03-01 08:05,50.0010,8.0010,10
2024-03-01 08:25,50.0011,8.0011,14
2024-03-01 08:55,50.0210,8.0010,20
2024-03-01 10:10,50.0211,8.0011,30
"""
X = [[12, 20], [NAN, NAN], [NAN, 30]]
HOURS = np.datetime64("2024-03-01T08") + np.arange(3)


@pytest.fixture
def file(tmp_path):
    def write(text, name="log.csv"):
        (tmp_path / name).write_text(text if isinstance(text, str) else text.to_csv(index=False))
        return tmp_path / name

    return write


def drive(rows=600, vehicle="a", north=50.0):
    """Eastwards at 7 m/s, with a fix every 10 s."""
    time = pd.date_range("2024-03-01", periods=rows, freq="10s")
    east = 8 + 0.001 * np.arange(rows)
    return pd.DataFrame({"time": time, "bus": vehicle, "lat": north, "lon": east, "pm": 5.0})


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (LOG, {}),
        (LOG.replace(",", ";").replace(".", ","), {}),
        ("Survey, March\n\n" + LOG.replace("time,lat,lon", "GPS clock,Latitude (°),Longitude (°)"), {}),
        (LOG.replace("time,", "Date,Time,").replace("01 ", "01,"), {}),
        (LOG.replace("pm\n", "pm,speed\n").replace("0\n", "0,3\n").replace("4\n", "4,3\n"), {}),
        (
            LOG.replace("time,lat,lon", "utc,N,E"),
            {"columns": {"time": "utc", "latitude": "N", "longitude": "E"}},
        ),
        (LOG.replace("lat,lon", "y,x"), {"columns": {"longitude": "x", "latitude": "y"}}),
        (LOG + LOG, {}),
    ],
)
def test_a_log_is_binned_gridded_and_averaged(file, text, options):
    field = read_field(file(text), every="1h", cell=500, **options)
    np.testing.assert_array_equal(field.x, X)
    np.testing.assert_array_equal(field.time, HOURS)
    metres = (field.graph.pos - [[8.001, 50.001], [8.001, 50.021]]) * [71_475, 111_195]
    assert field.graph.geographic and np.abs(metres).max() <= 250
    assert "cells of 500 m; steps of 1h, 4 readings averaged into 3" in field.summary


def test_unix_times_and_several_files(file):
    log = pd.read_csv(file(LOG), parse_dates=["time"])
    seconds = log.assign(time=(log["time"] - pd.Timestamp(0)).dt.total_seconds().astype(int))
    for source in (file(seconds), [file(log[1:], "b.csv"), file(log[:1], "a.csv")]):
        field = read_field(source, every="1h", cell=500)
        np.testing.assert_array_equal(field.x, X)
        np.testing.assert_array_equal(field.time, HOURS)


def test_positions_snap_to_a_graph_whose_unvisited_nodes_stay(file):
    nodes = file("id,lat,lon\nnorth,50.02,8\nunseen,50.01,8.01\nsouth,50,8\n", "nodes.csv")
    edges = file("source,target\nnorth,unseen\nunseen,south\n", "edges.csv")
    for graph in ({"nodes": nodes}, {"nodes": nodes, "edges": edges}):
        field = read_field(file(LOG + "2024-03-01 10:50,50.2,8,25\n"), every="1h", **graph)
        assert field.graph.node_id.tolist() == ["north", "unseen", "south"]
        np.testing.assert_array_equal(field.x, [[20, NAN, 12], [NAN] * 3, [30, NAN, NAN]])
        assert field.dropped == ("1 row far from every node",)
    with pytest.raises(ValueError, match="no coordinates; give it --nodes"):
        read_field(file(LOG), edges=edges)


@pytest.mark.parametrize("heading", ["bus", "id"])
def test_bad_fixes_are_dropped_and_counted(file, heading):
    log = pd.concat([drive(), drive(vehicle="b", north=50.2)], ignore_index=True)
    log.loc[[5, 6], ["lat", "lon", "pm"]] = 0, 0, 99
    log.loc[20, ["lat", "pm"]] = NAN, 99
    log.loc[[100, 101, 900], ["lat", "pm"]] = 50.1, 99
    log.loc[30, ["time", "pm"]] = pd.Timestamp("1980-01-06"), 99
    field = read_field(file(log.sort_values("time").rename(columns={"bus": heading})))
    assert np.nanmax(field.x) == 5
    assert field.dropped == (
        "1 row with no position",
        "2 rows at 0, 0",
        "1 row dated years from the rest",
        "3 rows after a far jump",
    )


def test_sound_logs_lose_nothing(file):
    unnamed = pd.concat([drive(), drive(north=50.2)]).drop(columns="bus")
    flight = drive().assign(lon=lambda log: 8 + 40 * (log["lon"] - 8))
    moved = drive().assign(lat=np.repeat([50, 58], 300))
    equator = drive(north=0).assign(lon=np.arange(-300, 300) / 1000)
    for log in (unnamed, flight, moved, equator):
        assert read_field(file(log)).dropped == ()


def test_defaults_are_reported_and_keep_a_logs_own_grid_and_step(file):
    field = read_field(file(drive()))
    # 43 km in 100 minutes: 1 km cells get over ten rows each, and three of them take five minutes.
    assert "cells of 1000 m (set with --cell); steps of 5min (set with --every)" in field.summary
    rows = [(f"2024-01-01 {h:02}:00", 22.4 + n / 100, 88.3, h + n) for h in (0, 3, 9) for n in (0, 1)]
    field = read_field(file(pd.DataFrame(rows, columns=["time", "lat", "long", "pm"])))
    np.testing.assert_array_equal(field.x, [[0, 1], [3, 4], [NAN, NAN], [9, 10]])
    np.testing.assert_allclose(field.graph.pos, [[88.3, 22.4], [88.3, 22.41]])


def test_stations_with_coordinates_keep_their_names(file):
    field = read_field(file("site,date,lat,lon,t\nb,2024-01-01,5,6,1\na,2024-01-01,7,8,2\n"), variable="t")
    assert field.graph.node_id.tolist() == ["b", "a"] and field.graph.pos.tolist() == [[6, 5], [8, 7]]


def test_ids_that_the_graph_knows_count_before_positions(file):
    nodes = file("id,lat,lon\na,50,8\nb,50.1,8\n", "nodes.csv")
    table = file("buoy_id,time,lat,lon,wave\na,2024-01-01,50,8,1\nb,2024-01-01,50,8,2\n")
    assert read_field(table, nodes=nodes).x.tolist() == [[1, 2]]


def test_select_and_every_on_a_long_table(file):
    edges = file("a,b\n", "edges.csv")
    table = file(
        "date,site,parameter,value\n2024-01-05,a,pm,1\n2024-01-31,a,pm,3\n2024-03-01,b,pm,5\n2024-01-05,a,co,bad\n"
    )
    with pytest.raises(ValueError, match=r"'pm', 'co'.*--select"):
        read_field(table, edges=edges)
    field = read_field(table, edges=edges, select={"parameter": "pm"}, every="1month")
    np.testing.assert_array_equal(field.x, [[2, NAN], [NAN, NAN], [NAN, 5]])
    assert field.time.astype(str).tolist() == ["2024-01-01", "2024-02-01", "2024-03-01"]


def test_every_resamples_snapshots(file):
    field = read_field(file("time,a,b\n0,1,2\n1,3,\n5,7,8\n"), edges=file("a,b\n", "edges.csv"), every=2)
    np.testing.assert_array_equal(field.x, [[2, 2], [NAN, NAN], [7, 8]])
    assert field.time.tolist() == [0, 2, 4]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (LOG, {"every": "soon"}, "--every must be"),
        (LOG, {"every": "0h"}, "--every must be"),
        (LOG, {"every": 60}, "such as 15min"),
        (LOG, {"every": "1us"}, "longer --every"),
        (LOG, {"cell": 0}, "cell must be"),
        (LOG, {"columns": {"time": "utc"}}, "'utc'; the columns are 'time', 'lat'"),
        (LOG, {"columns": {"when": "time"}}, "no role 'when'"),
        (LOG, {"select": {"pm": "7"}}, "has no '7'"),
        (LOG.replace(",50.", ",5550."), {}, "not degrees"),
        ("station,pm\na,1\na,2\n", {}, "--columns time=NAME"),
        ("time,lat,lon,pm,no2\n2024-01-01,50,8,1,2\n", {}, "--variable: one of 'pm', 'no2'"),
        ("time,lat,lon,pm\n2024-01-01,0,0,1\n", {}, "no reading is left.*at 0, 0"),
    ],
)
def test_a_refusal_names_the_cause(file, text, options, message):
    with pytest.raises(ValueError, match=message):
        read_field(file(text), **options)
