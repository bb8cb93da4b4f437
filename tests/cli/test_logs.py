import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dsp_torch as dsp
from dsp_torch.cli import main
from dsp_torch.cli.parser import parse
from dsp_torch.cli.reading import read
from dsp_torch.cli.settings import Settings
from dsp_torch.report.log_maps import Mapped, series_figure

STATE = Path("runs/live/state.pt")
GRID = ["--every=1h", "--cell=1000"]
BEGIN = pd.Timestamp("2025-03-01")


def truth(hours, lon, lat):
    return 20 + 3 * np.sin(hours / 5 + 60 * (lon - 8)) + 100 * (lat - 50)


@pytest.fixture(autouse=True)
def log(tmp_path, monkeypatch):
    """Two vans on loops for 48 hours. The first 40 are in history.csv."""
    monkeypatch.chdir(tmp_path)
    hours, van = np.repeat(np.arange(0, 48, 0.25), 2), np.tile([0, 1], 192)
    lon, lat = 8 + 0.03 * np.cos(1.3 * hours + 3 * van), 50 + 0.02 * np.sin(0.9 * hours + van)
    value = truth(hours, lon, lat) + np.random.default_rng(0).normal(0, 0.1, len(van))
    time, names = BEGIN + pd.to_timedelta(hours, "h"), np.array(["=red", "blå"])[van]
    rows = pd.DataFrame({"time": time, "van": names, "lat": lat, "lon": lon, "pm": value})
    rows[:320].to_csv("history.csv", index=False)
    return rows


def step(rows):
    rows.to_csv("piece.csv", index=False)
    return main(["step", "piece.csv"])


def test_a_log_tells_its_variable_and_its_vehicles():
    field = dsp.data.read_field("history.csv", columns={"vehicle": "van"})
    assert field.title == "history (pm)"
    assert "2 vehicles" in field.full_summary


def test_map_recovers_the_field_and_names_a_spike(log, capsys):
    log.loc[350, "pm"] = 5000
    log[320:].drop(index=[344, 346, 348]).to_csv("later.csv", index=False)
    assert main(["map", "history.csv", "later.csv", *GRID, "--out=out"]) == 0
    assert "held out" in capsys.readouterr().out
    result = np.load("out/result.npz")
    np.testing.assert_array_equal(result["time"], np.datetime64("2025-03-01T00") + np.arange(48))
    expected = truth(np.arange(48)[:, None] + 0.375, *result["pos"].T)
    assert result["std"].shape == (48, len(result["node_id"]))
    assert np.sqrt(np.mean((result["estimate"] - expected) ** 2)) < 0.5 * expected.std()
    assert pd.read_csv("out/distrusted.csv")["reading"].max() > 1000
    metrics = json.loads(Path("out/metrics.json").read_text())
    assert metrics["held_out"]["baseline_rmse"] < 5
    assert metrics["held_out"]["mae"] < metrics["held_out"]["baseline_mae"]
    assert {"maps.png", "series.png", "held-out.png"} <= {path.name for path in Path("out").iterdir()}


def test_a_piece_of_several_steps_equals_its_hours_one_by_one(log, capsys):
    assert main(["start", "history.csv", "--sensors=2", *GRID]) == 0
    assert step(log[320:328]) == step(log[344:352]) == 0
    expected = dsp.load(STATE)[1]
    assert main(["undo", "--steps=2"]) == 0
    assert step(pd.concat([log[300:328], log[344:352]])[::-1]) == 0
    state, printed = dsp.load(STATE)[1], capsys.readouterr()
    assert state.time == expected.time == "2025-03-02T19:00:00"
    np.testing.assert_allclose(state.belief.estimate, expected.belief.estimate)
    assert "2 steps had no readings" in printed.err
    assert "left out 20 rows" in printed.err and "=red" in printed.out
    assert step(log[344:352]) == 2 and "next step begins at 2025-03-02T20" in capsys.readouterr().err


def test_a_form_takes_the_hour_that_was_due(log, capsys):
    assert main(["start", "history.csv", "--sensors=2", *GRID]) == 0
    printed = capsys.readouterr()
    assert "Step 1 is for 2025-03-02T16:00" in printed.out and "one hop a step" in printed.err
    assert main(["step", "runs/live/positions-00001.csv"]) == 0
    assert "Step 2 is for 2025-03-02T17:00" in capsys.readouterr().out
    assert step(log[320:328]) == 2 and "next step begins at 2025-03-02T17" in capsys.readouterr().err
    assert step(log[320:336]) == 0
    printed = capsys.readouterr()
    assert "Step 2 (2025-03-02T17:00:00)" in printed.out
    assert "left out 8 rows" in printed.err and "had no readings" not in printed.err
    assert main(["undo"]) == 0 and "is at step 1. " in capsys.readouterr().out


