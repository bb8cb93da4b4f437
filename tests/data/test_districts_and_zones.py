import networkx as nx
import numpy as np
import pytest

from dsp_torch.data import read_field


def read(folder, times, **options):
    (folder / "x.csv").write_text("time,a,b,c\n" + "".join(f"{time},1,2,3\n" for time in times))
    (folder / "nodes.csv").write_text("id,x,y,District,ward\nc,2,0,007,\nb,1,0,NA,p\na,0,0,7,q\n")
    return read_field(folder / "x.csv", **options or {"nodes": folder / "nodes.csv"})


def test_districts_stay_text_and_follow_their_nodes(tmp_path):
    field, nodes = read(tmp_path, range(3)), tmp_path / "nodes.csv"
    assert field.districts.tolist() == ["7", "NA", "007"]
    assert field.nodes(np.array([2, 0])).districts.tolist() == ["007", "7"]
    assert read(tmp_path, range(3), nodes=nodes, districts="ward").districts.tolist() == ["q", "p", ""]
    with pytest.raises(ValueError, match="no node has a 'borough'"):
        read(tmp_path, range(3), nodes=nodes, districts="borough")


def test_districts_come_from_graphml(tmp_path):
    graph = nx.path_graph("cba")
    nx.set_node_attributes(graph, {"a": 1, "c": 2}, "district")
    nx.write_graphml(graph, tmp_path / "g.graphml")
    assert read(tmp_path, range(3), edges=tmp_path / "g.graphml").districts.tolist() == ["1", "", "2"]


@pytest.mark.parametrize(
    ("times", "zone", "first"),
    [
        (["2025-03-01 10:00", "2025-03-01 11:00"], "", "10:00"),
        (["2025-03-01T10:00Z", "2025-03-01T11:00Z"], "UTC", "10:00"),
        (["2025-03-01T10:00+01:00", "2025-03-01T11:00+01:00"], "+01:00", "09:00"),
        (["31.03.2025 10:00 -0330", "31.03.2025 11:00 -0330"], "-03:30", "13:30"),
        (["2025-03-01T10:00+01:00", "2025-03-01T12:00+02:00"], "UTC", "09:00"),
    ],
)
def test_the_zone_is_kept_beside_times_in_utc(tmp_path, times, zone, first):
    field = read(tmp_path, times)
    assert (field.zone, str(field.time[0])[11:16]) == (zone, first)
