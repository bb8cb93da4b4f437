import base64
import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest

from dsp_torch import Graph
from dsp_torch.report import write_page

MARKUP = "</script><b>$x<!--"
STREETS = Graph(
    [[0, 1, 2], [1, 2, 3]],
    pos=[[10, 60], [10.02, 60], [10.02, 60.01], [10, 60.01]],
    node_id=["a", MARKUP, "c", "d"],
    geographic=True,
    directed=True,
)
ESTIMATE = np.arange(8.0).reshape(2, 4)


def embedded(path):
    return json.loads(re.search(r'application/json">(.*?)</script>', path.read_text("utf-8"))[1])


def unpacked(text, dtype):
    return np.frombuffer(base64.b64decode(text), dtype).tolist()


def test_the_users_text_stays_text(tmp_path):
    path = tmp_path / "map.html"
    write_page(path, STREETS, ESTIMATE, time=[MARKUP, "b"], title=MARKUP, units=MARKUP)
    data = embedded(path)
    assert data["names"][1] == data["units"] == data["labels"][0] == MARKUP
    assert "</script><b>" not in path.read_text("utf-8")
    assert unpacked(data["layers"][0]["values"], "<f4") == list(range(8))


def test_a_long_run_keeps_its_ends_and_every_suspect_reading(tmp_path):
    steps = np.arange(2000)
    readings = pd.DataFrame({"step": steps, "node": "c", "value": 1.0, "suspect": steps == 1})
    write_page(tmp_path / "map.html", STREETS, np.zeros((2000, 4)), readings=readings[::-1])
    data = embedded(tmp_path / "map.html")
    assert (len(data["shown"]), data["shown"][:2], data["shown"][-1]) == (500, [0, 4], 1999)
    assert data["readings"]["starts"][:3] == [0, 1, 3]
    assert unpacked(data["readings"]["step"], "<i4")[:3] == [0, 1, 4]
    assert set(unpacked(data["readings"]["node"], "<i4")) == {2}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"std": np.ones(4)}, "std must have shape"),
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


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("needs Chromium on the PATH")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium, args=["--disable-background-networking"])


@pytest.fixture
def visit(browser):
    """Opens a page offline, and afterwards checks that it raised no error and asked for nothing."""
    tab, faults = browser.new_page(offline=True), []
    tab.on("pageerror", lambda error: faults.append(error))
    tab.on("request", lambda sent: sent.url.startswith(("file:", "data:")) or faults.append(sent.url))

    def visit(path):
        tab.goto(path.as_uri())
        tab.wait_for_selector("body[data-ready]")
        return tab

    yield visit
    tab.close()
    assert not faults


def on_screen(tab, node):
    script = """node => {
        const { frame, el } = maps[0].view, origin = el.getBoundingClientRect();
        return [origin.left + frame.x_scale.compute(x[node]), origin.top + frame.y_scale.compute(y[node])];
    }"""
    return np.array(tab.evaluate(script, node))


def test_hover_slider_and_zoom_in_a_browser(tmp_path, visit):
    write_page(
        tmp_path / "map.html",
        STREETS,
        ESTIMATE,
        ESTIMATE / 10,
        time=pd.date_range("2024-05-01", periods=2, freq="h"),
        readings=pd.DataFrame({"step": [1], "node": [1], "value": [99.0], "suspect": [True]}),
        routes=np.array([[[0, 1, -1]], [[1, 2, 3]]]),
        title=MARKUP,
        units="ppm",
    )
    tab = visit(tmp_path / "map.html")
    assert tab.inner_text("h1") == MARKUP
    # At 60° north, two degrees of longitude are as long as one of latitude.
    sides = [np.linalg.norm(on_screen(tab, node) - on_screen(tab, 1)) for node in (0, 2)]
    assert sides[0] == pytest.approx(sides[1], rel=0.02)

    tab.mouse.move(*on_screen(tab, 1))
    assert tab.inner_text("#tip").splitlines() == [
        MARKUP,
        "Estimate: 5 ppm",
        "Standard deviation: 0.5 ppm",
        "Distrusted reading: 99 ppm",
        "Sensor 0: stands here",
    ]
    tab.locator("#slider").fill("0")
    assert tab.inner_text("#when") == "2024-05-01 00:00"
    assert "Estimate: 1 ppm" in tab.inner_text("#tip")
    span = tab.evaluate("yRange.end - yRange.start")
    tab.mouse.wheel(0, -200)
    tab.wait_for_function("span => yRange.end - yRange.start < 0.9 * span", arg=span)


def test_many_nodes_without_uncertainty_become_an_image_in_a_browser(tmp_path, visit):
    points = np.random.default_rng(0).random((8000, 2))
    estimate = np.where(points[:, 0] < 0.1, np.nan, points[:, 1])[None]
    write_page(tmp_path / "map.html", Graph.from_points(points), estimate)
    tab = visit(tmp_path / "map.html")
    assert tab.evaluate("maps[0].picture.data.image[0].filter(Number.isFinite).length") > 100_000
    assert tab.locator("#routes").is_hidden()
