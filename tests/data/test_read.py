import numpy as np
import pytest

from dsp_torch.data import read_field
from dsp_torch.data.checks import limits

X = np.array([[1.5, 2.25, -3.0], [4.0, np.nan, 6.5], [7.75, 8.0, 1234.5]])
DAYS = np.array(["2024-01-30", "2024-01-31", "2024-02-01"], dtype="datetime64[D]")
IDS = ["Zürich", "007", "=b"]
WIDE = "date,Zürich,007,=b\n2024-01-30,1.5,2.25,-3\n2024-01-31,4,,6.5\n2024-02-01,7.75,8,1234.5\n"
LONG = "time,node,value\n" + "".join(
    f"{day},{name},{X[t, n]}\n" for t, day in enumerate(DAYS) for n, name in enumerate(IDS)
)
NODES = "id,lat,lon\n=b,10,-170\nZürich,47,8\n007,51,179\n"
ABC = "a,b,c\n1,2,3\n4,5,6\n"
PATH = [[0, 2, 0], [2, 0, 3], [0, 3, 0]]


@pytest.fixture
def read(tmp_path):
    def write(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    def read(data, nodes=None, edges=None, **options):
        if edges is not None:
            options["edges"] = write("edges.graphml" if edges.startswith("<") else "edges.csv", edges)
        if nodes is not None or edges is None:
            options["nodes"] = write("nodes.csv", nodes or NODES)
        return read_field(write("data.csv", data) if isinstance(data, str | bytes) else data, **options)

    return read


def with_dates(*dates):
    text = WIDE
    for day, date in zip(DAYS, dates, strict=True):
        text = text.replace(str(day), date)
    return text


def reversed_rows(text):
    header, *rows = text.splitlines()
    return "\n".join([header, *rows[::-1]])


SAVED = {
    "clean": WIDE,
    "long": LONG,
    "long without header": LONG.split("\n", 1)[1],
    "long with other names": LONG.replace("time,node,value", "When,Where,Temp (°C)"),
    "a row for each node": "id,2024-01-30,2024-01-31,2024-02-01\n"
    "Zürich,1.5,4,7.75\n007,2.25,,8\n=b,-3,6.5,1234.5",
    **{name: WIDE.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "semicolons": WIDE.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "declared delimiter": "sep=|\n" + WIDE.replace(",", "|"),
    "tabs and CRLF": WIDE.replace(",", "\t").replace("\n", "\r\n"),
    "spaces": WIDE.replace(",,", ",NA,").replace(",", "   "),
    "padding": WIDE.replace(",", " , ").replace("\n", ",,\n"),
    "groups": WIDE.replace("1234.5", '"1,234.5"').replace(",-3", ",−3"),
    "titles and notes": f"Air, daily\nExported:,2024-03-01,,\n\n{WIDE}\n,,,\nSource: our own\n",
    "empty rows": WIDE.replace("\n", "\n\n,,,\n"),
    "upper case": WIDE.replace("date", "DATE"),
    "units": WIDE.replace("=b\n", "=b\nUTC,°C,°C,°C\n"),
    "remarks": WIDE.replace("\n", ",checked\n"),
    "backwards": reversed_rows(WIDE),
    "joined twice": WIDE + WIDE,
    "unnamed time": WIDE.removeprefix("date"),
    "row counter": "".join(f"{i or ''},{line}\n" for i, line in enumerate(WIDE.splitlines())),
    **{gap: WIDE.replace(",,", f",{gap},") for gap in ("NA", "n/a", "#N/A", "NULL", "-", "NaN")},
    "day first": with_dates("30/01/2024", "31/01/2024", "01/02/2024"),
    "month first": with_dates("1/30/24", "1/31/24", "2/1/24"),
    "dotted": with_dates("30.01.2024 00:00", "31.01.2024 00:00", "01.02.2024 00:00"),
    "compact": with_dates("20240130", "20240131", "20240201"),
    "month names": with_dates("30-Jan-2024", '"January 31, 2024"', "1 FEB 2024"),
    "zones": with_dates("2024-01-30T01:00+01:00", "2024-01-31T00:00Z", "2024-01-31 19:00-05:00"),
    "date in parts": with_dates("2024,1,30", "2024,1,31", "2024,2,1").replace("date", "Year,Month,Day"),
    "date and clock": with_dates(*(f"{day},00:00" for day in DAYS)).replace("date", "Date,Time"),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_table_as_people_save_it(read, name):
    field = read(SAVED[name])
    np.testing.assert_array_equal(field.x, X)
    np.testing.assert_array_equal(field.time, DAYS)
    assert field.graph.node_id.tolist() == IDS
    assert field.graph.pos.tolist() == [[8, 47], [179, 51], [-170, 10]]


def test_a_guessed_code_page_is_announced_and_can_be_named(read):
    with pytest.warns(UserWarning, match="cp1252.*--encoding"):
        assert read(WIDE.encode("cp1252")).graph.node_id.tolist() == IDS
    polish = [text.replace("Zürich", "Łódź") for text in (WIDE, NODES)]
    assert read(polish[0].encode("cp1250"), polish[1], encoding="cp1250").graph.node_id[0] == "Łódź"


def test_options_settle_what_is_ambiguous(read):
    edges = "a,b\n"
    numbers, dates = "a;b\n1.234;2\n", "date,a,b\n01/02/2024,1,2\n02/01/2024,3,4\n"
    with pytest.raises(ValueError, match=r"row 2, column 'a'.*1\.234 or 1234.*--decimal"):
        read(numbers, edges=edges)
    assert read(numbers, edges=edges, decimal="comma").x[0, 0] == 1234
    assert read(numbers, edges=edges, decimal="point").x[0, 0] == 1.234
    with pytest.raises(ValueError, match=r"01/02/2024.*--date-order"):
        read(dates, edges=edges)
    assert read(dates, edges=edges, date_order="dmy").x[:, 0].tolist() == [3, 1]
    assert read(dates, edges=edges, date_order="mdy").x[:, 0].tolist() == [1, 3]
    with pytest.raises(ValueError, match="--header"):
        read("5,9\n4,7\n", edges="0,1\n1,0\n")
    assert len(read("5,9\n4,7\n", edges="0,1\n1,0\n", header="no").x) == 2
    assert len(read("5,9\n4,7\n", edges="0,1\n1,0\n", header="yes").x) == 1


def test_markers_of_a_gap(read):
    with pytest.warns(UserWarning, match="-9999"):
        np.testing.assert_array_equal(read(WIDE.replace(",,", ",-9999,")).x, X)
    for marker in ("0", "broken"):
        np.testing.assert_array_equal(read(WIDE.replace(",,", f",{marker},"), missing=[marker]).x, X)
    assert read("a,b\n-999,-980\n", edges="a,b\n").x.tolist() == [[-999, -980]]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("", "empty"),
        ("date,Zürich\n", "no rows"),
        (b"PK\x03\x04", "workbook"),
        (WIDE.replace("6.5", "6.5x"), r"row 3, column '=b' holds '6.5x'.*--missing"),
        (WIDE.replace("=b", "éèà").encode() + b"\xe9", "mixes UTF-8"),
        (WIDE.replace("6.5", "6_5"), "not a number"),
        (WIDE.replace("6.5", "inf"), "infinite"),
        (WIDE.replace("6.5", "6,5"), "row 3 has more cells"),
        (WIDE.replace(",,", ","), "row 3 has 3 cells, not 4"),
        (WIDE.replace("6.5", '"6.5'), "stray quote"),
        (WIDE.replace("01-31", "01-30"), "two values at time 2024-01-30.*--every"),
        (WIDE.replace("01-31", "02-31"), "row 3.*not a date"),
        (WIDE.replace("=b", "007"), "more than one column is named '007'"),
        (WIDE.replace("007", "008"), "no row for '008'.*'007'"),
        (LONG + "2024-01-30,007,9\n", "'007' has two values"),
    ],
)
def test_a_bad_table_is_refused_with_its_place(read, data, message):
    with pytest.raises(ValueError, match=message):
        read(data)


def test_a_long_table_with_several_variables(read):
    data = "Station,T,rain,Date\nb,1,5,2024-01-02\na,2,6,2024-01-01\nb,3,7,2024-01-01\n".replace(
        ",T,", ",temp,"
    )
    with pytest.raises(ValueError, match=r"--variable.*'temp', 'rain'"):
        read(data, edges="a,b\n")
    np.testing.assert_array_equal(read(data, edges="a,b\n", variable="Rain").x, [[7, 6], [5, np.nan]])


def test_neither_a_title_nor_a_first_edge_is_taken_for_a_header(read):
    field = read("Made here, today, quickly\n" + ABC, edges="a,b,road\nb,c,rail\n")
    assert (field.x.tolist(), field.graph.num_edges) == ([[1, 2, 3], [4, 5, 6]], 2)


def test_a_very_wide_table(read):
    x = np.random.default_rng(0).integers(100, size=(3, 1200))
    data = "\n".join(",".join(map(str, row)) for row in [[f"n{i}" for i in range(1200)], *x])
    edges = "".join(f"n{i},n{i + 1}\n" for i in range(1199))
    np.testing.assert_array_equal(read(f"Title\n\n{data}", edges=edges).x, x)
    with pytest.raises(ValueError, match="row 4 has 1199 cells"):
        read(data.rsplit(",", 1)[0], edges=edges)


def test_the_layout_of_metr_la(read):
    speeds = "773869,767541,767542,717447\n64.375,67.625,67.125,61.5\n62.5,68.5,65,62\n"
    matrix = "1,0.5,0,0\n0.5,1,0.25,0\n0,0.25,1,0\n0,0,0,1\n"
    places = "index,sensor_id,latitude,longitude\n" + "".join(
        f"{i},{name},34.{i},-118.{i}\n" for i, name in enumerate([773869, 767541, 767542, 717447])
    )
    for nodes in (None, places):
        field = read(speeds, nodes, matrix)
        assert field.summary == "data: 2 snapshots, 4 nodes (1 isolated), 2 edges, 0 gaps"
        assert field.graph.adjacency[1, 2] == 0.25
    with pytest.warns(UserWarning, match="order of the data's columns"):
        field = read(speeds, reversed_rows(places), matrix)
    assert field.graph.pos[1].tolist() == [-118.1, 34.1]
    assert field.graph.adjacency[0, 1] == 0.5


def test_an_empty_column_is_reported_and_left_out(read):
    field = read("a,b,c\n1,,3\n4,NA,\n", edges="a,b\nb,c\na,c\n")
    np.testing.assert_array_equal(field.x, [[1, 3], [4, np.nan]])
    assert field.summary == "data: 2 snapshots, 2 nodes, 1 edge, 1 gap; dropped 1 node without values ('b')"


def graphml(*edges, name="weight"):
    return (
        '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">'
        f'<key id="w" for="edge" attr.name="{name}" attr.type="double"/><graph edgedefault="directed">'
        '<node id="c"/><node id="a"/><node id="b"/>'
        + "".join(f'<edge source="{u}" target="{v}"><data key="w">{w}</data></edge>' for u, v, w in edges)
        + "</graph></graphml>"
    )


@pytest.mark.parametrize(
    "edges",
    [
        "source,target,weight\na,b,2\nc,b,3\n",
        "a,b,2\nb,a,2\nb,c,3\nb,c,3\nc,c,9\n",
        "Roads\n\nWeight;TO;From\n2,0;A;B\n3,0;B;C\n",
        "one,other,strength\na,b,2\nb,c,3\n",
        "a b 2\nb c 3\n",
        "0,2,0\n2,0,3\n0,3,0\n",
        ",c,a,b\nb,3,2,0\nc,0,0,3\na,0,0,2\n",
        "c,a,b\n0,0,3\n0,0,2\n3,2,0\n",
        "a,b,c,id\n0,2,0,a\n2,0,3,b\n0,3,0,c\n",
        "id,a,b,c\na,,2,\nb,,,3\nc,,,\n",
        graphml(("a", "b", 2), ("b", "a", 2), ("c", "b", 3)),
    ],
)
def test_edges_listed_any_way_give_one_undirected_edge(read, edges):
    assert read(ABC, edges=edges).graph.adjacency.toarray().tolist() == PATH


@pytest.mark.parametrize("weight", ["-1", "NaN", "inf"])
def test_a_bad_weight_names_its_edge(read, weight):
    for edges in (
        f"a,b,2\nb,c,{weight}\n",
        f",a,b,c\na,0,2,0\nb,2,0,{weight}\nc,0,0,0\n",
        graphml(("b", "c", weight)),
    ):
        with pytest.raises(ValueError, match=r"edges\.\w+: edge \('b', 'c'\)"):
            read(ABC, edges=edges)


def test_distances_become_affinities_and_count_once(read):
    expected = [1, np.exp(-4)]  # The mean distance is 3.
    edges = "from,to,length\na,b,0\nb,c,6\nc,b,7\na,a,50\n"
    np.testing.assert_allclose(
        read(ABC, edges=edges, distances=True).graph.adjacency[[0, 1], [1, 2]], expected
    )
    with pytest.warns(UserWarning, match="--distances"):
        np.testing.assert_allclose(read(ABC, edges=edges).graph.adjacency[[0, 1], [1, 2]], expected)


def test_an_id_without_a_match_is_named(read):
    with pytest.raises(ValueError, match=r"'c' of the data.*'cc'"):
        read(ABC, edges="a,b\nb,cc\n")
    with pytest.warns(UserWarning, match="no edge at 'c'"):
        assert read(ABC, edges="a,b\n").graph.num_nodes == 3
    assert "not in the data ('d')" in read(ABC, edges="a,b\nb,c\nc,d\n").summary
    with pytest.raises(ValueError, match="long table has no order"):
        read(LONG, edges="0,2,0\n2,0,3\n0,3,0\n")


def test_region_period_and_sample(read):
    field = read(WIDE, region=[0, 60, 170, -160], period=["2024-01", "2024-01"])
    np.testing.assert_array_equal(field.x, X[:2, 1:])
    assert field.dropped == ("1 snapshot outside the period", "1 node outside the region")
    assert read(WIDE, num_nodes=2).x.shape == (3, 2)
    assert len(read_field("us-weather", period=["2025-02", "2025-02"]).x) == 28
    for options in ({"region": [0, 1, 0, 1]}, {"period": [1, 2]}, {"num_nodes": 2}, {"variable": "a"}):
        with pytest.raises(ValueError, match=next(iter(options))):
            read(ABC, edges="a,b\nb,c\n", **options)


def test_graph_files_serve_npz_and_netcdf(read, tmp_path):
    import xarray as xr

    np.savez(tmp_path / "f.npz", x=X, node_id=["c", "b", "a"])
    xr.Dataset({"v": (("time", "station"), X)}, {"time": DAYS, "station": ["c", "b", "a"]}).to_netcdf(
        tmp_path / "f.nc"
    )
    for name in ("f.npz", "f.nc"):
        assert read(tmp_path / name, edges="a,b,3\nb,c,2\n").graph.adjacency.toarray().tolist() == PATH


def test_input_past_the_limits_is_refused(read, monkeypatch):
    diagonal = "time,node,value\n" + "".join(f"{i},n{i},1\n" for i in range(32_000))
    with pytest.raises(ValueError, match="32,000 snapshots of 32,000 nodes"):
        read(diagonal)
    limits.check_values(500, 1_000_000)
    monkeypatch.setattr("dsp_torch.data.text.encoding.MAX_TEXT_BYTES", len(NODES) + 5)
    with pytest.raises(ValueError, match=r"data\.csv.*limit"):
        read(WIDE)
    monkeypatch.setattr("dsp_torch.data.graph_files.graphml.MAX_GRAPHML_BYTES", 10)
    with pytest.raises(ValueError, match=r"graphml.*limit"):
        read(ABC, edges=graphml())
