import json
from functools import wraps
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy.stats import norm

import dsp_torch as dsp
from dsp_torch.cli import main, map_files, output, prepare, questions, reading
from dsp_torch.cli.model import build_model
from dsp_torch.cli.parser import parse
from dsp_torch.statespace.fitting import selection

NODES, STEPS = [f"n{i}" for i in range(12)], 48
DISTRICTS = np.repeat(["007", "=north", ""], [5, 5, 2])
DATA = ["log.csv", "--nodes=nodes.csv"]


@pytest.fixture(autouse=True)
def truth(tmp_path, monkeypatch):
    """Writes half of the values of a wave on a ring: `no2`, and the skewed `dust`."""
    monkeypatch.chdir(tmp_path)
    tracker = dsp.presets.tracker
    brief = wraps(tracker)(lambda *args, **options: tracker(*args, calibration_steps=10, **options))
    monkeypatch.setattr(dsp.presets, "tracker", brief)
    monkeypatch.setitem(dsp.presets.METHODS, "tracker", brief)
    rng, angle = np.random.default_rng(0), np.arange(12) * np.pi / 6
    places = {"id": NODES, "x": np.cos(angle), "y": np.sin(angle), "district": DISTRICTS}
    pd.DataFrame(places).to_csv("nodes.csv", index=False)
    wave = np.sin(angle + np.arange(STEPS)[:, None] / 6) + 0.3 * rng.normal(size=(STEPS, 1))
    truth = {"no2": 30 + 5 * wave, "dust": np.exp(2 * wave + 0.2 * rng.normal(size=wave.shape))}
    step, node = (rng.random(wave.shape) < 0.5).nonzero()
    time = pd.date_range("2025-03-01", periods=STEPS, freq="h", tz="+01:00")
    rows = pd.DataFrame({"time": time[step], "node": np.array(NODES)[node]})
    rows["no2"] = truth["no2"][step, node] + rng.normal(size=len(step))
    rows.assign(dust=truth["dust"][step, node]).to_csv("log.csv", index=False)
    return truth


@pytest.fixture
def pages(monkeypatch):
    """The keywords of each page, which is not written; nor are the slowest pictures."""
    written = []
    for module in (map_files, output):
        monkeypatch.setattr(module, "write_page", lambda *_, **keywords: written.append(keywords))
    monkeypatch.setattr(map_files.log_maps, "log_animation", lambda *_: b"")
    monkeypatch.setattr("dsp_torch.cli.run.save_pictures", lambda *_: None)
    return written


def mapped(*flags):
    assert main(["map", *DATA, "--out=out", *flags]) == 0
    result = dict(np.load("out/result.npz"))
    return result, [NODES.index(name) for name in result["node_id"]]


def test_map_gives_chances_and_districts_in_every_file(truth, pages, capsys):
    result, order = mapped("--variable=no2", "--limit=33", "--samples=1000")
    chance, estimate = result["chance"], result["estimate"]
    assert np.abs(chance - norm.sf(33, estimate, result["std"])).max() < 0.07
    assert ((chance > 0.5) == (truth["no2"][:, order] > 33)).mean() > 0.9
    exported = xr.load_dataset("out/estimate.nc")["chance"]
    np.testing.assert_array_equal(exported.transpose("time", ...), chance)
    rows = pd.read_csv("out/chance.csv").pivot(index="step", columns="node_id", values="chance")
    np.testing.assert_allclose(rows[result["node_id"]], chance, atol=1e-6)
    assert (pages[0]["limit"], pages[0]["below"], pages[0]["zone"]) == (33, False, "+01:00")
    np.testing.assert_array_equal(pages[0]["chance"], chance)
    assert exported.attrs["limit"] == 33 and Path("out/chance.png").exists()
    printed = capsys.readouterr().out
    assert f"above 33 is {chance.mean():.1%}" in printed and "=north" in printed

    table = pd.read_csv("out/districts.csv", dtype={"district": str})
    assert set(table["district"]) == {"007", "'=north"}
    for name, own in table.groupby("district"):
        inside = DISTRICTS[order] == name.lstrip("'")
        means, true = estimate[:, inside].mean(1), truth["no2"][:, order][:, inside].mean(1)
        np.testing.assert_allclose(own["mean"], [means.mean(), *means], rtol=1e-6)
        assert ((own["low"][1:] < true) & (true < own["high"][1:])).mean() > 0.75
        np.testing.assert_array_equal(pd.to_datetime(own["time"][1:]), result["time"])


def test_the_chance_follows_a_warped_field(pages, monkeypatch):
    # The strongest warp wins.
    monkeypatch.setattr(selection, "_raw_loss", lambda _, __, warp, ___: float(warp.power))
    result, _ = mapped("--variable=no2,dust", "--limit=dust=2", "--below", "--samples=2000")
    field = dsp.data.read_field("log.csv", nodes="nodes.csv", variable=["no2", "dust"])
    with torch.no_grad():
        drawn = dsp.presets.tracker(field.graph, 1, variables=2).double().reconstruct(field.x, samples=2000)
    gaussian = norm.cdf(2, result["estimate"][..., 1], result["std"][..., 1])
    assert np.abs(result["chance"] - (drawn.samples[..., 1] < 2).numpy().mean(0)).max() < 0.06
    assert np.abs(result["chance"] - gaussian).max() > 0.1
    assert "limit" not in pages[0] and pages[1]["below"]
    assert [path.parent.name for path in Path("out").glob("*/chance.csv")] == ["1-dust"]
    assert pd.read_csv("out/districts.csv").groupby("variable").size().tolist() == [2 * (STEPS + 1)] * 2


