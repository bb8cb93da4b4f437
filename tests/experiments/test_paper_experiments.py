import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[2]
QUICK = ["--graphs=1", "--data.runs=1", "--data.test_steps=3", "--model.options.ista_steps=5"]


@pytest.mark.parametrize(
    ("script", "pictures", "words"),
    [
        ("synthetic", {"bandlimited-0.10-mse", "bandlimited-0.10-maps"}, "P = ∞"),
        ("sea", {"sea-mse", "sea-errors"}, "using the bundled pacific-sst"),
        ("sensor_sweep", {"sensor-sweep"}, "using the bundled pacific-sst"),
        ("voronoi", {"voronoi"}, "of 256 nodes"),
    ],
)
def test_each_script_draws_its_figures(script, pictures, words, tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "experiments")
    monkeypatch.setattr(sys, "argv", [script, f"--out={tmp_path}", *QUICK])
    runpy.run_path(str(ROOT / "experiments" / f"{script}.py"), run_name="__main__")
    assert {path.stem for path in tmp_path.glob("*.png")} == pictures
    assert words in capsys.readouterr().out


@pytest.mark.parametrize(("per_graph", "text"), [([1.0, 2.0, 6.0], "3.00 ± 2.65"), ([1.5], "1.50")])
def test_a_spread_is_printed_only_for_several_graphs(per_graph, text):
    mean_and_spread = runpy.run_path(str(ROOT / "experiments" / "comparison.py"))["mean_and_spread"]
    assert mean_and_spread(np.array(per_graph), ".2f") == text


def test_the_centralised_comparison_prints_both_tables(tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "experiments")
    monkeypatch.setattr(sys, "argv", ["centralised", f"--out={tmp_path}", *QUICK])
    runpy.run_path(str(ROOT / "experiments" / "centralised.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert "E-optimal" in printed and printed.count("of 3 steps") == 4
