"""Error curves and sensor trajectories."""

import re
from collections.abc import Iterable, Mapping
from itertools import cycle

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from dsp_torch._checks import on_host
from dsp_torch.report.canvas import Canvas, sensor_colours

_WIDEST_LINEAR_RATIO = 30
_DARK_STEPS = 30  # Earlier moves are faint, or a long run would be a tangle.


def mse_figure(curves: Mapping[str, np.ndarray], units: str = "", title: str = "") -> Figure:
    """Each method's MSE `[T]` against the step, on one chart. `units` are those of the field."""
    curves = {name: on_host(curve) for name, curve in curves.items()}
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    # Dashes let a curve show through another that coincides with it.
    styles = cycle([".-", ".-", ".--", ".:"])
    lines = [axes.plot(curve, next(styles), markersize=4, linewidth=1.4)[0] for curve in curves.values()]
    positive = [value for curve in curves.values() for value in curve if value > 0]
    if positive and max(positive) > _WIDEST_LINEAR_RATIO * min(positive):
        axes.set_yscale("log")
    axes.set(xlabel="Step", ylabel=plain(f"MSE ({squared(units)})" if units else "MSE"), title=plain(title))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.3)
    figure.legend(lines, [plain(name) for name in curves], loc="outside right upper")
    return figure


def trajectories_figure(canvas: Canvas, positions: np.ndarray, title: str = "") -> Figure:
    """The paths `[T + 1, K]` over the graph, with an arrow for each move and later moves darker."""
    positions = np.asarray(on_host(positions))
    width = min(9, 6.5 / canvas.shape)
    figure = Figure(figsize=(width + 0.8, width * canvas.shape + 1.3), layout="constrained")
    axes = figure.subplots()
    canvas.draw_graph(axes)
    colours = sensor_colours(positions.shape[1])

    step, sensor = np.nonzero(positions[1:] != positions[:-1])
    moves = np.stack([positions[step, sensor], positions[step + 1, sensor], sensor], axis=1)
    # A move that is made again and again is drawn once, as dark as its last time.
    last = np.sort(len(moves) - 1 - np.unique(moves[::-1], axis=0, return_index=True)[1])
    if len(last):
        start, end = canvas.segments(moves[last, :2]).swapaxes(0, 1)
        shades = colours[sensor[last]]
        age, span = len(positions) - 2 - step[last], min(len(positions) - 1, _DARK_STEPS)
        shades[:, 3] = np.where(age < span, 1 - 0.65 * age / span, 0.04)
        axes.quiver(*start.T, *(end - start).T, color=shades, angles="xy", scale_units="xy", scale=1,
                    width=0.0025, headwidth=4, zorder=3)  # fmt: skip
    x, y = canvas.points[positions[0]].T
    axes.scatter(x, y, s=70, marker="s", c="none", edgecolors=colours.tolist(), zorder=3)
    canvas.draw_sensors(axes, positions[-1], numbered=True)

    key = [
        Line2D([], [], color="0.3", linestyle="", marker="s", fillstyle="none", label="Start"),
        Line2D([], [], color="0.3", marker=">", label="Move (darker is later)"),
        Line2D([], [], color="0.3", linestyle="", marker="o", markersize=9, label="End"),
    ]
    figure.legend(handles=key, loc="outside lower center", ncols=3, frameon=False)
    axes.set_title(plain(title))
    return figure


def model_label(method: str, own_parts: Iterable[str]) -> str:
    """A preset's name would mislead once its estimator, or all of it, is the user's."""
    return "own-model" if {"estimator", "factory"}.intersection(own_parts) else method


def squared(units: str) -> str:
    units = re.sub(r"^deg(?:rees?)?_?([CF])$", r"°\1", units)
    return f"{units}²" if units.lstrip("°").isalpha() else f"({units})²"


def plain(text: str) -> str:
    """Keep matplotlib from reading users' text as a formula."""
    return text.replace("$", r"\$")
