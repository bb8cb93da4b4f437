import os
import shutil

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect, sync_playwright
from scipy.stats import norm

from dsp_torch import Graph
from dsp_torch.report import write_page
from tests.pages import ESTIMATE, MARKUP, STREETS

PHONE = {"viewport": {"width": 390, "height": 700}, "has_touch": True, "is_mobile": True}


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium") or shutil.which("google-chrome")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs Chromium on the PATH")
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium, args=["--disable-background-networking"])


@pytest.fixture
def visit(browser, tmp_path):
    """Writes a page and opens it offline. Then checks that it raised no error and asked for nothing."""
    tabs, faults = [], []

    def visit(*arguments, device=(), **options):
        write_page(tmp_path / "map.html", *arguments, **options)
        tabs.append(tab := browser.new_page(offline=True, **dict(device)))
        tab.on("pageerror", lambda error: faults.append(error))
        tab.on("request", lambda sent: sent.url.startswith(("file:", "data:")) or faults.append(sent.url))
        tab.goto((tmp_path / "map.html").as_uri())
        tab.wait_for_selector("body[data-ready]")
        return tab

    yield visit
    for tab in tabs:
        tab.close()
    assert not faults


def on_screen(tab, node):
    script = """node => {
        const { frame, el } = maps[0].view, origin = el.getBoundingClientRect();
        return [origin.left + frame.x_scale.compute(x[node]), origin.top + frame.y_scale.compute(y[node])];
    }"""
    return np.array(tab.evaluate(script, node), dtype=float)  # Playwright refuses NumPy integers.


def painted(tab, panel):
    return tab.evaluate("panel => [...maps[panel].nodes.data.value]", panel)


def test_hover_slider_keys_zoom_and_back(visit):
    tab = visit(
        STREETS,
        ESTIMATE,
        ESTIMATE / 10,
        time=pd.date_range("2024-05-01", periods=2, freq="h"),
        readings=pd.DataFrame({"step": [1], "node": [1], "value": [99.0], "suspect": [True]}),
        routes=np.array([[[0, 1, -1]], [[1, 2, 3]]]),
        title=MARKUP,
        units="ppm",
    )
    assert tab.inner_text("h1") == MARKUP
    # At 60° north, two degrees of longitude are as long as one of latitude.
    sides = [np.linalg.norm(on_screen(tab, node) - on_screen(tab, 1)) for node in (0, 2)]
    assert sides[0] == pytest.approx(sides[1], rel=0.02)

    tab.mouse.click(*on_screen(tab, 1))
    assert tab.input_value("#search") == MARKUP
    assert tab.inner_text("#tip").splitlines() == [
        MARKUP,
        "latitude 60, longitude 10.02",
        "Estimate: 5 ppm",
        "Standard deviation: 0.5 ppm",
        "Distrusted reading: 99 ppm",
        "Sensor 0: starts here",
    ]
    tab.keyboard.press("ArrowLeft")
    assert tab.inner_text("#when") == tab.get_attribute("#slider", "aria-valuetext") == "2024-05-01 00:00"
    assert "Estimate: 1 ppm" in tab.inner_text("#tip")
    span = tab.evaluate("yRange.end - yRange.start")
    tab.keyboard.down("Control")
    tab.mouse.wheel(0, -200)
    tab.wait_for_function("span => yRange.end - yRange.start < 0.9 * span", arg=span)

    tab.locator("#slider").fill("0")
    tab.goto("data:text/html,elsewhere")
    tab.go_back()
    tab.wait_for_selector("body[data-ready]")
    assert painted(tab, 0) == ESTIMATE[int(tab.input_value("#slider"))].tolist()


