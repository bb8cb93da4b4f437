import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dsp_torch as dsp
from dsp_torch.cli import main
from tests.samples import point_graph, waves

PLACES = point_graph(20).pos / 100 + [-9.1, 38.7]
X = waves(point_graph(20), 9)
FLAGS = "field.csv --nodes nodes.csv --sensors 2 --history 4 --budget 700 --read-en-route"
FLAGS += " --bases n3 --return-every 2"
STATE = Path("runs/live/state.pt")


@pytest.fixture(autouse=True)
def field(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, days = [f"n{i}" for i in range(20)], pd.date_range("2025-01-01", periods=9, name="time")
    pd.DataFrame(np.asarray(X), days, names).to_csv("field.csv")
    pd.DataFrame(PLACES, pd.Index(names, name="id"), ["longitude", "latitude"]).to_csv("nodes.csv")


def test_run_writes_whole_routes_that_keep_the_rules(monkeypatch):
    monkeypatch.setattr("dsp_torch.cli.run.save_pictures", lambda *_: None)
    Path("weights.csv").write_text("node,weight\nn5,10\n")
    assert main(["run", *FLAGS.split(), "--priority", "weights.csv", "--out", "a"]) == 0
    result, table = np.load("a/result.npz"), pd.read_csv("a/routes.csv")
    assert (result["positions"][::2] == 3).all() and (result["routes"][..., 1] >= 0).any()
    assert table.query("stop > 0")["node"].tolist() == result["routes"][result["routes"] >= 0].tolist()
    assert 0 < json.loads(Path("a/metrics.json").read_text())["length_driven"] <= 700 * 2 * 5
    assert all(
        Path("a", name).exists() for name in ("map.html", "estimate.nc", "routes.geojson", "routes.gpx")
    )
    assert main(["run", "--config", "a/resolved-config.yaml", "--out", "b"]) == 0
    np.testing.assert_array_equal(np.load("b/result.npz")["routes"], result["routes"])


@pytest.mark.parametrize("columns", [["sensor", "node_id", "reading"], ["node_id", "reading"]])
def test_forms_have_every_waypoint_and_plans_begin_with_the_pending_move(columns, capsys):
    assert main(["start", *FLAGS.split()]) == 0
    for t in range(1, 4):
        before = dsp.load(STATE)[1]
        form = pd.read_csv(path := f"runs/live/positions-{t:05}.csv")
        nodes = before.waypoints[before.waypoints >= 0].tolist()
        assert form["node_id"].tolist() == [f"n{node}" for node in nodes]
        form.assign(reading=np.asarray(X)[3 + t, nodes])[columns][::-1].to_csv(path, index=False)
        assert main(["step", path]) == 0
    assert " is at " not in capsys.readouterr().err
    assert before.positions.tolist() == [3, 3] and Path("runs/live/map.html").exists()

    saved = STATE.read_bytes()
    assert main(["plan", "--steps", "3"]) == 0
    legs = pd.read_csv("runs/live/plan-00003.csv").groupby(["step", "sensor"])["node"]
    first, last = legs.first().unstack(), legs.last().unstack()
    assert first.index.tolist() == [4, 5, 6] and first.loc[4].tolist() == last.loc[5].tolist() == [3, 3]
    assert last.loc[4].tolist() == first.loc[5].tolist() == dsp.load(STATE)[1].positions.tolist()
    assert STATE.read_bytes() == saved and Path("runs/live/plan-00003.gpx").exists()


@pytest.mark.parametrize(
    ("rows", "message"), [("n1,-1", "at least 0"), ("n1,2\nn1,3", "twice"), ("n99,1", "n99")]
)
def test_bad_priorities_are_refused(rows, message, capsys):
    Path("weights.csv").write_text(f"node,weight\n{rows}\n")
    assert main(["start", *FLAGS.split(), "--priority", "weights.csv"]) == 2
    assert message in capsys.readouterr().err