def test_step_names_a_distrusted_reading(log):
    assert main(["start", "history.csv", "--sensors=2", *GRID]) == 0
    log.loc[321, "pm"] = 5000
    assert step(log[320:322]) == 0
    listed = pd.read_csv("runs/live/distrusted-00001.csv")
    assert listed[["row", "vehicle", "reading"]].to_numpy().tolist() == [[3, "blå", 5000]]


def test_routes_name_their_vehicles_and_undo_counts_steps(log, capsys):
    def named(stem):
        features = json.loads(Path(f"runs/live/{stem}.geojson").read_text())["features"]
        assert "(007)</name>" in Path(f"runs/live/{stem}.gpx").read_text()
        return {each["properties"].get("vehicle") for each in features}

    log = log.replace({"van": {"blå": "007"}})
    assert main(["start", "history.csv", "--sensors=3", *GRID]) == 0 == step(log[320:328])
    assert named("routes") == {"=red", "007", None}
    capsys.readouterr()
    assert main(["plan", "--steps=2"]) == 0
    printed = capsys.readouterr().out
    assert printed.split()[:5] == ["step", "time", "sensor", "vehicle", "route"]
    assert "2025-03-02T18:00:00" in printed and "=red" in printed
    assert named("plan-00001") == {"=red", "007", None}
    assert set(pd.read_csv("runs/live/plan-00001.csv", na_filter=False)["vehicle"]) == {"'=red", "007", ""}

    assert step(log[328:352]) == 0 == main(["undo"])
    printed = capsys.readouterr().out
    assert "Took back 3 steps, from 1 command." in printed and "since step 1 are out of date" in printed
    assert named("routes") == {"=red", "007", None}


def test_the_band_of_the_series_says_that_it_leaves_out_noise():
    field = dsp.data.read_field("history.csv", every="1h", cell=1000)
    ones = np.ones(field.x.shape)
    legend = series_figure(Mapped(field, ones, ones, ones < 0)).legends[0]
    assert legend.get_texts()[-1].get_text() == "90% interval of the field, without sensor noise"


def test_a_mistyped_year_can_be_undone(log, capsys):
    assert main(["start", "history.csv", "--sensors=2", *GRID]) == 0
    assert step(log[320:328].assign(time="2052-03-02 16:00")) == 0
    assert step(log[320:328]) == 0
    assert "8 late rows; the state was already at 2052-03-02" in capsys.readouterr().err
    assert main(["undo", "--steps=2"]) == 0 == step(log[320:328])
    assert dsp.load(STATE)[1].time == "2025-03-02T16:00:00"


def crawling(log):
    """Each row seven times over a few seconds, as from a fast logger."""
    rows = log.loc[log.index.repeat(7)].reset_index(drop=True)
    return rows.assign(time=rows["time"] + pd.to_timedelta(rows.index % 7, "s"))


@pytest.mark.parametrize(("value", "kind"), [(9999.9, "fill"), (5000, "wild")])
def test_a_wild_value_is_not_averaged_into_a_log(log, value, kind):
    rows = crawling(log)
    rows.drop(index=100).to_csv("clean.csv", index=False)
    rows.loc[100, "pm"] = value
    rows.to_csv("faulty.csv", index=False)
    clean, faulty = (dsp.data.read_field(name, every="1h", cell=1000) for name in ("clean.csv", "faulty.csv"))
    np.testing.assert_array_equal(faulty.x, clean.x)
    assert f"1 row with a {kind} value such as {value}" in faulty.summary


def test_a_peak_with_flanks_is_averaged_in(log):
    rows = crawling(log)
    rows.loc[98:104, "pm"] = [40, 150, 900, 3000, 700, 120, 35]
    rows.to_csv("plume.csv", index=False)
    assert not dsp.data.read_field("plume.csv", every="1h", cell=1000).dropped


def test_step_finds_faults_among_readings_that_it_averages(log):
    assert main(["start", "history.csv", "--sensors=2", *GRID]) == 0
    rows = crawling(log[320:352]).sample(frac=0.7, random_state=0).sort_index()
    rows.loc[rows["van"] == "blå", "pm"] = 20.1
    rows.iloc[1, -1], rows.iloc[-1, 1] = 9999.9, ""
    assert step(rows) == 0
    listed = pd.read_csv("runs/live/distrusted-00004.csv")
    assert set(listed["reading"]) == {9999.9, 20.1}
    assert pd.to_datetime(listed["time"][listed["vehicle"] == "blå"]).nunique() == 4