def test_the_worst_place_its_series_the_mean_the_truth_and_a_typed_limit(visit):
    rng = np.random.default_rng(0)
    graph = Graph.from_points(rng.random((30, 2)))
    estimate, std, truth = rng.random((3, 400, 30)).astype("f4") + 0.1
    estimate[123] += 50 + np.arange(30) % 18
    readings = pd.DataFrame({"step": [5, 123, 9], "node": [17, 17, 3], "value": [1.0, 66.0, 2.0]})
    tab = visit(graph, estimate, std, truth=truth, readings=readings, limit=0.7, chance=truth / 2)
    assert painted(tab, 1) == pytest.approx(50 * truth[-1])
    tab.locator("#slider").fill("123")
    assert tab.locator(".clipped").first.inner_text() == "Off the colour scale: 30 places above."
    tab.locator("#slider").fill("0")

    tab.click("#worst")
    assert (tab.inner_text("#when"), tab.input_value("#search")) == ("Step 123", "17")
    assert tab.evaluate("maps[0].mappers[0].high") == estimate.max()
    assert "Black: 2 readings" in tab.inner_text("#key")
    assert tab.evaluate("seriesAt(17).upper") == pytest.approx(norm.ppf(0.95, estimate, std)[:, 17], rel=1e-3)
    assert tab.get_attribute("#series .estimate", "d").count("L") == 399

    tab.click("#next")
    tab.fill("#limit", "0.5")
    assert painted(tab, 1) == pytest.approx(100 * norm.sf(0.5, estimate, std)[124], abs=1e-3)
    tab.select_option("#side", "Below")
    assert f"at {(estimate[124] < 0.5).sum()} of 30" in tab.inner_text("#beyond")
    for layer, expected in {
        "share": 100 * norm.cdf(0.5, estimate, std).mean(0),
        "mean": estimate.mean(0),
        "truth": truth[124],
        "error": (estimate - truth)[124],
        "rmse": np.sqrt(np.square(estimate - truth).mean(0)),
    }.items():
        tab.locator("main select").last.select_option(layer)
        assert painted(tab, 1) == pytest.approx(expected, abs=1e-3)
    tab.click("#worst")
    assert tab.inner_text("#when") == f"Step {estimate.argmin() // 30}"


def test_one_vehicle_can_be_followed_in_driving_order(visit):
    graph = Graph([[0, 1], [1, 2]], pos=[[10, 0], [10.01, 0], [10.02, 0]], node_id=[*"abc"], geographic=True)
    routes = np.array([[[0, 1, 2, 1, 0], [2, 1, -1, -1, -1]], [[0, 1, -1, -1, -1], [1, -1, -1, -1, -1]]])
    due = ["2025-03-03T08:00:00", "2025-03-03T09:00:00"]
    tab = visit(graph, np.zeros((1, 3)), routes=routes, vehicles={0: MARKUP}, due=due)
    row = tab.locator("#vehicles tr").first
    assert row.locator("td").all_inner_texts() == [MARKUP, "4", "4.45 km", "2025-03-03 08:00"]
    row.locator("button").click()
    assert tab.locator("#stops li").all_inner_texts() == [*"abcba"]
    assert tab.evaluate("marks.numbers.data.text") == ["0, 4", "1, 3", "2"]
    # The arrows point east and then west, on either side of the street.
    assert -np.sin(tab.evaluate("marks.arrows.data.angle")) == pytest.approx([1, 1, -1, -1])
    assert np.sign(tab.evaluate("marks.arrows.data.y")).tolist() == [-1, -1, 1, 1]
    tab.mouse.move(*on_screen(tab, 1))
    assert tab.inner_text("#tip").splitlines()[-1] == f"{MARKUP}: stops 1, 3 of 4"
    tab.select_option("#ahead", "2025-03-03 09:00")
    assert row.locator("td").all_inner_texts()[1:] == ["1", "1.11 km", "2025-03-03 09:00"]


def test_a_phone_can_pick_a_day_tap_a_place_and_scroll_over_a_map(visit):
    time = pd.date_range("2024-01-01", periods=125)
    tab = visit(STREETS, np.ones((125, 4)), np.ones((125, 4)), time=time, device=PHONE)
    assert tab.evaluate("document.documentElement.scrollWidth") == 390
    tab.fill("#date", "2024-03-07")
    tab.tap("#next")
    assert tab.inner_text("#when") == "2024-03-08"
    tab.touchscreen.tap(*on_screen(tab, 2))
    expect(tab.locator("#search")).to_have_value("c")
    touch, (u, v) = tab.context.new_cdp_session(tab), on_screen(tab, 0).tolist()
    for kind, up in ("touchStart", 0), ("touchMove", 60), ("touchMove", 120):
        touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [{"x": u, "y": v - up}]})
    tab.wait_for_function("scrollY > 50")


def test_many_nodes_become_an_image_that_stays_whole_in_a_narrower_window(visit):
    points = np.random.default_rng(0).random((8000, 2)) * [3, 1]
    tab = visit(Graph.from_points(points), np.where(points[:, 0] < 0.1, np.nan, points[:, 1])[None])
    assert tab.evaluate("maps[0].picture.data.image[0].filter(Number.isFinite).length") > 100_000
    assert tab.locator("#routes").is_hidden() and tab.locator("#fleet").is_hidden()
    tab.set_viewport_size({"width": 500, "height": 720})
    tab.wait_for_function("frameBox().width < 500 && xRange.start < 0 && xRange.end > 3 && yRange.end > 1.3")
