import csv
import json

import numpy as np

from dsp_torch import Graph
from dsp_torch.data import Field
from dsp_torch.report.files import write_metrics, write_positions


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
