"""Tables as they are published give the field of their plain twins, if need be by following the advice."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dsp_torch.cli import main
from dsp_torch.data import read_field
from dsp_torch.data.checks.ranges import parse_range
from dsp_torch.data.tables import field_file
from dsp_torch.data.tables.columns import TableHints
from dsp_torch.data.tables.dataframe import read_frame
from dsp_torch.data.tables.readings import read_readings
from dsp_torch.data.text.options import TextOptions

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

GRID = {"every": "20min", "cell": 300}
LAP = np.arange(60) / 5
LOG = pd.DataFrame(
    {
        "time": pd.date_range("2025-03-04 08:00", periods=60, freq="min"),
        "lat": (-33.4 + 0.005 * np.sin(LAP)).round(6),
        "lon": (-70.6 + 0.005 * np.cos(LAP)).round(6),
        "pm": (12 + np.sin(3 * LAP)).round(2),
    }
)
POINTS = LOG[["lon", "lat"]].to_numpy().tolist()
STATIONS = "id,lat,lon\n101,10.0,20.0\n102,10.1,20.1\n"


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(content, name="log.csv", **options):
    with Path(name).open("w", encoding="utf-8", newline="") as file:
        file.write(content if isinstance(content, str) else content.to_csv(index=False, **options))
    return name


def assert_same(field, plain=LOG):
    expected = read_field(saved(plain, "plain.csv"), **GRID)
    np.testing.assert_allclose(field.x, expected.x)
    np.testing.assert_allclose(field.graph.pos, expected.graph.pos, atol=1e-6)
    np.testing.assert_array_equal(field.time, expected.time)
    assert field.graph.geographic


def advised(message, flag):
    """The pairs that follow the flag's first mention."""
    pairs = {}
    for word in shlex.split(re.search(f"{flag} ([^,;]*)", str(message))[1]):
        name, _, entry = word.partition("=")
        pairs.setdefault(name, []).append(entry)
    return pairs


@pytest.mark.parametrize("ids", [range(500, 560), [f"r{n:x}" for n in range(60)]])
def test_an_id_that_never_repeats_is_no_node_and_no_vehicle(ids):
    field = read_field(saved(LOG.assign(id=ids)), **GRID)
    assert_same(field)
    assert field.log.sensor is None
    assert read_field("log.csv").graph.num_nodes < 30


def test_stations_that_are_read_once_keep_their_names():
    field = read_field(saved(LOG[:4].assign(time="2025-03-04", name=list("abcd"))))
    assert field.graph.node_id.tolist() == list("abcd")


def nmea(degrees):
    whole, fraction = np.divmod(degrees.abs(), 1)
    return (100 * whole + 60 * fraction).round(6)


@pytest.mark.parametrize(
    "position",
    [
        {"geometry": [f"POINT ({x} {y})" for x, y in POINTS]},
        {"geom": [f"SRID=4326;Point Z({x} {y} 3)" for x, y in POINTS]},
        {"wkt": [f"POINT\xa0({x}\xa0{y})" for x, y in POINTS]},
        {"Location": [f"({y}, {x})" for x, y in POINTS]},
        {"coordinates": [f"[{x},{y}]" for x, y in POINTS]},
        {"lon_lat": [f"{x} {y}" for x, y in POINTS]},
        {"lat": -LOG.lat, "a": "S", "lon": -LOG.lon, "b": "W"},
        {"lat": -LOG.lat, "lon": -LOG.lon, "lat_dir": "South", "lon_dir": "West"},
        {"lat": nmea(LOG.lat), "N/S": "S", "lon": nmea(LOG.lon), "E/W": "W"},
        {"lat": LOG.lat, "lon": LOG.lon, "direction": "E"},
    ],
    ids=lambda position: " ".join(position),
)
def test_spellings_of_a_position(position):
    assert_same(read_field(saved(LOG[["time", "pm"]].assign(**position)), **GRID))


def test_the_order_of_a_pair_is_that_in_which_it_is_named():
    saved(LOG[["time", "pm"]].assign(where=[f"{x}, {y}" for x, y in POINTS]))
    assert_same(read_field("log.csv", columns={"longitude": "where", "latitude": "where"}, **GRID))


def test_a_nodes_file_may_hold_points():
    saved('id,WKT\n101,POINT (20 10)\n102,"POINT (20.1 10.1)"\n', "nodes.csv")
    field = read_field(saved("date,101,102\n2025-01-01,1,2\n2025-01-02,3,4\n"), nodes="nodes.csv")
    np.testing.assert_allclose(field.graph.pos, [[20, 10], [20.1, 10.1]])


def test_degrees_headed_x_and_y():
    saved(LOG.rename(columns={"lon": "X", "lat": "Y"}))
    with pytest.warns(UserWarning, match="look like degrees") as caught:
        read_field("log.csv")
    assert_same(read_field("log.csv", columns=advised(caught[0].message, "--columns"), **GRID))
    assert not read_field("log.csv", columns={"x": "X", "y": "Y"}).graph.geographic


