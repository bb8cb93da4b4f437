"""A result that cannot be right gives a warning, and the warning's advice works."""

import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dsp_torch.data import as_field, read_field

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:dropped")
ROWS = 240


def drive(start="2024-10-26 23:00", **columns):
    angle = np.arange(ROWS) / 9
    place = {"lat": 10 + 0.005 * np.sin(angle), "lon": 20 + 0.005 * np.cos(angle)}
    return pd.DataFrame({"time": pd.date_range(start, periods=ROWS, freq="min"), **place, **columns})


def track(frame):
    return xr.Dataset({name: ("obs", column.to_numpy()) for name, column in frame.items()})


def advised_select(caught):
    return dict([re.search(r'--select "(.*?)=(.*?)"', str(caught[0].message)).groups()])


def test_a_field_that_never_varies():
    log = drive(route=14, pm=np.arange(ROWS) % 7)
    with pytest.warns(UserWarning, match="every value of 'route' is 14.*--variable"):
        as_field(log, variable="route")
    assert np.nanstd(as_field(log, variable="pm").x) > 0


def test_values_that_count_the_rows():
    with pytest.warns(UserWarning, match="'number' count the rows.*--variable"):
        as_field(drive(number=np.arange(ROWS)))


def test_a_node_for_every_row():
    log = drive(value=np.arange(ROWS) % 7, row=np.arange(ROWS), van="a")
    with pytest.warns(UserWarning, match="240 nodes is read once.*--columns vehicle=NAME"):
        as_field(log, columns={"node": "row"}, variable="value")
    assert as_field(log, columns={"vehicle": "van"}, variable="value").graph.num_nodes < 60


