import argparse
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from dsp_torch import presets
from dsp_torch.benchmark import benchmark, load_task
from dsp_torch.benchmark.catalogue import CATALOGUE
from dsp_torch.cli import main
from dsp_torch.cli.flags import COMMANDS

STATIC, WALK = "static1:window=2", "random-walk:calibration_steps=0"
OWN_CODE = """
import torch
from dsp_torch import nn

class Nudge(nn.Estimator):
    def __init__(self, gain: float = 0.1):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(gain))

    def start(self, history, sensing):
        return nn.Belief(history[..., -1, :])

    def forward(self, belief, positions, readings):
        news = (readings - belief.estimate.gather(-1, positions)).mean(-1, keepdim=True)
        return nn.Belief(belief.estimate + self.gain * news)
"""
OWN_RECIPE = """
model: {sensors: 9, estimator: {class_path: own_nudge.Nudge}, truncation: 2}
data: {source: elsewhere.csv, train_steps: 8}
trainer:
  max_time: "00:00:00:00"
  callbacks:
    - {class_path: lightning.pytorch.callbacks.EarlyStopping, init_args: {monitor: mse_val}}
"""


def numbers(comparison):
    return comparison.results.drop(columns=["seconds", "fit_seconds"])


def with_other_test_period(task):
    x = task.x.copy()
    x[task.test_start :] = 5 * x[task.test_start :, ::-1]
    return replace(task, x=x, truth=x)


def test_the_command_reports_what_a_direct_run_gives(case, tmp_path, capsys):
    words = f"--methods {STATIC} paper:window=2,ista_steps=3 --sensors 3 4 --hops 1 inf --seeds 2"
    assert (
        main(["benchmark", "--tasks", str(case), *words.split(), "--add-noise=0.1", f"--out={tmp_path}"]) == 0
    )
    rows = pd.read_csv(tmp_path / "results.csv")
    assert len(rows) == 16 and "[16/16]" in capsys.readouterr().err

    task = load_task(case, seed=1, add_noise=0.1)
    result = presets.paper(task.graph, 4, 1, window=2, ista_steps=3).double()(task.x[:30], task.x[30:])
    errors = result.estimate.numpy() - task.truth[30:]
    paper = rows[rows.method.str.startswith("paper") & (rows.sensors == 4) & (rows.hops == 1)]
    expected = np.mean(errors**2), np.mean(abs(errors)), int(result.positions.diff(dim=0).count_nonzero())
    assert tuple(paper[["mse", "mae", "distance"]].iloc[1]) == pytest.approx(expected)
    mean, error = paper.mse.mean(), abs(paper.mse.diff().iloc[1]) / 2
    assert f"{mean:.3f} ± {error:.3f}" in (tmp_path / "table.md").read_text("utf-8")

    events = EventAccumulator(str(tmp_path / "tensorboard/wave/static1-window-2-K3-P1-seed0")).Reload()
    assert np.mean([e.value for e in events.Scalars(f"mse/{rows.data[0]}")]) == pytest.approx(rows.mse[0])
    assert events.PluginTagToContent("hparams") and (tmp_path / "mse.png").exists()


@pytest.mark.slow
def test_numbers_depend_on_neither_the_jobs_nor_the_other_methods(case, tmp_path):
    before = torch.get_rng_state()
    alone = benchmark([case], [WALK], 2, tmp_path / "a")
    assert torch.equal(before, torch.get_rng_state()) and alone.results.mse.nunique() == 2
    shared = numbers(benchmark([case], [STATIC, WALK], 2, tmp_path / "b", jobs=2))
    pd.testing.assert_frame_equal(numbers(alone), shared[1::2].reset_index(drop=True), check_exact=True)


def test_only_runs_with_the_same_data_and_settings_are_reused(case, tmp_path, capsys):
    def reused(task=case, method=STATIC, seeds=1, **options):
        benchmark([task], {"static": method}, seeds, tmp_path, **options)
        return capsys.readouterr().err.count("kept from")

    assert (reused(), reused(seeds=2)) == (0, 1)
    assert reused(method="static1:window=3") == reused(with_other_test_period(load_task(case))) == 0
    assert reused(history=29) == 0 and len(pd.read_csv(tmp_path / "results.csv")) == 1