@pytest.mark.parametrize("large", [False, True])
def test_columns_by_number(large, monkeypatch):
    if large:
        monkeypatch.setattr(field_file, "_LARGE_BYTES", 0)
    log = LOG.assign(who=["van", "bus"] * 30, co=LOG.pm * 2)[["who", "time", "lat", "lon", "pm", "co"]]
    columns = {"vehicle": 1, "time": "2", "latitude": 3, "longitude": "4"}
    for header in (False, True):
        saved(log, header=header)
        assert_same(read_field("log.csv", columns=columns, variable="5", **GRID))
        assert_same(
            read_field("log.csv", columns=columns, variable="5", select={"1": "bus"}, **GRID), LOG[1::2]
        )
        both = read_field("log.csv", columns=columns, variable=["5", "6"], **GRID)
        np.testing.assert_allclose(both.x[..., 1], 2 * both.x[..., 0])


def test_a_heading_wins_over_a_number():
    field = read_field(saved(LOG.rename(columns={"pm": "2"}).assign(co=LAP)), variable="2", **GRID)
    assert_same(field)


@pytest.mark.parametrize("time_format", ["%Y.%m.%d_%H.%M.%S", "%Y_%m_%d-%H-%M-%S"])
def test_times_from_the_year_to_the_second_need_no_format(time_format):
    assert_same(read_field(saved(LOG, date_format=time_format), **GRID))


def test_the_advised_time_format_reads_the_file():
    saved(LOG, date_format="%d.%m.%Y_%H.%M.%S")
    with pytest.raises(ValueError, match="--time-format") as caught:
        read_field("log.csv")
    assert_same(read_field("log.csv", time_format=str(caught.value).split()[-1], **GRID))
    with pytest.raises(ValueError, match=r"row 2, column 'time'.*does not fit"):
        read_field("log.csv", time_format="%H:%M")


@pytest.mark.parametrize("time_format", ["%Hh%M on %d%b%y", "%y%j%H%M", "%Y-%d-%m %H:%M", "%d%m%y %H%M%S"])
def test_a_time_format_finds_its_columns(time_format):
    parts = {f"c{n}": LOG.time.dt.strftime(part) for n, part in enumerate(time_format.rsplit(" ", 1))}
    saved(LOG.drop(columns="time").assign(**parts))
    assert_same(read_field("log.csv", time_format=time_format, **GRID))


def test_a_time_format_with_an_offset():
    saved(LOG.assign(time=(LOG.time + pd.Timedelta("2h")).dt.strftime("%d|%m|%Y %H%M +0200")))
    field = read_field("log.csv", time_format="%d|%m|%Y %H%M %z", **GRID)
    assert_same(field)
    assert field.zone == "+02:00"


@pytest.mark.parametrize("time_format", ["yyyy-MM-dd", "%Y %Q", "%m %m"])
def test_a_time_format_is_in_the_codes_of_strptime(time_format):
    with pytest.raises(ValueError, match="codes of strptime"):
        TextOptions(time_format=time_format)


def test_ranges():
    assert parse_range("-1.5..2e1") == parse_range(slice(-1.5, 20)) == (-1.5, 20)
    assert parse_range("..3") == (-np.inf, 3)
    assert [parse_range(other) for other in ("..", "a..b", 3, [0, 20])] == [None] * 4
    with pytest.raises(ValueError, match="lower end first"):
        parse_range("3..1")


@pytest.mark.parametrize("wanted", ["0..20", "..20", slice(None, 20), ["0..5", "10..20"]])
@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}])
def test_a_range_in_select(wanted, style):
    depth = np.resize([0, 12.5, 20, 20.5, np.nan], 60)
    saved(LOG.assign(depth=depth), **style)
    assert_same(read_field("log.csv", variable="pm", select={"depth": wanted}, **GRID), LOG[depth <= 20])
    with pytest.raises(ValueError, match=r"runs from 0 to 20\.5"):
        read_field("log.csv", variable="pm", select={"depth": "30.."})


@pytest.mark.parametrize(
    ("heading", "is_level"),
    [("Depth (m)", True), ("PRES [dbar]", True), ("height_m", True), ("ele", False), ("wave_height", False)],
)
def test_a_vertical_level_goes_with_the_readings(heading, is_level):
    hints = TableHints(columns={"value": ["pm"]})
    rows = read_frame(LOG.assign(**{heading: LAP}), TextOptions(), hints).rows
    assert rows.attrs.get("level") == (heading if is_level else None)
    assert not is_level or rows["level"].tolist() == LAP.tolist()


@pytest.mark.parametrize(
    ("heading", "flags"),
    [("pm_qc", [1, 1, 4]), ("QC flag", ["PASS", "not checked", "FAIL"]), ("Q_FLAG", ["", "", "X"])],
)
def test_the_advice_on_quality_flags_leaves_out_the_failed(heading, flags):
    saved(LOG.assign(**{heading: flags * 20}))
    with pytest.warns(UserWarning, match=heading) as caught:
        read_field("log.csv", **GRID)
    field = read_field("log.csv", select=advised(caught[0].message, "--select"), **GRID)
    assert_same(field, LOG[LOG.index % 3 < 2])


