import csv
import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from dsp_torch import Graph
from dsp_torch.data import Field
from dsp_torch.data.tables.readings import read_readings
from dsp_torch.report.files import (
    write_estimate,
    write_forecast,
    write_metrics,
    write_positions,
    write_readings_form,
)


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    graph = Graph([[0], [1]], pos=[[-1, 2], [3, 4]], node_id=["=1+1", "Zürich, HB"])
    write_positions(tmp_path / "p.csv", Field(np.zeros((1, 2)), graph, np.array([-5])), np.array([[0], [1]]))
    assert list(csv.reader((tmp_path / "p.csv").read_text("utf-8-sig").splitlines())) == [
        ["step", "sensor", "node", "node_id", "time", "x", "y"],
        ["0", "0", "0", "'=1+1", "-5", "-1.0", "2.0"],
        ["1", "0", "1", "Zürich, HB", "", "3.0", "4.0"],
    ]


def test_nan_is_written_as_null(tmp_path):
    write_metrics(tmp_path / "m.json", {"mse_by_step": [1.0, np.nan]})
    assert json.loads((tmp_path / "m.json").read_text()) == {"mse_by_step": [1.0, None]}


PAIR = Graph([[0], [1]], pos=[[1, 2], [3, 4]], node_id=["a", "b"])


def test_an_estimate_has_a_row_for_each_node_and_variable(tmp_path):
    values = np.array([[1.5, 2.5], [3.5, 4.5]])
    write_estimate(tmp_path / "e.csv", PAIR, values, None, variables=["NO₂", "=t"])
    assert (tmp_path / "e.csv").read_text("utf-8").splitlines() == [
        "\ufeffnode_id,x,y,variable,estimate",
        *("a,1.0,2.0,NO₂,1.5", "a,1.0,2.0,'=t,2.5", "b,3.0,4.0,NO₂,3.5", "b,3.0,4.0,'=t,4.5"),
    ]
    with pytest.raises(ValueError, match=r"must end in \[2, 3\]"):
        write_estimate(tmp_path / "e.csv", PAIR, values, None, variables=["u", "v", "w"])


def test_a_forecast_has_a_row_for_each_step_node_and_variable(tmp_path):
    values = np.arange(24.0).reshape(4, 2, 3)
    write_forecast(tmp_path / "f.csv", PAIR, np.arange(10, 14), values, values / 2, variables=["u", "v", "w"])
    rows = pd.read_csv(tmp_path / "f.csv")[["ahead", "time", "node_id", "variable", "estimate", "std"]]
    assert rows.to_numpy().tolist() == [
        [t + 1, t + 10, "ab"[n], "uvw"[v], value, value / 2] for (t, n, v), value in np.ndenumerate(values)
    ]


def test_the_form_has_a_blank_column_for_each_variable(tmp_path):
    write_readings_form(tmp_path / "f.csv", PAIR, np.array([[1, -1]]), variables=["no2", "=t"])
    assert (tmp_path / "f.csv").read_text().splitlines() == ["sensor,node_id,x,y,no2,'=t", "0,b,3.0,4.0,,"]
    with pytest.raises(ValueError, match="its own column 'sensor'"):
        write_readings_form(tmp_path / "f.csv", PAIR, np.array([1]), variables=["sensor"])


def test_writing_a_forecast_takes_less_memory_than_its_values(tmp_path):
    graph, values = Graph([[0], [99]]), np.random.default_rng(0).random((300, 100))
    tracemalloc.start()
    write_forecast(tmp_path / "f.csv", graph, None, values, values)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * values.nbytes
    written = pd.read_csv(tmp_path / "f.csv")
    np.testing.assert_allclose(written["estimate"], values.ravel(), rtol=0, atol=1e-15)


@pytest.mark.parametrize(
    "names",
    [
        ["\tA", "red\x1b[31m", "two\nlines"],
        ["\tA", "A", "\nA", "=A"],
        ["\rA", "b\r\nc", "d\te", "f\n", "\x1b[2J"],
        ["two\nlines", "two lines", "two\tlines"],
    ],
)
def test_names_with_control_characters_read_back_from_the_form(tmp_path, names):
    graph, form = Graph([[0], [len(names) - 1]], node_id=names), tmp_path / "form.csv"
    write_readings_form(form, graph, np.arange(len(names)))
    form.write_bytes(form.read_bytes().replace(b",\r\n", b",1.5\r\n"))
    assert read_readings(form, graph).rows["node"].tolist() == list(range(len(names)))
    with pytest.raises(ValueError, match="no node is named") as refusal:
        read_readings(form, Graph([[0], [1]], node_id=["\x1b[1m", "x\ny"]))
    assert str(refusal.value).isprintable()


def test_a_form_of_several_variables_reads_back(tmp_path):
    form = tmp_path / "form.csv"
    write_readings_form(form, PAIR, np.array([1]), variables=["no2", "pm25"])
    form.write_bytes(form.read_bytes().replace(b",,\r\n", b",7,8\r\n"))
    rows = read_readings(form, PAIR, ["no2", "pm25"]).rows
    assert rows[["node", "variable", "value"]].to_numpy().tolist() == [[1, 0, 7], [1, 1, 8]]
