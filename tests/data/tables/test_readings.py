import numpy as np
import pytest

from dsp_torch.data.nodes.place_names import find_nodes
from dsp_torch.data.tables.readings import read_node_list, read_readings
from dsp_torch.graph import Graph

NAMED = Graph([[0], [1]], node_id=["=1+1", "Paris, TX", "007", "NA", "b"])
NUMBERED = Graph([[0], [1]], num_nodes=10)


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "file.csv").write_text(text, encoding="utf-8")
        return tmp_path / "file.csv"

    return write


@pytest.mark.parametrize(
    "text",
    [
        "node,reading\nb,\n'=1+1,1.5\nNA,-2\n",
        "b,\n=1+1,1.5\nNA,-2\n",
        "b\n=1+1,1.5\nNA,-2\n",
        "n/a,b\n1.5,=1+1\n-2,NA\n",
        "Monday round\n\nValue;Station\n;B\n1,5;=1+1\n-2;NA\n",
        "buoy,temp\nb,NaN\n=1+1,1.5\nNA,-2\n",
    ],
)
def test_readings_as_people_type_them(file, text):
    rows = read_readings(file(text), NAMED).rows
    assert list(rows) == ["node", "value"] and rows["node"].tolist() == [4, 0, 3]
    np.testing.assert_array_equal(rows["value"], [np.nan, 1.5, -2])


def test_the_filled_in_form(file):
    form = 'sensor,node_id,longitude,latitude,reading\n1,7,2.5,48,3.25\n0,"Paris, TX",-95,33,\n'
    rows = read_readings(file(form), NAMED).rows
    assert (rows["node"].tolist(), rows["sensor"].tolist()) == ([2, 1], [1, 0])
    np.testing.assert_array_equal(rows["value"], [3.25, np.nan])


def test_numbered_nodes_come_first(file):
    assert read_readings(file("3,4\n5,6\n"), NUMBERED).rows.to_numpy().tolist() == [[3, 4], [5, 6]]
    with pytest.raises(ValueError, match="no node is named '33'"):
        read_readings(file("33,4\n5,6\n"), NUMBERED)


def test_one_time_for_the_file(file):
    zones = "time,node,reading\n2024-05-01T12:00+02:00,1,2\n2024-05-01 10:00Z,2,3\n,3,4\n"
    assert (read_readings(file(zones), NUMBERED).rows["time"] == "2024-05-01T10:00").all()
    assert read_readings(file("node,reading,time\n1,2,7\n"), NUMBERED).rows["time"].item() == 7
    date = file("node,reading,date\n1,2,03/04/2024\n")
    assert (read_readings(date, NUMBERED, date_order="mdy").rows["time"] == "2024-03-04").all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("node,reading\n1,2,5\n", "more cells"),
        ("1,2,5\n2,3,5\n", "name them node and reading"),
        ("node,reading\n1,warm\n", "row 2, column 'reading'"),
        ("sensor,reading\n0,2\n1,3\n", "add a column named node"),
        ("node,reading\n,3\n", "must name a node"),
        ("sensor,node,reading\n-1,1,3\n", "sensor's number"),
        ("time,node,reading\n1,1,3\n2,2,3\n,3,3\n", "every row needs a time"),
        ("node,reading,noise_std\n1,3,-1\n", "negative"),
        ("time,node,reading\n12:30,1,3\n", "not a date"),
    ],
)
def test_bad_readings_are_refused(file, text, message):
    with pytest.raises(ValueError, match=message):
        read_readings(file(text), NUMBERED)


def test_typed_names():
    assert find_nodes(["3", "07"], NUMBERED) == [3, 7]
    assert find_nodes(["a", "A"], Graph([[0], [1]], node_id=["A", "a"])) == [1, 0]
    with pytest.raises(ValueError, match="'x', 'y'"):
        find_nodes(["b", "x", "y"], NAMED)


@pytest.mark.parametrize(
    "text", ["b\nParis, TX\n", 'b,"Paris, TX"', "Closed\nwhy;ID\nice;b\nfog;Paris, TX\n"]
)
def test_node_lists(file, text):
    assert read_node_list(file(text), NAMED) == [4, 1]


def test_a_misspelt_first_node_is_not_taken_for_a_header(file):
    with pytest.raises(ValueError, match="'bb'"):
        read_node_list(file("bb\n007\n"), NAMED)
