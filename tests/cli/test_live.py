import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dsp_torch as dsp
from dsp_torch.cli import main
from tests import reference
from tests.samples import dense, point_graph, waves

NAMES = np.array(["=1+1", "Zürich", *(f"buoy {i}" for i in range(2, 20))])
GRAPH = dsp.Graph.from_points(point_graph(20).pos, node_id=NAMES)
X = waves(GRAPH, 8)
START = ["start", "field.npz", "--sensors=3", "--history=4", "--positions", "=1+1", "Zürich", "buoy 9"]
STATE = Path("runs/live/state.pt")


@pytest.fixture(autouse=True)
def field(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("field.npz", x=X, pos=GRAPH.pos, node_id=NAMES, time=np.datetime64("2025-01-01") + np.arange(8))


def step(text):
    Path("readings.csv").write_text(text, encoding="utf-8")
    return main(["step", "readings.csv"])


def test_filling_in_the_forms_equals_the_rollout(capsys):
    expected = dsp.presets.tracker(GRAPH, 3).double()(X[:4], X[4:], [0, 1, 9])
    assert main(START) == 0
    for t, nodes in enumerate(expected.positions[:-1].tolist()):
        printed = capsys.readouterr().out
        assert all(f"{sensor}       {NAMES[node]} " in printed for sensor, node in enumerate(nodes))
        form = pd.read_csv(f"runs/live/positions-{t + 1:05}.csv").assign(reading=X[4 + t, nodes])
        assert step(form[::-1].to_csv(index=False)) == 0
        written = pd.read_csv(f"runs/live/estimate-{t + 1:05}.csv")
        np.testing.assert_allclose(written[["estimate", "std"]].T, [expected.estimate[t], expected.std[t]])
    assert written["node_id"].tolist() == ["'=1+1", *NAMES[1:]]


def test_a_name_that_the_console_cannot_show_is_escaped(monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), encoding="ascii")
    monkeypatch.setattr("sys.stdout", console)
    assert main(START) == 0
    console.seek(0)
    assert r"Z\xfcrich" in console.read()
    assert pd.read_csv("runs/live/positions-00001.csv")["node_id"][1] == "Zürich"


@pytest.mark.parametrize(
    "text",
    ["node,reading\nbuoy 9,3\nbuoy 7,1\nZürich,\n", "sensor,node,reading\n0,buoy 7,1\n2,buoy 9,3\n"],
)
def test_a_silent_sensor_and_one_that_is_elsewhere(text, capsys):
    assert main(START) == 0
    model, state = dsp.load(STATE)
    assert step(text) == 0
    assert "sensor 0 is at buoy 7" in capsys.readouterr().err
    expected, _ = model.step(state, [1, np.nan, 3], [7, 1, 9])
    np.testing.assert_allclose(pd.read_csv("runs/live/estimate-00001.csv")["estimate"], expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("node,reading\nnowhere,1\n", "nowhere"),
        ("node,reading\nbuoy 9,warm\n", "warm"),
        ("node,reading\nbuoy 9,inf\n", "inf"),
        ("sensor,node,reading\n3,buoy 9,1\n", "no sensor 3"),
        ("node,reading,time\nbuoy 9,1,2025-01-04\n", "already at 2025-01-04"),
    ],
)
def test_bad_readings_leave_the_state_untouched(text, cause, capsys):
    assert main(START) == 0
    before = STATE.read_bytes()
    assert step(text) == 2
    assert cause in capsys.readouterr().err and STATE.read_bytes() == before


def test_any_readings_at_any_nodes_with_their_own_noise():
    assert main(START) == 0
    model, state = dsp.load(STATE)
    assert step("node,reading,noise_std\nbuoy 9,1,0.5\nbuoy 9,1.2,\nbuoy 7,0,2\nbuoy 5,0.3,1\n") == 0
    expected, _ = model.step(state, [1, 1.2, 0, 0.3], nodes=[9, 9, 7, 5], noise_std=[0.5, np.nan, 2, 1])
    np.testing.assert_allclose(pd.read_csv("runs/live/estimate-00001.csv")["estimate"], expected)


def test_two_sensors_at_one_node():
    assert main(START) == 0 == step("sensor,node,reading\n0,buoy 9,1\n2,buoy 9,1.1\n")
    assert len(set(dsp.load(STATE)[1].positions.tolist())) == 3


def test_a_missed_day_counts():
    spreads = []
    for day in ("05", "25"):
        assert main([*START, "--overwrite"]) == 0 == step(f"node,reading,date\nbuoy 9,,2025-01-{day}\n")
        spreads.append(dsp.load(STATE)[1].std.mean())
    assert spreads[1] > spreads[0]


def test_timed_readings_count_once_and_a_state_is_not_overwritten_by_accident():
    text = "time,node,reading\n2025-01-05,buoy 9,1\n"
    assert [main([*START, "--hops=0"]), step(text), step(text), main(START)] == [0, 0, 2, 2]
    assert dsp.load(STATE)[1].steps == 1
    assert main([*START, "--overwrite"]) == 0 == dsp.load(STATE)[1].steps


def test_a_form_counts_only_at_its_own_step(capsys):
    first, second = (["step", f"runs/live/positions-0000{number}.csv"] for number in (1, 2))
    assert [main(START), main(first), main(first)] == [0, 0, 2]
    assert "form of step 1, but step 2 is next" in capsys.readouterr().err
    assert main(second) == 0 and dsp.load(STATE)[1].steps == 2


@pytest.mark.parametrize("method", ["tracker", "paper", "static2"])
def test_constraints_by_name_hold_and_survive_the_resolved_config(method):
    Path("barred.csv").write_text("node\nbuoy 2\nbuoy 3\nbuoy 4\n")
    rules = [
        "--forbidden",
        "barred.csv",
        "--fixed",
        "Zürich",
        "--positions",
        "buoy 8,buoy 9",
        "--hops=1,0,inf",
    ]
    assert main(["run", "field.npz", "--sensors=3", "--history=4", f"--method={method}", *rules]) == 0
    path, weights = np.load("runs/run/result.npz")["positions"], dense(GRAPH)
    assert (path[:, :2] == [1, 8]).all() and path[0, 2] == 9 and not np.isin(path, [2, 3, 4]).any()
    weights[2:5] = weights[:, 2:5] = 0
    travelled = reference.hop_distances(weights)[path[:-1], path[1:]].sum()
    assert json.loads(Path("runs/run/metrics.json").read_text())["hops_travelled"] == travelled
    if method == "tracker":
        assert main(["run", "--config=runs/run/resolved-config.yaml", "--move-cost=1"]) == 0
        assert travelled > 0 and (np.load("runs/run/result.npz")["positions"] == [1, 8, 9]).all()


def test_forecast_dates_its_rows_keeps_bounds_and_leaves_the_state_alone():
    assert main([*START, "--bounds", "2", "none"]) == 0
    before, expected = STATE.read_bytes(), dsp.Rollout.forecast(*dsp.load(STATE), 2)
    assert main(["forecast", "--steps", "2"]) == 0 and STATE.read_bytes() == before
    table = pd.read_csv("runs/live/forecast-00000.csv")
    assert table["time"].str[:10].unique().tolist() == ["2025-01-05", "2025-01-06"]
    np.testing.assert_allclose(
        table[["estimate", "std"]].T, [expected.estimate.ravel(), expected.std.ravel()]
    )
    assert table["estimate"].min() == 2
    assert main(["forecast", "--steps", "0"]) == 2
