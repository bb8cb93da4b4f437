"""Means and standard errors over the seeds, as text, Markdown and LaTeX."""

import math
import re
from collections.abc import Callable

import pandas as pd

from dsp_torch.benchmark.scoring import METRICS

PROBLEM = ["task", "sensors", "hops"]
_NAMES = ("Task", "Method")
_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}"},
    **{"±": r"$\pm$", "÷": r"$\div$", "–": "--"},
}


def summarise(results: pd.DataFrame) -> pd.DataFrame:
    """A row for each task, K, P and method, with each metric's mean and, as `mse_se`, its standard error.

    `ratio` is the MSE over that of the first method with the same seed, which cancels the noise they share.
    """
    if results.empty:
        return pd.DataFrame()
    paired, first = [*PROBLEM, "seed"], results[results["method"] == results["method"].iloc[0]]
    reference = results[paired].merge(first[[*paired, "mse"]], how="left")["mse"].to_numpy()
    groups = results.assign(ratio=results["mse"] / reference).groupby([*PROBLEM, "method"], sort=False)
    values = groups[[*METRICS, "ratio"]]
    summary = values.mean().join(values.sem().add_suffix("_se")).assign(seeds=groups.size()).reset_index()
    # A method that failed on the first seed comes last in `results`, but belongs with its own task.
    return summary.iloc[summary.groupby(PROBLEM, sort=False).ngroup().argsort(kind="stable")]


def as_text(summary: pd.DataFrame) -> str:
    rows = _cells(summary, printable, str)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pads = [str.ljust if heading in _NAMES else str.rjust for heading in rows[0]]
    return "\n".join("  ".join(p(c, w) for p, c, w in zip(pads, row, widths, strict=True)) for row in rows)


def as_markdown(summary: pd.DataFrame) -> str:
    heading, *rows = _cells(summary, _escape_markdown, "**{}**".format)
    rule = ["---" if name in _NAMES else "--:" for name in heading]
    return "".join(f"| {' | '.join(row)} |\n" for row in (heading, rule, *rows))


def as_latex(summary: pd.DataFrame) -> str:
    """A `tabular` that needs no package."""
    heading, *rows = _cells(summary, _escape_latex, "\\textbf{{{}}}".format)
    columns = "".join("l" if name in _NAMES else "r" for name in heading)
    top, *body = (" & ".join(row) + r" \\" for row in (heading, *rows))
    rule = r"\hline"
    return "\n".join([rf"\begin{{tabular}}{{{columns}}}", rule, top, rule, *body, rule, r"\end{tabular}", ""])


def printable(name: str) -> str:
    return "".join(character if character.isprintable() else " " for character in name)


def _escape_markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", printable(text))


def _escape_latex(text: str) -> str:
    return printable(text).translate(str.maketrans(_LATEX))


def _cells(
    summary: pd.DataFrame, escape: Callable[[str], str], bold: Callable[[str], str]
) -> list[list[str]]:
    """The heading and the rows. The least MSE of each task, K and P is bold."""
    ratio = f"MSE ÷ {summary['method'].iloc[0]}"
    heading = [
        "Task",
        "K",
        "P",
        "Method",
        "MSE",
        ratio,
        "MAE",
        "90% covers",
        "Hops moved",
        "Seconds",
        "Seeds",
    ]
    rows, least = [list(map(escape, heading))], summary.groupby(PROBLEM)["mse"].transform("min")
    for row, best in zip(summary.to_dict("records"), least, strict=True):
        cells = [row["task"], str(row["sensors"]), f"{row['hops']:g}", row["method"]]
        cells += [_with_error(row[name], row[f"{name}_se"]) for name in ("mse", "ratio", "mae")]
        cells += ["–" if math.isnan(row["coverage"]) else f"{row['coverage']:.0%}"]
        cells += [f"{row['distance']:,.0f}", f"{row['seconds']:.1f}", str(row["seeds"])]
        cells = list(map(escape, cells))
        cells[4] = bold(cells[4]) if row["mse"] == best else cells[4]
        rows.append(cells)
    return rows


def _with_error(mean: float, error: float) -> str:
    """Three significant digits, and the standard error to the same place."""
    if not math.isfinite(mean):
        return "–"
    power = math.floor(math.log10(abs(mean))) if mean else 0
    style = f".{max(2 - power, 0)}f" if -5 <= power < 6 else ".2e"
    return f"{mean:{style}}" + (f" ± {error:{style}}" if error > 0 else "")
