"""The picture of a benchmark's errors."""

import math
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from dsp_torch.benchmark.table import printable

_COLUMNS = 3
_MARKERS = "osD^v"
_LABELS = {"sensors": "Sensors, K", "hops": "Longest move in hops, P"}
_LOG_RANGE = 5  # Errors that differ by more than this factor get a logarithmic axis.


def summary_figure(summary: pd.DataFrame) -> Figure:
    """A panel for each task: the MSE against K or P if one is swept, and otherwise by method."""
    swept = [name for name in _LABELS if summary.groupby("task")[name].nunique().max() > 1]
    panels, methods = summary.groupby(["task", *swept[1:]], sort=False), list(summary["method"].unique())
    columns = min(len(panels), _COLUMNS)
    rows, margin = math.ceil(len(panels) / columns), 0.08 * max(map(len, methods)) + 0.6
    height = max(3.3, 0.25 * len(methods)) if swept else 1.2 + 0.3 * len(methods)
    figure = Figure(figsize=(4 * columns + margin, height * rows), layout="constrained")
    lines: dict[str, Any] = {}
    for number, ((task, *hops), panel) in enumerate(panels):
        axes = figure.add_subplot(rows, columns, number + 1)
        axes.set_title(_label(task) + (f", P = {hops[0]:g}" if hops else ""))
        axes.grid(alpha=0.3)
        if swept:
            lines |= _curves(axes, panel, swept[0], methods)
        else:
            _dots(axes, panel, methods, labelled=number % columns == 0)
        if panel["mse"].max() > _LOG_RANGE * panel["mse"].min() > 0:
            (axes.set_yscale if swept else axes.set_xscale)("log")
            _plain_ticks(axes.yaxis if swept else axes.xaxis, panel["mse"].max() / panel["mse"].min())
    if lines:
        figure.legend(
            list(lines.values()), list(map(_label, lines)), loc="outside right upper", frameon=False
        )
    return figure


def _curves(axes: Axes, panel: pd.DataFrame, swept: str, methods: list[str]) -> dict:
    # The values are evenly spaced, since they tend to double and P may be infinite.
    values, lines = sorted(panel[swept].unique()), {}
    for method, rows in panel.sort_values(swept, kind="stable").groupby("method", sort=False):
        places = [values.index(value) for value in rows[swept]]
        lines[method] = axes.errorbar(places, rows["mse"], _errors(rows), **_style(methods.index(method)))
    axes.set_xticks(range(len(values)), [f"{value:g}" for value in values])
    axes.set(xlabel=_LABELS[swept], ylabel="MSE ± standard error")
    return lines


def _dots(axes: Axes, panel: pd.DataFrame, methods: list[str], labelled: bool) -> None:
    for method, rows in panel.groupby("method", sort=False):
        place = methods.index(method)
        axes.errorbar(rows["mse"], [place], xerr=_errors(rows), **_style(place))
    axes.set_yticks(range(len(methods)), [_label(method) if labelled else "" for method in methods])
    axes.set(xlabel="MSE ± standard error", ylim=(len(methods) - 0.5, -0.5))
    axes.locator_params("x", nbins=5)


def _plain_ticks(axis: Axis, span: float) -> None:
    """Label a logarithmic axis 1, 2, 5, 10, or with powers of ten alone if it is long."""
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if span < 100 else (1,)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def _errors(rows: pd.DataFrame) -> list[float]:
    return rows["mse_se"].fillna(0).tolist()


def _style(number: int) -> dict:
    return {"color": f"C{number % 10}", "marker": _MARKERS[number // 10 % len(_MARKERS)], "capsize": 3}


def _label(name: str) -> str:
    """Matplotlib would read the text between dollar signs as a formula."""
    return printable(name).replace("$", r"\$")