def test_a_missing_library_costs_only_its_own_rows(case, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "pysensors", None)
    status = main(["benchmark", "--tasks", str(case), "--methods", "pysensors", STATIC, f"--out={tmp_path}"])
    assert status == 1 and "pip install 'dsp-torch[benchmark]'" in capsys.readouterr().err
    assert pd.read_csv(tmp_path / "results.csv").method.tolist() == [STATIC] * 3


def test_tuning_sees_the_test_period_only_if_asked_and_then_says_so(case, tmp_path):
    task = load_task(case)
    tasks = [task, replace(with_other_test_period(task), name="other")]
    fair = benchmark(tasks, ["pod-kalman:ridge=1e-2"], 1, tmp_path).results
    hindsight = benchmark(tasks, ["pod-kalman:ridge=1e-2"], 1, tmp_path, tune_on="test").results
    assert fair.setting.nunique() == 1 and (fair.tuned_on == "validation").all()
    assert (hindsight.mse <= fair.mse).all() and (hindsight.mse < fair.mse).any()
    assert hindsight.method.str.endswith("(tuned on test)").all()


def test_an_own_estimator_is_trained_without_the_test_period_or_the_clock(case, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "own_nudge.py").write_text(OWN_CODE)
    (tmp_path / "mine.yaml").write_text(OWN_RECIPE)
    task = load_task(case)
    tasks = [task, replace(with_other_test_period(task), name="other")]
    with torch.no_grad():
        rows = benchmark(tasks, ["mine.yaml"], 1, "out", max_steps=6).results
    assert rows.setting.tolist() == ['{"updates": 6}'] * 2
    paths = [next(tmp_path.glob(f"out/runs/{run}/checkpoints/epoch*.ckpt")) for run in rows.run]
    first, second = (torch.load(path)["state_dict"]["rollout.estimator.gain"] for path in paths)
    assert first == second != 0.1

    served = benchmark([task], {"served": f"{paths[0]}:recipe=mine.yaml"}, 1, "out").results
    assert served.mse[0] == rows.mse[0]


def test_a_preset_with_weights_is_trained_by_its_recipe(case, tmp_path):
    rows = benchmark([case], ["neural:width=4"], 1, tmp_path, max_steps=2).results
    assert rows.setting[0] == '{"updates": 2}' and list(tmp_path.glob("runs/*/checkpoints/best.ckpt"))


def test_names_are_escaped_and_a_model_must_keep_to_the_task(case, tmp_path):
    methods = {
        r"a|b_c & $\x$": lambda task: presets.static1(task.graph, task.sensors, 2),
        "more": lambda task: presets.static1(task.graph, task.sensors + 1, 2),
        "farther": lambda task: presets.paper(task.graph, task.sensors, 1, 2, ista_steps=3),
    }
    with pytest.warns(UserWarning, match="failed on wave"):
        more, farther = benchmark([case], methods, 1, tmp_path, hops=0).failures
    assert "4 sensors" in more.message and "allows 0" in farther.message
    assert r"| a\|b\_c \& \$\\x\$ |" in (tmp_path / "table.md").read_text("utf-8")
    assert r"& a\textbar{}b\_c \& \$\textbackslash{}x\$ &" in (tmp_path / "table.tex").read_text("utf-8")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--methods trackr", "the methods are"),
        ("--methods tracker tracker", "twice"),
        ("--methods tracker:rnk=3", "no option 'rnk'"),
        ("--methods pod-kalman:rnk=3", "no option 'rnk'"),
        ("--methods absent.ckpt", "absent.ckpt"),
        ("--methods tracker --seeds 0", "seeds must"),
        ("--methods tracker --sensors 3 99", "too few"),
    ],
)
def test_bad_input_stops_before_any_run(case, tmp_path, capsys, words, message):
    assert main(["benchmark", "--tasks", str(case), f"--out={tmp_path / 'out'}", *words.split()]) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_the_help_names_every_method():
    parser = argparse.ArgumentParser()
    COMMANDS["benchmark"][0](parser)
    text = next(action.help for action in parser._actions if action.dest == "methods")
    assert all(f"{name}," in text for name in CATALOGUE)
