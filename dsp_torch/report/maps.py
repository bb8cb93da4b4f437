"""Maps of the truth, the estimate, its error and its standard deviation, still and animated."""

import io
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from PIL import Image

from dsp_torch.report.canvas import Canvas
from dsp_torch.report.figures import plain

_MOST_FRAMES = 24
_MANY_NODES, _FRAMES_FOR_MANY_NODES = 20_000, 8  # Frames that detailed compress slowly.
_MILLISECONDS_PER_FRAME = 400
_VALUES_FOR_A_SCALE = 200_000


class _Panel(NamedTuple):
    title: str
    values: np.ndarray  # [frames, N]
    colours: str
    limits: tuple[float, float]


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
    panels = _panels(truth, estimate, std)
    figure, images = _draw(canvas, panels, units)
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
    most = _FRAMES_FOR_MANY_NODES if canvas.graph.num_nodes > _MANY_NODES else _MOST_FRAMES
    steps = np.linspace(0, len(truth) - 1, min(len(truth), most)).round().astype(int)
    panels = _panels(truth[steps], estimate[steps], None if std is None else std[steps])
    figure, images = _draw(canvas, panels, units)
    markers = [canvas.draw_sensors(image.axes, positions[0]) for image in images]
    heading = figure.suptitle("Step")
    changing: list[Artist] = [*images, *markers, heading]

    # Axes and colour bars take most of the time, so they are drawn only once.
    figure.set_dpi(80)
    screen = FigureCanvasAgg(figure)
    heading.set_alpha(0)
    for layer in (*images, *markers):
        layer.set_animated(True)
    screen.draw()
    background = screen.copy_from_bbox(figure.bbox)
    heading.set_alpha(1)

    frames = []
    for frame, step in enumerate(steps):
        heading.set_text(plain(f"{title}, step {step}" if title else f"Step {step}"))
        for panel, image, marker in zip(panels, images, markers, strict=True):
            image.set_data(canvas.pixels(panel.values[frame]))
            marker.set_offsets(canvas.points[positions[step]])
        screen.restore_region(background)
        for artist in changing:
            figure.draw_artist(artist)
        picture = Image.fromarray(np.asarray(screen.buffer_rgba())).convert("RGB")
        frames.append(picture.quantize(method=Image.Quantize.FASTOCTREE))
    gif = io.BytesIO()
    frames[0].save(
        gif, "GIF", save_all=True, append_images=frames[1:], duration=_MILLISECONDS_PER_FRAME, loop=0
    )
    return gif.getvalue()


def _panels(truth: np.ndarray, estimate: np.ndarray, std: np.ndarray | None) -> list[_Panel]:
    truth, estimate = np.atleast_2d(truth, estimate)
    error = estimate - truth
    shared = _limits(truth if np.isfinite(truth).any() else estimate)
    worst = _limits(np.abs(error))[1]
    panels = [
        _Panel("Truth", truth, "viridis", shared),
        _Panel("Estimate", estimate, "viridis", shared),
        _Panel("Estimate − truth", error, "coolwarm", (-worst, worst)),
    ]
    if std is not None:
        panels.append(_Panel("Standard deviation", np.atleast_2d(std), "YlOrBr", (0, _limits(std)[1])))
    return panels


def _limits(values: np.ndarray) -> tuple[float, float]:
    """A colour range that a few outliers cannot stretch."""
    sample = np.ravel(values)[:: 1 + np.size(values) // _VALUES_FOR_A_SCALE]
    finite = sample[np.isfinite(sample)]
    low, high = np.percentile(finite, [0.5, 99.5]) if len(finite) else (0, 0)
    return float(low), float(high if high > low else low + (abs(low) or 1))


def _draw(canvas: Canvas, panels: list[_Panel], units: str) -> tuple[Figure, list[AxesImage]]:
    rows, columns = (2, 2) if len(panels) == 4 else (3, 1) if canvas.shape < 0.5 else (1, 3)
    width = 7.0 if columns == 1 else min(4.5, 3.6 / canvas.shape)
    size = (columns * (width + 1.6), rows * (width * canvas.shape + 0.8) + 0.6)
    figure = Figure(figsize=size, layout="compressed")
    images = []
    for axes, (title, values, colours, (low, high)) in zip(
        figure.subplots(rows, columns).flat, panels, strict=True
    ):
        images.append(canvas.draw_field(axes, values[0], cmap=colours, vmin=low, vmax=high))
        axes.set_title(title)
        figure.colorbar(images[-1], ax=axes, label=plain(units), extend="both" if low else "max", aspect=15)
    return figure, images