@pytest.mark.parametrize("source", [["history.csv", "--history=0", "--cell=1000"], ["--nodes=nodes.csv"]])
def test_a_fleet_starts_with_no_history(log, source):
    log[:60][["lat", "lon"]].to_csv("nodes.csv", index_label="id")
    assert main(["start", *source, "--sensors=2", "--every=1h"]) == 0 == step(log[:80])
    model, state = dsp.load(STATE)
    assert state.time == "2025-03-01T09:00:00"
    assert np.abs(state.belief.estimate.numpy() - truth(9.4, *model.graph.pos.T)).mean() < 2


@pytest.mark.parametrize("history", [0, 30])
def test_run_on_a_log(history, monkeypatch):
    monkeypatch.setattr("dsp_torch.cli.run.save_pictures", lambda *_: None)
    assert main(["run", "history.csv", "--sensors=2", f"--history={history}", *GRID]) == 0
    estimate = np.load("runs/run/result.npz")["estimate"]
    assert len(estimate) == 40 - history and np.isfinite(estimate).all()


def test_map_warns_of_hours_that_were_never_read(log, capsys):
    log[log["time"].dt.hour.between(6, 19)].to_csv("days.csv", index=False)
    assert main(["map", "days.csv", *GRID, "--out=out"]) == 0
    assert "nothing was ever read from 20:00 to 06:00" in capsys.readouterr().err
    assert json.loads(Path("out/metrics.json").read_text())["unread_hours"] == [*range(6), *range(20, 24)]


def test_an_area_is_mapped_as_a_raster():
    box = ["49.97", "50.03", "7.96", "8.04"]
    assert main(["map", "history.csv", *GRID, "--area", *box, "--limit=20", "--out=out"]) == 0
    nodes, raster = xr.load_dataset("out/estimate.nc"), xr.load_dataset("out/raster.nc")
    assert raster["estimate"].dims == ("time", "latitude", "longitude")
    assert raster[raster["estimate"].grid_mapping].grid_mapping_name == "latitude_longitude"
    assert np.isfinite(raster["estimate"]).all()
    found = raster.sel(
        latitude=nodes["latitude"], longitude=nodes["longitude"], method="nearest", tolerance=1e-6
    )
    for name in ("estimate", "std", "chance", "time"):
        assert np.array_equal(found[name], nodes[name])


def test_an_area_serves_run_its_resolved_config_and_a_fleet(log, monkeypatch, capsys):
    corners = [[7.94, 49.96], [8.06, 49.96], [8.06, 50.04], [7.94, 50.04]]
    Path("town.json").write_text(json.dumps({"type": "Polygon", "coordinates": [corners]}))
    nodes = dsp.data.read_field("history.csv", cell=1000, area=corners).graph.num_nodes
    flags = ["history.csv", *GRID, "--sensors=2", "--history=36", "--area", "town.json"]
    assert main(["run", *flags, "--out=-x"]) == 0
    assert "--logdir ./-x " in capsys.readouterr().out
    assert np.isfinite(xr.load_dataset("-x/raster.nc")["estimate"][0]).sum() == nodes
    with monkeypatch.context() as elsewhere:
        elsewhere.chdir("-x")
        assert read(parse(["run", "--config=resolved-config.yaml"])[1]["given"]).graph.num_nodes == nodes
    Path("box.yaml").write_text("area: [49.96, 50.04, 7.94, 8.06]")
    assert main(["start", *flags[:-2], "--config=box.yaml"]) == 0
    assert step(log[320:328]) == 0
    assert dsp.load(STATE)[0].graph.num_nodes == nodes


def test_many_empty_steps_get_a_warning():
    with pytest.warns(UserWarning, match="only 160 of the 14,311 steps"):
        read(Settings("history.csv", reading={"every": "10s"}))
    assert len(read(Settings("history.csv")).x) < 200


def test_extreme_input_ends_with_a_short_message(log, capsys):
    aliases = ", ".join(f"&a{n + 1} [{', '.join([f'*a{n}'] * 9)}]" for n in range(7))
    configs = [
        "data: " + "[" * 600 + "]" * 600,
        f"data: [&a0 x, {aliases}]",
        f"select: {{a: [&a0 x, {aliases}]}}",
    ]
    for config in configs:
        Path("config.yaml").write_text(config)
        assert main(["start", "--config=config.yaml"]) == 2
        assert re.fullmatch(".*config.yaml.{,500}\n", capsys.readouterr().err)
    start = ["start", "history.csv", *GRID, "--sensors=2"]
    assert main([*start, "--noise-std=1e300"]) == 2
    assert "--noise-std must be at most" in capsys.readouterr().err
    assert main(start) == 0
    before = STATE.read_bytes()
    assert step(log[320:322].assign(time="9999-12-31 23:00")) == 2
    assert "9999-12-31 is too late" in capsys.readouterr().err
    assert STATE.read_bytes() == before