def test_flags_that_agree_or_belong_to_another_column_are_no_concern():
    saved(LOG.assign(pm_qc=1, co=LAP, co_qc=["PASS", "FAIL"] * 30))
    assert_same(read_field("log.csv", variable="pm", **GRID))


def test_a_varying_column_is_preferred():
    assert_same(read_field(saved(LOG.assign(route=14)), **GRID))


def test_a_quality_code_behind_the_value():
    saved('station,date,lat,lon,TMP\na,2025-03-01,1.5,2.5,"+0215,1"\na,2025-03-02,1.5,2.5,"-0012,5"\n')
    with pytest.warns(UserWarning, match="--decimal comma"):
        assert read_field("log.csv").x.ravel().tolist() == [215, -12]
    assert read_field("log.csv", decimal="comma").x.ravel().tolist() == [215.1, -12.5]


def test_full_width_digits():
    wide = {ord(character): ord(character) + 0xFEE0 for character in "0123456789.-"}
    assert_same(read_field(saved(LOG.assign(lat=LOG.lat.astype(str).str.translate(wide))), **GRID))


def test_degrees_have_no_thousands():
    saved("station;lat;lon;date;pm\na;10.125;-2.250;2025-03-01;8.25\nb;10.250;-2.125;2025-03-01;9.5\n")
    assert read_field("log.csv").graph.pos.tolist() == [[-2.25, 10.125], [-2.125, 10.25]]


def test_names_that_look_alike_are_one_node():
    saved("date,station,lat,lon,pm\n2025-03-01,Mill Lane,1,2,3\n2025-03-02,Mill\xa0Lane,1,2,4\n")
    for select in (None, {"station": "Mill Lane"}):
        field = read_field("log.csv", select=select)
        assert field.graph.node_id.tolist() == ["Mill Lane"]
        assert field.x.ravel().tolist() == [3, 4]


@pytest.mark.parametrize("name", ["{} march.csv", "obs_{}.csv"])
def test_a_file_for_each_station_asks_for_the_variable(name):
    text = "time,rh,pm\n2025-03-01,60,{0}\n2025-03-02,61,{0}.5\nEOF\n"
    files = [saved(text.format(node - 100), name.format(node)) for node in (101, 102)]
    with pytest.raises(ValueError, match="--variable: one of 'rh', 'pm'"):
        read_field(files, nodes=saved(STATIONS, "nodes.csv"))
    assert read_field(files, nodes="nodes.csv", variable="pm").x.tolist() == [[1, 2], [1.5, 2.5]]


def test_a_row_that_was_cut_short_is_no_closing_line():
    with pytest.raises(ValueError, match="row 4 has 1 cells"):
        read_field(saved("station,date,pm\nYork,2025-03-01,1\nHull,2025-03-01,2\nYo"))


def test_a_survey_is_one_snapshot():
    field = read_field(saved(LOG.drop(columns="time")), cell=300)
    np.testing.assert_allclose(field.x, read_field(saved(LOG, "plain.csv"), cell=300, every="1D").x)
    assert main(["map", "log.csv", "--cell", "100", "--out", "out"]) == 0
    by_id = read_field(saved("station,pm\n101,3\n102,4\n"), nodes=saved(STATIONS, "nodes.csv"))
    assert by_id.x.tolist() == [[3, 4]]
    with pytest.raises(ValueError, match="no column of values"):
        read_field(saved(STATIONS + "103,10.2,20.0\n"))


def test_a_time_that_is_not_recognised_is_not_lost_in_silence():
    saved(LOG.assign(time=LOG.time.dt.as_unit("s").astype(int)).rename(columns={"time": "ts"}))
    with pytest.warns(UserWarning, match="--columns time=NAME"):
        read_field("log.csv", variable="pm")
    assert_same(read_field("log.csv", variable="pm", columns={"time": "ts"}, **GRID))


@pytest.mark.parametrize("zone", [None, "UTC"])
def test_arrow_timestamps(zone):
    pytest.importorskip("pyarrow")
    log = LOG.assign(time=LOG.time.dt.tz_localize(zone), vehicle="van")
    log.convert_dtypes(dtype_backend="pyarrow").to_parquet("log.parquet")
    assert_same(read_field("log.parquet", **GRID))


def test_live_readings_take_the_same_options():
    graph = read_field(saved("station,pm\n101,3\n102,4\n"), nodes=saved(STATIONS, "nodes.csv")).graph
    saved("04.03.25_08h,POINT (20.1 10.1),7.5,2\n04.03.25_08h,POINT (20.0 10.0),9.5,40\n")
    rows = read_readings("log.csv", graph, "3", select={"4": "..10"}, time_format="%d.%m.%y_%Hh").rows
    assert rows[["node", "value", "time"]].values.tolist() == [[1, 7.5, pd.Timestamp("2025-03-04 08:00")]]