def test_a_large_map_says_that_it_draws_less_and_in_passes(truth, pages, monkeypatch, capsys):
    monkeypatch.setattr(questions, "_MOST_BYTES", 15 * truth["no2"].nbytes)
    monkeypatch.setattr(questions, "_MOST_ROWS", 100)
    result, _ = mapped("--variable=no2", "--limit=33")
    notes = capsys.readouterr().err
    assert "30 draws, not 200" in notes and "2 passes" in notes and "100 highest" in notes
    assert json.loads(Path("out/metrics.json").read_text())["samples"] == 30
    counts = np.rint(30 * result["chance"])
    assert counts.max() == 30 and (counts % 2).any()  # The second pass does not repeat the first.
    kept = np.sort(pd.read_csv("out/chance.csv")["chance"])
    np.testing.assert_allclose(kept, np.sort(result["chance"].ravel())[-100:], atol=1e-6)
    assert main(["map", *DATA, "--variable=no2", "--samples=5000"]) == 2
    assert "fewer --samples" in capsys.readouterr().err

    pd.read_csv("nodes.csv").drop(columns="district").to_csv("nodes.csv", index=False)
    assert "chance" not in mapped("--variable=no2")[0]
    assert not [*Path("out").glob("chance.*"), *Path("out").glob("districts.*")]


@pytest.mark.parametrize(
    ("flags", "goal"),
    [
        (["--limit", "dust=-2.5", "--below"], dsp.Limit(-2.5, below=True, variable=1)),
        (["--peak", "no2"], dsp.Peak()),
    ],
)
def test_a_fleet_keeps_its_goal_on_routes_with_priorities(flags, goal):
    Path("weights.csv").write_text("node,weight\nn3,5\nn4,0\n")
    routes = ["--budget=2", "--read-en-route", "--u-turns", "--priority=weights.csv"]
    assert main(["start", *DATA, "--variable=no2,dust", "--sensors=2", *routes, *flags]) == 0
    Path("new.csv").write_text("time,node,no2,dust\n2025-03-03T00:00+01:00,n1,31,2\n")
    assert main(["step", "new.csv", "--variable", "no2,dust"]) == 0
    assert main(["plan", "--steps=2"]) == 0
    model, state = dsp.load("runs/live/state.pt")
    assert repr(model.scorer) == repr(goal) and model.placement.u_turns
    assert state.estimate.shape == (12, 2)


def test_run_steers_for_a_limit_and_its_config_repeats_it(truth, pages):
    pd.DataFrame(truth["no2"], columns=NODES).to_csv("wide.csv", index_label="time")
    run = ["run", "wide.csv", "--nodes=nodes.csv", "--sensors=2", "--history=36"]
    assert main([*run, "--limit=33", "--out=out"]) == 0
    field = dsp.data.read_field("wide.csv", nodes="nodes.csv")
    model = dsp.presets.tracker(field.graph, 2, goal=dsp.Limit(33)).double()
    expected = model.replay(model.start(field.x[:36]), field.x[36:]).positions
    np.testing.assert_array_equal(np.load("out/result.npz")["positions"], expected)
    assert pages[0]["limit"] == 33
    np.testing.assert_array_equal(pages[0]["truth"], field.x[36:])

    again = ["run", "--config=out/resolved-config.yaml"]
    assert parse(again)[1]["given"].limit == "33"
    for words, peak in ((["--peak"], True), (["--peak", "no2"], "no2")):
        parse([*again, *words])[1]["given"].write(Path("peak.yaml"))
        given = parse(["run", "--config=peak.yaml"])[1]["given"]
        assert (given.limit, given.peak) == (None, peak)


@pytest.mark.parametrize(("trained", "variable", "served"), [(2, "no2", None), (None, "no2,dust", 2)])
def test_a_checkpoint_takes_the_variables_of_the_data(trained, variable, served):
    given = parse(["start", *DATA, f"--variable={variable}", "--history=9", "--checkpoint=a.ckpt"])[1][
        "given"
    ]
    field, options = reading.read(given), {"learnable": True, "variables": trained}
    weights = dsp.presets.tracker(field.graph, 2, **options).state_dict()
    settings = {"method": "tracker", "sensors": 2, "options": options}
    torch.save({"dsp_torch_checkpoint": 1, "hyper_parameters": settings, "state_dict": weights}, "a.ckpt")
    assert build_model(prepare.resolve(given), field)[0].variables == served


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("start --sensors=2 --limit=3", "name one, as in --limit no2=3"),
        ("start --sensors=2 --peak", "name one, as in --peak no2"),
        ("start --sensors=2 --peak=ozone", "no variable 'ozone'"),
        ("start --sensors=2 --peak=no2 --limit=no2=3", "only one of --limit and --peak"),
        ("start --sensors=2 --below", "--below needs --limit"),
        ("start --sensors=2 --peak --method=paper", "paper takes no goal"),
        ("map --limit=no2=40ppb", "number without a unit"),
        ("map --limit=nan", "number without a unit"),
        ("map --samples=3", "--samples"),
        ("map --districts=ward", "no node has a 'ward'"),
    ],
)
def test_bad_questions_are_named(words, message, capsys):
    command, *flags = words.split()
    assert main([command, *DATA, "--variable=no2,dust", *flags]) == 2
    assert message in capsys.readouterr().err


def test_peak_does_not_swallow_the_data_unnoticed():
    with pytest.raises(ValueError, match="put DATA before it"):
        parse(["run", "--peak", "us-weather"])
