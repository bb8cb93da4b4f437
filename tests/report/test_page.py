import json

import numpy as np
import pandas as pd
import pytest

from dsp_torch import Graph
from dsp_torch.report import write_page
from dsp_torch.report.colours import sensor_palette
from tests.pages import ESTIMATE, MARKUP, STREETS, embedded, unpacked


def test_the_users_text_stays_text(tmp_path):
    path = tmp_path / "map.html"
    write_page(path, STREETS, ESTIMATE, time=[MARKUP, "b"], title=MARKUP, units=MARKUP)
    data = embedded(path)
    assert data["names"][1] == data["units"] == data["labels"]["0"] == MARKUP
    assert "</script><b>" not in path.read_text("utf-8")
    assert unpacked(data["fields"]["estimate"], "<f4") == list(range(8))


def test_a_long_run_that_is_small_keeps_every_step(tmp_path):
    write_page(tmp_path / "map.html", STREETS, np.zeros((9000, 4)))
    assert embedded(tmp_path / "map.html")["shown"] == list(range(9000))


@pytest.mark.parametrize("below", [False, True])
def test_a_large_run_keeps_its_worst_steps_its_ends_and_every_suspect_reading(tmp_path, monkeypatch, below):
    monkeypatch.setattr("dsp_torch.report.page.frames._MOST_BYTES", 20_000)
    estimate, truth = np.random.default_rng(0).normal(size=(2, 2000, 4))
    estimate[7], truth[:, 0] = np.nan, np.nan
    steps, path = np.arange(2000), tmp_path / "map.html"
    readings = pd.DataFrame({"step": steps, "node": "c", "value": 1.0, "suspect": steps == 7})
    write_page(path, STREETS, estimate, truth=truth, readings=readings[::-1], below=below)
    data = embedded(path)
    shown = data["shown"]
    for values in estimate, truth:
        worst = np.nan_to_num(-values if below else values).max(1).argsort()[-20:]
        assert set(worst) <= set(shown)
    assert (shown[0], shown[-1]) == (0, 1999) and np.diff(shown).max() < 30 and 7 not in shown
    assert (
        16_000
        < len(json.dumps([data[name] for name in ("fields", "readings", "labels")])) + 20 * len(shown)
        < 22_000
    )
    assert unpacked(data["readings"]["step"], "<i4") == sorted([7, *shown])
    assert set(unpacked(data["readings"]["node"], "<i4")) == {2}
    assert unpacked(data["means"]["estimate"], "<f4") == pytest.approx(np.nanmean(estimate, 0))


@pytest.mark.parametrize(
    ("zone", "label"),
    [("", "10:00"), ("UTC", "10:00 UTC"), ("+01:00", "11:00 +01:00"), ("-00:30", "09:30 -00:30")],
)
def test_times_are_shown_in_their_zone(tmp_path, zone, label):
    time = np.array(["2025-03-03T09", "2025-03-03T10"], "M8[s]")
    routes = np.zeros((2, 1, 1), int)
    write_page(
        tmp_path / "map.html", STREETS, ESTIMATE, time=time, zone=zone, routes=routes, due="2025-03-04T10:00"
    )
    data = embedded(tmp_path / "map.html")
    assert (data["labels"]["1"], data["routes"]["due"]) == (f"2025-03-03 {label}", [f"2025-03-04 {label}"])


def test_vehicles_have_their_names_colours_and_distances(tmp_path):
    graph = Graph([[0, 1], [1, 2]], edge_length=[3.0, 4.0])
    routes = np.array([[[0, 1, 2, 1], [1, 1, -1, -1], [0, 2, -1, -1]]])
    write_page(tmp_path / "map.html", graph, np.zeros((1, 3)), routes=routes, vehicles={0: "2", 1: "van"})
    found = embedded(tmp_path / "map.html")["routes"]
    assert (found["names"], found["colours"]) == (["Vehicle 2", "van", "Sensor 2"], sensor_palette(3))
    np.testing.assert_equal(unpacked(found["distances"], "<f4"), [11, 0, np.nan])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"std": np.ones(4)}, "std must have shape"),
        ({"truth": np.ones(4)}, "truth must have shape"),
        ({"limit": np.nan}, "limit must be a finite"),
        ({"chance": ESTIMATE}, "chance needs the limit"),
        ({"routes": np.zeros((3, 1, 2)), "due": "noon"}, "due must have shape"),
        ({"time": [1]}, "time must have shape"),
        ({"routes": np.full((2, 1, 2), 4)}, "routes' nodes"),
        ({"readings": pd.DataFrame({"step": [2], "node": [0], "value": [1.0]})}, "readings' steps"),
        ({"readings": pd.DataFrame({"step": [0]})}, "missing: node, value"),
    ],
)
def test_bad_input_leaves_the_old_page(tmp_path, arguments, message):
    path = tmp_path / "map.html"
    path.write_text("old")
    with pytest.raises(ValueError, match=message):
        write_page(path, STREETS, ESTIMATE, **arguments)
    assert path.read_text() == "old"
