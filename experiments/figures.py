"""The paper's kinds of figure."""

from pathlib import Path

import numpy as np
from comparison import Outcome, curves
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dsp_torch.report import Canvas, mse_figure

Row = tuple[np.ndarray, np.ndarray | None]  # Values [T, N], and positions [T + 1, K] if any.


def error_curves(results: dict[str, list[Outcome]], units: str, title: str) -> Figure:
    """The mean MSE at each step, the range over graphs as a band, and the mean over time as a level."""
    by_graph = {label: curves(outcomes) for label, outcomes in results.items()}
    figure = mse_figure({label: mse.mean(axis=0) for label, mse in by_graph.items()}, units, title)
    axes = figure.axes[0]
    for line, mse in zip(list(axes.lines), by_graph.values(), strict=True):
        colour = line.get_color()
        axes.fill_between(line.get_xdata(), mse.min(axis=0), mse.max(axis=0), color=colour, alpha=0.12, lw=0)
        axes.axhline(np.nanmean(mse), color=colour, linestyle=":", linewidth=1)
    axes.lines[0].set_linewidth(3)  # Static2 would hide Static1.
    return figure


def map_grid(canvas: Canvas, rows: dict[str, Row], steps: dict[int, str], label: str, **style) -> Figure:
    """A map for each row and titled step, on one colour scale, with the sensors circled."""
    width = 2.0 if canvas.shape > 0.5 else 3.0
    size = width * len(steps) + 1.3, (width * canvas.shape + 0.1) * len(rows) + 0.4
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.subplots(len(rows), len(steps), squeeze=False)
    for line, (name, (values, positions)) in zip(grid, rows.items(), strict=True):
        for axes, step in zip(line, steps, strict=True):
            image = canvas.draw_field(axes, values[step], **style)
            axes.set(xticks=[], yticks=[], xlabel="", ylabel="")
            if positions is not None:
                circle(axes, canvas.points[positions[step]])
        line[0].set_ylabel(name)
    for axes, title in zip(grid[0], steps.values(), strict=True):
        axes.set_title(title)
    figure.colorbar(image, ax=grid, shrink=0.7, extend="both").set_label(label, parse_math=False)
    return figure


def circle(axes: Axes, points: np.ndarray) -> None:
    for colour, width in (("white", 2.6), ("black", 1.1)):
        axes.scatter(*points.T, s=55, facecolors="none", edgecolors=colour, linewidths=width, zorder=4)


def save(figure: Figure, path: Path) -> None:
    figure.savefig(path, dpi=80)
    print(f"Wrote {path}")
