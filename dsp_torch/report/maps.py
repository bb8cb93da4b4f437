"""Maps of the truth, the estimate, its error and its standard deviation, still and animated."""

import numpy as np
from matplotlib.figure import Figure

from dsp_torch._checks import on_host
from dsp_torch.report.canvas import Canvas
from dsp_torch.report.colours import colour_limits
from dsp_torch.report.figures import plain
from dsp_torch.report.panels import Panel, animate, draw_panels, frame_steps


def maps_figure(
    canvas: Canvas,
    truth: np.ndarray,
    estimate: np.ndarray,
    positions: np.ndarray,
    std: np.ndarray | None = None,
    units: str = "",
    title: str = "",
) -> Figure:
    """One step's maps, from arrays `[N]`, with the sensors `[K]` and their Voronoi cells."""
    truth, estimate, positions, std = map(on_host, (truth, estimate, positions, std))
    panels = _panels(truth, estimate, std)
    figure, images = draw_panels(canvas, panels, units)
    maps = [image.axes for image in images]
    canvas.draw_cells(maps[1:], positions)
    for axes in maps:
        canvas.draw_sensors(axes, positions)
    figure.suptitle(plain(title))
    figure.supxlabel("Dots: sensors. Outlines: their Voronoi cells. Hatched: in no cell.", size="small")
    return figure


def animation(
    canvas: Canvas,
    truth: np.ndarray,
    estimate: np.ndarray,
    positions: np.ndarray,
    std: np.ndarray | None = None,
    units: str = "",
    title: str = "",
) -> bytes:
    """A GIF of the maps at evenly spread steps, from arrays `[T, N]` and positions `[T + 1, K]`."""
    truth, estimate, positions, std = map(on_host, (truth, estimate, positions, std))
    steps = frame_steps(canvas, len(truth))
    panels = _panels(truth[steps], estimate[steps], None if std is None else std[steps])
    figure, images = draw_panels(canvas, panels, units)
    markers = [canvas.draw_sensors(image.axes, positions[0]) for image in images]
    headings = [f"{title}, step {step}" if title else f"Step {step}" for step in steps]
    return animate(canvas, figure, panels, images, markers, list(positions[steps]), headings)


def _panels(truth: np.ndarray, estimate: np.ndarray, std: np.ndarray | None) -> list[Panel]:
    truth, estimate = np.atleast_2d(truth, estimate)
    error = estimate - truth
    shared = colour_limits(truth if np.isfinite(truth).any() else estimate)
    worst = colour_limits(np.abs(error))[1]
    panels = [
        Panel("Truth", truth, "viridis", shared),
        Panel("Estimate", estimate, "viridis", shared),
        Panel("Estimate − truth", error, "coolwarm", (-worst, worst)),
    ]
    if std is not None:
        panels.append(Panel("Standard deviation", np.atleast_2d(std), "YlOrBr", (0, colour_limits(std)[1])))
    return panels
