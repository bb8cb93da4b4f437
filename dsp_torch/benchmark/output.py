"""The files that a benchmark writes."""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from dsp_torch._wording import folder_name
from dsp_torch.benchmark import table
from dsp_torch.benchmark.plot import summary_figure
from dsp_torch.benchmark.run import Failure
from dsp_torch.benchmark.scoring import METRICS
from dsp_torch.report.tensorboard import clear_events, log_curve, log_run, open_writer
from dsp_torch.storage.atomic import replacing

_SUMMARIES = ("table.md", "table.tex", "mse.png", "failures.txt")
_SETTINGS = ("method", "data", "seed", "sensors", "hops", "noise_std", "history")


def write_text(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as file:
        file.write(text.encode("utf-8", "backslashreplace"))


def write_results(out: Path, results: pd.DataFrame) -> None:
    """Write `results.csv`, and delete the summaries, which no longer match it."""
    rows = results if len(results) else pd.DataFrame(columns=["task", "method", "seed", *METRICS])
    write_text(out / "results.csv", rows.to_csv(index=False, lineterminator="\n"))
    for name in _SUMMARIES:
        (out / name).unlink(missing_ok=True)


def write_all(out: Path, results: pd.DataFrame, failures: list[Failure]) -> None:
    write_results(out, results)
    if failures:
        reports = (f"{each.task}, {each.method}, seed {each.seed}\n{each.traceback}" for each in failures)
        write_text(out / "failures.txt", "\n".join(reports))
    if len(results):
        summary = table.summarise(results)
        write_text(out / "table.md", table.as_markdown(summary))
        write_text(out / "table.tex", table.as_latex(summary))
        summary_figure(summary).savefig(out / "mse.png", dpi=110)


def log_runs(logdir: Path, rows: list[dict[str, Any]]) -> None:
    """Each run's settings and metrics for the HParams tab, and its error at each step."""
    clear_events(logdir)
    names: set[str] = set()
    for row in rows:
        fleet = f"K{row['sensors']}-P{row['hops']:g}-seed{row['seed']}"
        name = f"{folder_name(row['task'])}/{folder_name(row['method'])}-{fleet}"
        name += f"-{row['run'][:6]}" if name in names else ""  # Long names are cut, and may then agree.
        names.add(name)
        settings = {key: row[key] for key in _SETTINGS} | {"command": "benchmark", "steps": row["test_steps"]}
        settings |= {"options": json.loads(row["setting"]), "tuned_on": row["tuned_on"] or None}
        log_run(logdir, name, settings, {key: row[key] for key in METRICS})
        with open_writer(logdir, name) as writer:
            log_curve(writer, f"mse/{row['data']}", row["mse_by_step"])
