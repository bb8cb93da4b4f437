import json
import subprocess
import sys

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from dsp_torch import presets
from dsp_torch.cli import main
from dsp_torch.cli.settings import METHOD_NAMES
from tests.board import charts, row
from tests.pages import embedded, unpacked


@pytest.fixture
def field(tmp_path, monkeypatch):
    """A field of rank 2 with 7 snapshots, saved as field.npz in the working directory."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    x = rng.normal(size=(7, 2)) @ rng.normal(size=(2, 20))
    np.savez("field.npz", x=x, pos=rng.random((20, 2)))
    return x


def test_run_then_repeat_it_from_its_config_into_the_same_folder(field, tmp_path):
    command = "run field.npz --method paper --sensors 5 --history 4 --hops inf --add-noise 1e-5 --seed 3"
    assert main([*command.split(), "--out", "out"]) == 0
    first = dict(np.load("out/result.npz"))
    assert first["positions"].shape == (4, 5)
    np.testing.assert_allclose(first["estimate"], field[4:], atol=0.05)

    logdir = tmp_path / "out/tensorboard/paper"
    (logdir / "notes.txt").write_text("mine")
    (tmp_path / "out/result.npz").unlink()
    assert main(["run", "--config", "out/resolved-config.yaml"]) == 0
    np.testing.assert_array_equal(np.load("out/result.npz")["estimate"], first["estimate"])
    assert (logdir / "notes.txt").read_text() == "mine"
    assert len(list(logdir.glob("events*"))) == 1

    events = EventAccumulator(str(logdir)).Reload()
    errors = ((first["estimate"] - field[4:]) ** 2).mean(axis=1)
    np.testing.assert_allclose([point.value for point in events.Scalars("mse")], errors, rtol=1e-5)
    assert set(events.Tags()["images"]) == {"trajectories", "views/maps", "views/animation"}
    assert json.loads((tmp_path / "out/metrics.json").read_text())["mse"] == pytest.approx(errors.mean())
    settings, final = row(logdir)
    assert [settings[name] for name in ("method", "sensors", "hops", "seed")] == ["paper", 5, "inf", 3]
    assert final["mse"] == pytest.approx(errors.mean())
    assert list(charts(logdir)) == [f"mse/{settings['data']}"]


@pytest.mark.slow
def test_demo_runs_every_method(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("dsp_torch.cli.demo.save_pictures", lambda *_: None)  # Slow, and tested above.
    assert main(["demo", "--out", str(tmp_path)]) == 0
    assert "--host 127.0.0.1" in capsys.readouterr().out
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert set(metrics) - {"no-history"} == set(METHOD_NAMES) - {"neural", "adaptive"}
    assert set(METHOD_NAMES) == set(presets.METHODS)
    assert min(metrics, key=lambda method: metrics[method]["mse"]) == next(iter(metrics)) == "tracker"
    assert len(metrics["no-history"]["mse_by_step"]) == len(metrics["tracker"]["mse_by_step"])
    assert metrics["paper"]["hops_travelled"] > metrics["static1"]["hops_travelled"] == 0
    for method, own in metrics.items():
        rmse = np.array(unpacked(embedded(tmp_path / method / "map.html")["means"]["rmse"], "<f4"))
        assert np.mean(rmse**2) == pytest.approx(own["mse"], rel=1e-3)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "needs DATA"),
        ("absent.npz", "absent.npz is neither"),
        ("field.npz --history 4", "--sensors is needed"),
        ("field.npz --sensors 2 --history 7", "has 7 snapshots"),
        ("field.npz --sensors 21 --history 4", "21"),
        ("field.npz --sensors 2 --history 4 --method paper --window 5", "window=5"),
        ("field.npz --sensors 2 --history 4 --add-noise nan", "--add-noise"),
        ("field.npz --sensors 2 --history 4 --device abacus", "--device abacus"),
        ("field.npz --sensors 2 --history 4 --out field.npz", "cannot write to field.npz"),
        ("field.npz --sensors 2 --history 0 --method paper", "only the tracker"),
        ("field.npz --columns time", "ROLE=NAME"),
        ("field.npz --hops 1.5", "'1.5'"),
        ("field.npz --sensors 2 --history 4 --method neural", "--checkpoint"),
        ("field.npz --sensors 2 --history 4 --method paper --budget 1", "--budget is for the tracker"),
        ("field.npz --budget 800m", "'800m'"),
        ("field.npz --sensors 2 --history 4 --budget 1,2,3", "--budget has 3"),
        ("field.npz --sensors 2 --history 4 --bases 0", "--return-every"),
        ("field.npz --sensors 3 --history 4 --bases 0 1 --return-every 2", "--bases names 2"),
        ("field.npz --sensors 2 --history 4 --priority absent.csv", "absent.csv"),
        ("--config absent.yaml", "absent.yaml"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(field, tmp_path, capsys, flags, message):
    assert main(["run", *flags.split()]) == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["field.npz"]


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "dsp_torch", "run", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--sensors" in done.stdout
    assert not {"torch", "numpy", "matplotlib"} & set(done.stderr.split())


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--method=neural"], "neural must be trained first"),
        (["--method=paper", "--history=0"], "paper needs a history"),
        (["--method=static1", "--history=0", "--window=2"], "static1 needs a history"),
    ],
)
def test_a_method_says_what_it_lacks(words, cause, tmp_path, capsys):
    assert main(["start", "us-weather", *words, f"--out={tmp_path / 'live'}"]) == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "live").exists()