def test_a_map_of_one_cell():
    log = drive(value=np.arange(ROWS) % 7).assign(lat=lambda rows: rows.lat + 0.1)
    with pytest.warns(UserWarning, match="one cell; give a smaller --cell"):
        as_field(log, cell=100_000)
    assert as_field(log, cell=200).graph.num_nodes > 10


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("kind", [pd.DataFrame, track])
def test_a_clock_that_goes_back(kind, order):
    log = drive(value=np.arange(ROWS) // 60).iloc[::order]
    offsets = np.where(log.index < 150, 2, 1)
    local = log.assign(time=log.time + pd.to_timedelta(offsets, "h"))
    with pytest.warns(UserWarning, match="clock goes back by 59 min.*offset.*--period"):
        assert len(as_field(kind(local), every="1h").x) == 3
    stamped = local.assign(time=local.time.astype(str) + [f"+0{offset}:00" for offset in offsets])
    assert np.nanmean(as_field(stamped, every="1h").x, 1).tolist() == [0, 1, 2, 3]
    as_field(
        kind(local.assign(value=log.index % 7)),
        every="1h",
        cell=500,
        period=("2024-10-26", "2024-10-27T01:59"),
    )


def test_an_hour_that_stations_repeat():
    time = pd.date_range("2024-10-26 12:00", periods=30, freq="h").insert(
        14, pd.Timestamp("2024-10-27 02:00")
    )
    wide = pd.DataFrame(np.arange(62.0).reshape(31, 2), time.rename("time"), ["a", "b"])
    long = wide.reset_index().melt("time", var_name="node").assign(x=lambda rows: 1 * (rows.node == "a"), y=0)
    graph = as_field(long.drop_duplicates(["time", "node"])).graph
    for table in wide, long:
        with pytest.warns(UserWarning, match="clock repeats 1 time at 2024-10-27 02:00"):
            as_field(table, graph, every="1h")


def test_ordinary_orders_of_rows_are_no_clock_fault():
    one = drive(value=np.arange(ROWS) % 7)
    other = one.assign(lat=one.lat + 0.01)
    for log in pd.concat([one, other]), one.sample(frac=1, random_state=0), pd.concat([one[:200], one[150:]]):
        as_field(log.reset_index(drop=True), every="1h")


def test_depths_that_would_be_averaged():
    depth = 10.0 * (np.arange(ROWS) % 11) + np.random.default_rng(0).random(ROWS)
    dive = track(drive(temp=20 - 0.1 * depth, depth=depth))
    with pytest.warns(UserWarning, match="depth varies") as caught:
        as_field(dive, variable="temp", every="2h", cell=5000)
    assert (
        np.nanmin(as_field(dive, variable="temp", every="2h", cell=5000, select=advised_select(caught)).x)
        > 18.5
    )
    deep = as_field(dive, variable="temp", every="2h", cell=5000, select={"depth": slice(90, None)})
    assert np.nanmax(deep.x) < 11


def buoys(flags, **attrs):
    values = np.arange(24.0).reshape(8, 3) + 1000
    return xr.Dataset(
        {
            "p": (("time", "station"), values, {"ancillary_variables": "qc"}),
            "qc": (("station", "time"), flags.T, attrs),
        },
        {"time": np.arange(8), "lat": ("station", [1.0, 2, 3]), "lon": ("station", [1.0, 5, 3])},
    )


@pytest.mark.parametrize(
    "attrs",
    [
        {"flag_values": [1, 3, 4], "flag_meanings": "PASS SUSPECT FAIL"},
        {"flag_values": "1, 3, 4", "flag_meanings": "good_data probably_bad_data bad_data"},
        {"flag_masks": [1, 2, 4], "flag_meanings": "checked doubtful invalid"},
        {"conventions": "Argo reference table 2"},
    ],
)
def test_values_that_are_flagged_as_failed(attrs, tmp_path):
    flags = np.ones((8, 3), "int8")
    flags[2:4, 0], flags[5, 1] = 4, 3
    buoys(flags, **attrs).to_netcdf(tmp_path / "buoys.nc")
    with pytest.warns(UserWarning, match="2 values flagged as failed") as caught:
        assert (np.isnan(read_field(tmp_path / "buoys.nc").x) == (flags == 4)).all()
    assert not np.isnan(read_field(tmp_path / "buoys.nc", select=advised_select(caught)).x).any()
    assert (np.isnan(read_field(tmp_path / "buoys.nc", select={"qc": "1"}).x) == (flags != 1)).all()


def test_flags_written_as_characters_along_a_track():
    flags = np.where(np.arange(ROWS) % 10 == 0, b"4", b"1")
    glider = track(drive(TEMP=np.where(flags == b"4", 0, 10 + np.arange(ROWS) % 3)))
    glider["TEMP_QC"] = ("obs", flags.astype(object), {"conventions": "EGO reference table 2"})
    with pytest.warns(UserWarning, match="24 values flagged as failed"):
        assert np.nanmin(as_field(glider, variable="TEMP").x) >= 10


def test_a_range_of_levels_is_averaged():
    values = np.random.default_rng(0).random((4, 3, 2, 2))
    values[0, 0] = np.nan
    axes = {"time": range(4), "depth": [0, 10, 50], "lat": [1.0, 2], "lon": [1.0, 2]}
    field = as_field(xr.DataArray(values, axes, list(axes)), select={"depth": "0..20"})
    np.testing.assert_allclose(field.x, np.nanmean(values[:, :2], 1).reshape(4, 4))


def test_named_positions_outrank_those_that_only_have_the_units():
    log = drive(TEMP=np.arange(ROWS) % 7)
    fixes = log[["lat", "lon"]].where(log.TEMP == 0)
    glider = xr.Dataset(
        {
            f"{axis}_GPS": ("obs", fixes[axis], {"units": f"degrees_{way}"})
            for axis, way in (("lat", "north"), ("lon", "east"))
        }
    ).assign(track(log))
    assert not as_field(glider, variable="TEMP").dropped


def test_tracks_in_several_files_share_a_grid_and_a_step(tmp_path):
    log = drive(value=np.arange(ROWS) % 7.0)
    for name, part in {"leg1": log[:30], "leg2": log[30:]}.items():
        track(part).to_netcdf(tmp_path / f"{name}.nc")
    field, whole = read_field(tmp_path / "leg*.nc"), as_field(log)
    np.testing.assert_array_equal(field.x, whole.x)
    np.testing.assert_array_equal(field.graph.pos, whole.graph.pos)


def test_a_file_that_is_open_elsewhere_can_be_read_again_and_again(tmp_path):
    track(drive(value=np.arange(ROWS) % 7.0, trajectory="glider")).to_netcdf(tmp_path / "track.nc")
    script = (
        "import xarray; from dsp_torch.data import read_field; look = xarray.open_dataset('track.nc')\n"
        "print([len(read_field('track.nc', every=f'{hours}h').x) for hours in (1, 1, 1)])"
    )
    script = script.replace("track.nc", (tmp_path / "track.nc").as_posix())
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "[4, 4, 4]\n"
    )


def test_a_column_that_splits_the_readings_of_one_time_and_place():
    low = drive(value=10.0 + np.arange(ROWS) % 7, stat="min")
    both = pd.concat([low, low.assign(value=low.value + 9, stat="max")], ignore_index=True)
    with pytest.warns(UserWarning, match="column 'stat' splits .* --select stat=min"):
        as_field(both, every="1h", cell=500)
    np.testing.assert_array_equal(
        as_field(both, every="1h", cell=500, select={"stat": "min"}).x, as_field(low, every="1h", cell=500).x
    )
    twins = pd.concat([low, low.assign(value=low.value + 0.1, stat="twin")], ignore_index=True)
    as_field(twins, every="1h", cell=500)
