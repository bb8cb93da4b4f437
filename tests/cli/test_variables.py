import json
from dataclasses import replace
from functools import wraps
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import dsp_torch as dsp
from dsp_torch.cli import main, reading
from dsp_torch.cli.parser import parse
from dsp_torch.data import Field
from dsp_torch.nn.log import Log

NAMES, FOLDERS, UNITS = ("no2", "../PM 2.5"), ("0-no2", "1-PM-2.5"), ("ppb", "mg")


@pytest.fixture(autouse=True)
def quick(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tracker = dsp.presets.tracker
    brief = wraps(tracker)(lambda *args, **options: tracker(*args, calibration_steps=10, **options))
    monkeypatch.setattr(dsp.presets, "tracker", brief)
    monkeypatch.setitem(dsp.presets.METHODS, "tracker", brief)


@pytest.fixture
def field(monkeypatch):
    """Two variables on a ring, of which the first rises by 3 with a covariate."""
    rng, angle = np.random.default_rng(0), np.arange(12) * np.pi / 6
    edges = np.stack([np.arange(12), (np.arange(12) + 1) % 12])
    graph = dsp.Graph(edges, num_nodes=12, pos=np.stack([np.cos(angle), np.sin(angle)], 1))
    wind, wave = rng.normal(size=(40, 12, 1)), np.sin(angle + np.arange(40)[:, None] / 6)
    x = np.stack([30 + 5 * wave + 3 * wind[..., 0], 1000 + 100 * wave], -1)
    names = {"variables": NAMES, "variable_units": UNITS, "covariate_names": ("wind",)}
    return use(monkeypatch, Field(x, graph, name="ring", covariates=wind, **names))


def use(monkeypatch, field):
    monkeypatch.setattr(reading, "read_field", lambda *_, **__: field)
    return field


def logged(field):
    """Two vans read half of the values each, and van 2 reads the first variable 30% high."""
    rng = np.random.default_rng(1)
    van, step, node, variable = (rng.random((2, *field.x.shape)) < 0.5).nonzero()
    value = field.x[step, node, variable] + rng.normal(size=len(van)) * np.array([0.2, 4])[variable]
    value *= np.where((van == 1) & (variable == 0), 1.3, 1)
    log = Log(step, node, value, np.array(["van 1", "van 2"])[van], variable, steps=len(field.x))
    return replace(field, x=log.snapshots(12, 2), log=log)


def test_run_scores_and_draws_each_variable_in_its_own_units(field):
    assert main(["run", "ring", "--sensors=3", "--history=37", "--noise-std=0.1,2", "--out=out"]) == 0
    result, metrics = np.load("out/result.npz"), json.loads(Path("out/metrics.json").read_text())
    assert tuple(result["variables"]) == NAMES
    mse = ((result["estimate"] - field.x[37:]) ** 2).mean((0, 1))
    assert mse[0] < 3  # Without the covariate, it could not be much below 9.
    for index, (name, folder) in enumerate(zip(NAMES, FOLDERS, strict=True)):
        own = metrics["variables"][name]
        assert (own["mse"], own["folder"]) == (pytest.approx(mse[index]), folder)
        exported = xr.load_dataset(f"out/{folder}/estimate.nc")["estimate"]
        assert exported.attrs["units"] == UNITS[index]
        np.testing.assert_allclose(exported.transpose("time", ...), result["estimate"][..., index])
        curve = EventAccumulator(f"out/tensorboard/tracker/{folder}").Reload().Scalars("mse")
        assert np.mean([event.value for event in curve]) == pytest.approx(mse[index], rel=1e-4)
        assert {"map.html", "maps.png"} <= {path.name for path in Path("out", folder).iterdir()}
    assert parse(["run", "--config=out/resolved-config.yaml"])[1]["given"].noise_std == [0.1, 2]


def test_map_finds_a_gain_and_an_effect_and_checks_on_corrected_readings(field, monkeypatch, capsys):
    use(monkeypatch, logged(field))
    assert main(["map", "ring", "--reference", "van 1", "--out=out"]) == 0
    printed = capsys.readouterr()
    assert "pinned by --reference van 1" in printed.out
    assert "nothing can tell" not in printed.err
    sensors = pd.read_csv("out/sensors.csv")
    assert list(sensors["vehicle"]) == ["van 1", "van 1", "van 2", "van 2"]
    np.testing.assert_allclose(sensors["gain"], [1, 1, 1.3, 1], atol=0.06)
    assert pd.read_csv("out/effects.csv")["slope"][0] == pytest.approx(3, abs=0.3)
    assert np.abs(np.load("out/result.npz")["estimate"] - field.x)[..., 0].mean() < 1
    # The raw readings of van 2 are 9 too high.
    assert json.loads(Path("out/metrics.json").read_text())["variables"]["no2"]["held_out"]["rmse"] < 2


def test_map_warns_when_two_vehicles_disagree_without_a_reference(field, monkeypatch, capsys):
    use(monkeypatch, logged(field).of_variable(0))
    assert main(["map", "ring", "--out=out"]) == 0
    assert "van 1 and van 2 disagree on no2" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "first_only", "message"),
    [
        (["--method=paper"], False, "paper takes one variable"),
        (["--method=static1"], True, "static1 takes no covariates"),
        (["--noise-std=1,2,3"], False, "3 values for 2 variables"),
        (["--noise-std=1,-2"], False, "--noise-std"),
        (["--reference=van 3"], False, "no vehicle 'van 3'; it has 'van 1', 'van 2'"),
    ],
)
def test_what_cannot_be_done_is_named(field, monkeypatch, capsys, flags, first_only, message):
    use(monkeypatch, logged(field).of_variable(0) if first_only else logged(field))
    assert main(["start", "ring", "--sensors=3", *flags]) == 2
    assert message in capsys.readouterr().err


def test_variable_may_be_repeated_or_listed_and_leaves_the_data_alone():
    Path("config.yaml").write_text("variable: [a, 'b, c']")
    for flags in (["--variable", "a", "--variable", "b, c"], ["--config", "config.yaml"]):
        given = parse(["map", *flags, "log.csv"])[1]["given"]
        assert (given.data, given.reading) == ("log.csv", {"variable": ["a", "b, c"]})


@pytest.mark.parametrize(
    ("flags", "names"),
    [
        (["--variable=b, c"], ("b, c",)),
        (["--variable=a,d"], ("a", "d")),
        (["--variable=b, c", "--variable=d,a"], ("b, c", "d", "a")),
    ],
)
def test_commas_part_variables_unless_a_heading_holds_them(flags, names):
    rows = pd.DataFrame({"time": np.arange(8) // 2, "node": ["p", "q"] * 4})
    rows.assign(**{"a": 1.5, "b, c": 2.5, "d": 3.5}).to_csv("long.csv", index=False)
    Path("edges.csv").write_text("source,target\np,q\n")
    read = reading.read(parse(["map", "long.csv", "--edges=edges.csv", *flags])[1]["given"])
    assert (read.variables or (read.variable,)) == names
