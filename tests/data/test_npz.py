import zipfile

import numpy as np
import pytest

from dsp_torch.data import read_field

X = np.arange(12.0).reshape(4, 3)
PATH = np.array([[0, 1], [1, 2]])


def read(folder, **arrays):
    np.savez(folder / "field.npz", **arrays)
    return read_field(folder / "field.npz")


def test_everything_in_the_file_is_kept(tmp_path):
    time = np.arange("2024-01", "2024-05", dtype="datetime64[M]")
    ids = np.array([b"c", b"a", b"007"])
    field = read(tmp_path, x=X, edge_index=PATH, edge_weight=[2, 3], node_id=ids, time=time, units="K")
    np.testing.assert_array_equal(field.x, X)
    np.testing.assert_array_equal(field.time, time)
    assert field.graph.adjacency.toarray().tolist() == [[0, 2, 0], [2, 0, 3], [0, 3, 0]]
    assert field.graph.node_id.tolist() == ["c", "a", "007"]
    assert (field.name, field.units) == ("field", "K")


def test_integer_values_float_indices_and_an_isolated_last_node(tmp_path):
    field = read(tmp_path, x=X.astype(int), edge_index=[[0.0], [1.0]])
    assert field.x.dtype == np.float64
    assert (field.graph.num_nodes, field.graph.num_edges) == (3, 1)


def test_geographic_points_are_near_across_the_date_line(tmp_path):
    graph = read(tmp_path, x=X, pos=[[179, 0], [-179, 0], [170, 0]], geographic=True).graph
    assert graph.adjacency[0, 1] > graph.adjacency[0, 2]


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"values": X}, "no array is named x.*values"),
        ({"x": X}, "no graph"),
        ({"x": X[0], "edge_index": PATH}, r"\[time, node\]"),
        ({"x": X.T, "pos": np.eye(3, 2)}, "4 columns"),
        ({"x": X * 1j, "edge_index": PATH}, "real numbers"),
        ({"x": np.where(X == 5, np.inf, X), "edge_index": PATH}, r"x\[1, 2\] is infinite"),
        ({"x": X, "edge_index": PATH + 1}, "node 3"),
        ({"x": X, "edge_index": PATH + 0.5}, "integer"),
        ({"x": X, "edge_index": PATH, "time": [1, 2]}, "4 snapshots"),
        ({"x": X, "edge_index": PATH, "node_id": np.array(list("abc"), dtype=object)}, "dtype=str"),
    ],
)
def test_errors_name_the_file_and_the_cause(tmp_path, arrays, message):
    with pytest.raises(ValueError, match=rf"field\.npz: .*{message}"):
        read(tmp_path, **arrays)


def test_a_damaged_file_is_refused(tmp_path):
    read(tmp_path, x=X, edge_index=PATH)
    path = tmp_path / "field.npz"
    whole = path.read_bytes()
    for content in (b"", whole[:100], whole.replace(X.tobytes(), (X + 1).tobytes())):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"cut short|damaged"):
            read_field(path)


@pytest.mark.parametrize(
    "time",
    [
        [10, 7.5, 12.5, 5],
        np.array([3, 2, 4, 1], "datetime64[D]"),
        ["2024-02", "2024-01", "2024-03", "2023-12"],
    ],
)
def test_rows_are_put_in_time_order(tmp_path, time):
    field = read(tmp_path, x=X, edge_index=PATH, time=time)
    np.testing.assert_array_equal(field.x, X[[3, 1, 0, 2]])
    np.testing.assert_array_equal(field.time, np.sort(time))


def test_names_and_repeating_hours_are_not_sorted(tmp_path):
    np.testing.assert_array_equal(
        read(tmp_path, x=X, edge_index=PATH, time=["Jan", "Feb", "Mar", "Apr"]).x, X
    )
    with pytest.warns(UserWarning, match="keep their order"):
        np.testing.assert_array_equal(read(tmp_path, x=X, edge_index=PATH, time=[0, 12, 0, 12]).x, X)


@pytest.mark.parametrize(
    ("name", "shape", "message"),
    [("x", (10**6, 10**6), "limit"), ("pos", (10**12, 2), "limit"), ("pos", (10**8, 2), "cut short")],
)
def test_a_header_that_declares_too_much_is_refused(tmp_path, name, shape, message):
    np.savez(tmp_path / "field.npz", **({} if name == "x" else {"x": X}))
    with zipfile.ZipFile(tmp_path / "field.npz", "a") as archive, archive.open(f"{name}.npy", "w") as stream:
        np.lib.format.write_array_header_1_0(stream, {"descr": "<f8", "fortran_order": False, "shape": shape})
    with pytest.raises(ValueError, match=message):
        read_field(tmp_path / "field.npz")


def test_the_graph_may_come_from_another_file(tmp_path):
    np.savez(tmp_path / "field.npz", x=X, node_id=["c", "a", "b"])
    (tmp_path / "edges.csv").write_text("source,target\na,b\nb,c\n")
    field = read_field(tmp_path / "field.npz", edges=tmp_path / "edges.csv")
    assert field.graph.adjacency.toarray().tolist() == [[0, 0, 1], [0, 0, 1], [1, 1, 0]]
