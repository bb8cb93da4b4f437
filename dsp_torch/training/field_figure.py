"""A snapshot and its estimate side by side, with the sensors' latest moves."""

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from dsp_torch.report.canvas import Canvas, sensor_colours

_TRAIL_STEPS = 15


def field_figure(
    canvas: Canvas, truth: np.ndarray, estimate: np.ndarray, positions: np.ndarray, title: str
) -> Figure:
    """Of `truth` and `estimate` `[T, N]`, the step at which the field is furthest from its mean.

    That step and the colours depend on the truth alone, so the pictures of different epochs can be compared.
    """
    known = np.ma.masked_invalid(truth)
    anomaly = ((known - known.mean(0)) ** 2).sum(1).filled(-1)
    first = min(_TRAIL_STEPS, len(truth) // 2)  # Before it, the sensors have had no time to find anything.
    step = first + int(anomaly[first:].argmax())
    limits = {"vmin": known[step].min(), "vmax": known[step].max()} if known[step].count() else {}

    trail = positions[max(0, step - _TRAIL_STEPS) : step + 1]
    lines = list(canvas.segments(np.stack([trail[:-1], trail[1:]], -1).reshape(-1, 2)))
    colours = np.tile(sensor_colours(trail.shape[1]), (len(trail) - 1, 1))

    figure = Figure(figsize=(11, 4.5 * canvas.shape + 1), layout="constrained")
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    for axes, name, values in zip(panels, ("Truth", "Estimate"), (truth, estimate), strict=True):
        image = canvas.draw_field(axes, values[step], cmap="viridis", **limits)
        axes.add_collection(LineCollection(lines, colors="w", linewidths=3), autolim=False)
        axes.add_collection(LineCollection(lines, colors=colours, linewidths=1.5), autolim=False)
        canvas.draw_sensors(axes, trail[-1])
        axes.set_title(name)
        axes.label_outer()
    figure.colorbar(image, ax=panels, shrink=0.8)
    figure.suptitle(f"{title}, step {step}, with the last {len(trail) - 1} moves")
    return figure
