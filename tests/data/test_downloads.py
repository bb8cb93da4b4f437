"""Tables shaped like public downloads, with made-up values."""

import io

import numpy as np
import pandas as pd
import pytest

from dsp_torch import Graph
from dsp_torch.data import as_field, read_field
from dsp_torch.data.read import read_graph

NODES = "id,lat,lon\n041,50.1,1.1\n052,50.2,1.3\n"
GRAPH = Graph([[0], [1]], node_id=["041", "052"])
X = [[1.5, 3.5], [2.5, 4.5]]


@pytest.fixture
def file(tmp_path):
    def write(text, name="data.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


@pytest.fixture
def read(file):
    return lambda text, **options: read_field(file(text), nodes=file(NODES, "nodes.csv"), **options)


def long(header, row):
    """A table of X, with the row written for each node and day."""
    cells = [(node, day, X[day - 13][n]) for n, node in enumerate(GRAPH.node_id) for day in (13, 14)]
    rows = (row.format(i=i, n=n, d=d, v=v, lat=50 + int(n) / 100) for i, (n, d, v) in enumerate(cells))
    return "\n".join([header, *rows, ""])


DOWNLOADS = {
    "EPA daily": long(
        "Date,Site ID,POC,Max Ozone,Units,Daily AQI Value,Daily Obs Count,Percent Complete,Site Latitude,"
        "Site Longitude",
        "01/{d}/2024,{n},1,{v},ppm,18,24,100.0,{lat},1",
    ),
    "EPA hourly": long(
        "Site Num,POC,Latitude,Longitude,Date Local,Time Local,Date GMT,Time GMT,Sample Measurement,MDL,"
        "Date of Last Change,Site ID",
        "7,1,{lat},1,2024-01-12,19:00,2024-01-{d},00:00,{v},0.5,2024-06-01,{n}",
    ),
    "OpenAQ": long(
        ",city,location,date.utc,parameter,value,unit", "{i},Exton,{n},2024-01-{d}T00:00Z,no2,{v},ppb"
    ),
    "OpenAQ 3": long(
        "location_id,parameter,value,unit,datetimeLocal,datetimeUtc",
        "{n},no2,{v},ppb,2024-01-{d}T01:00+01:00,2024-01-{d}T00:00Z",
    ),
    "buoys": long("buoy_id,depth_flag,when,height", "{n},0,{d} Jan 2024,{v}"),
    "NDBC": long("#STN YYYY MM DD hh mm WVHT\n#text yr mo dy hr mn m", "{n}  2024 01 {d} 00 00  {v}"),
    "day of year": long("site,year,doy,rain", "{n},2024,{d},{v}"),
}


@pytest.mark.parametrize("name", DOWNLOADS)
def test_a_download_is_read_as_it_comes(read, name):
    field = read(DOWNLOADS[name])
    assert field.x.tolist() == X
    np.testing.assert_array_equal(field.time, np.array(["2024-01-13", "2024-01-14"], "datetime64[D]"))


@pytest.mark.parametrize("name", [name for name in DOWNLOADS if name != "NDBC"])
def test_a_dataframe_follows_the_rules_of_its_file(name):
    assert as_field(pd.read_csv(io.StringIO(DOWNLOADS[name])), GRAPH).x.tolist() == X


def test_coordinates_in_the_rows_make_the_graph_and_the_summary_names_the_columns(file):
    field = read_field(file(DOWNLOADS["EPA daily"]))
    assert field.graph.pos.tolist() == [[1, 50.41], [1, 50.52]]
    assert "time 'Date', node 'Site ID'" in field.summary
    assert "value 'Max Ozone'" in field.summary


def test_usgs_repeats_its_header_for_each_site_and_gives_local_times(read):
    text = '# A 6" gauge\n#\tTS\tParameter\n' * 150
    for number, (site, zone, hour, flow) in enumerate([("041", "EST", 7, "Ice"), ("052", "CDT", 7, 4)]):
        text += f"#\nagency_cd\tsite_no\tdatetime\ttz_cd\t{number}_00060\t{number}_00060_cd\n"
        text += f"5s\t15s\t20d\t6s\t14n\t10s\nUSGS\t{site}\t2024-01-01 0{hour}:00\t{zone}\t3\tP\n"
        text += f"USGS\t{site}\t2024-01-01 0{hour + 1}:00\t{zone}\t{flow}\tP\n"
    field = read(text)
    np.testing.assert_array_equal(field.x, [[3, 3], [np.nan, 4]])
    assert field.time[0] == np.datetime64("2024-01-01T12:00")


def test_ndbc_has_a_file_for_each_buoy(file):
    top = "#YY  MM DD hh mm WDIR WVHT\n#yr  mo dy hr mn degT    m\n"
    paths = [
        file(f"{top}2024 01 01 01 50  MM {late}\n2024 01 01 00 50 120 {early}\n", f"{buoy}h2024.txt")
        for buoy, early, late in (("041", 1.5, 2.5), ("052", 3.5, 4.5))
    ]
    field = read_field(paths, nodes=file(NODES, "nodes.csv"), variable="WVHT")
    assert field.x.tolist() == X
    assert field.time[0] == np.datetime64("2024-01-01T00:50")


@pytest.mark.filterwarnings("ignore:times such as")
@pytest.mark.parametrize(
    ("header", "times", "second"),
    [
        ("year,week", "2023,52 2024,1 2024,2", "2024-01-01"),
        ("year,quarter", "2023,4 2024,1 2024,2", "2024-01-01"),
        ("year,month", "2023,Dec 2024,Jan 2024,Feb", "2024-01-01"),
        ("month,day", "12,31 1,1 1,2", None),
        ("day,hour", "1,23 2,0 2,1", None),
        ("week", "52 1 2", None),
        ("date", "12/31/68 01/01/69 01/02/69", "1969-01-01"),
        ("date", "31012024 01022024 2022024", "2024-02-01"),
        ("date", "202312 202401 202402", "2024-01-01"),
        ("date", "20240101230000 20240102000000 20240102010000", "2024-01-02"),
        ("date,time", "13-01-2024,23:00 13-01-2024,24:00 14-01-2024,01:00", "2024-01-14"),
        ("date,time", "20240113,2300 20240114,0 20240114,100", "2024-01-14"),
        ("step,utc", "0,2024-01-01 1,2024-01-02 2,2024-01-03", "2024-01-02"),
    ],
)
def test_split_and_packed_dates_keep_their_order(read, header, times, second):
    field = read(f"{header},041,052\n" + "".join(f"{t},{i},5\n" for i, t in enumerate(times.split())))
    assert field.x[:, 0].tolist() == [0, 1, 2]
    assert second is None or field.time[1] == np.datetime64(second)


def test_columns_overrule_every_guess(read):
    text = long("time,id,value,a,b,c,p,q", "{i},x,0,2024,1,{d},{n},{v}")
    field = read(text, columns={"time": ["a", "b", "c"], "node": "p", "value": "q"})
    assert (field.x.tolist(), str(field.time[0])) == (X, "2024-01-13")


@pytest.mark.parametrize(("column", "entries"), [("parameter", "pm25 pm10"), ("Units", "ppb ug/m3")])
def test_quantities_and_units_are_never_merged(read, column, entries):
    text = f"site,date,{column},value\n" + "".join(
        f"041,2024-01-01,{entry},{i}\n052,2024-01-01,{entry},5\n" for i, entry in enumerate(entries.split())
    )
    with pytest.raises(ValueError, match=f"'{column}' separates.*--select"):
        read(text, every="1D")
    assert read(text, select={column: entries.split()[1]}).x.tolist() == [[1, 5]]


def test_co_located_instruments_are_averaged_on_request(read):
    text = "Date,Site ID,POC,pm\n2024-01-01,041,1,2\n2024-01-01,041,2,4\n2024-01-01,052,1,5\n"
    with pytest.raises(ValueError, match="--every"):
        read(text)
    assert read(text, every="1D").x.tolist() == [[3, 5]]


@pytest.mark.parametrize("swapped", [False, True])
def test_a_header_of_two_levels(read, swapped):
    columns = pd.MultiIndex.from_product([GRAPH.node_id, ["pm", "no2"]])
    days = pd.date_range("2024-01-01", periods=3, name="day" if swapped else None)
    frame = pd.DataFrame(np.arange(12.0).reshape(3, 4), days, columns.swaplevel() if swapped else columns)
    for field in (as_field(frame, GRAPH, variable="no2"), read(frame.to_csv(), variable="no2")):
        assert field.x.tolist() == [[1, 3], [5, 7], [9, 11]]
    with pytest.raises(ValueError, match=r"'pm', 'no2'.*--variable"):
        as_field(frame, GRAPH)


def test_coordinates_under_other_headings_and_in_minutes(file):
    text = "site_no,dec_lat_va,dec_long_va\n041,50°06'00N,1°30'W\n052,S 10 15.0,-2:06:36\n"
    np.testing.assert_allclose(read_graph(file(text)).pos, [[-1.5, 50.1], [-2.11, -10.25]])


def test_an_edge_list_that_joins_no_nodes_is_refused(file):
    with pytest.raises(ValueError, match="no edge joins two nodes"):
        read_field(file("date,a,b\n2024-01-01,1,2\n"), edges=file("target,weight\na,0.5\nb,2\n", "edges.csv"))


def test_a_large_file_is_read_like_a_small_one(read, monkeypatch):
    monkeypatch.setattr("dsp_torch.data.tables.field_file._LARGE_BYTES", 0)
    monkeypatch.setattr("dsp_torch.data.tables.field_file._TOP_ROWS", 4)
    for text in DOWNLOADS.values():
        assert read(text).x.tolist() == X
    text = long("date,site,value", "2024-01-{d},{n},{v}")
    assert read(text + text + "\n,,\nSource: our own\n").x.tolist() == X
    for row, message in (("2024-01-15,041", "has 2 cells"), ("2024-01-15,041,wet", "holds 'wet'")):
        with pytest.raises(ValueError, match=f"row 6.*{message}"):
            read(text + row)
