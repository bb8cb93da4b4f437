"""Several maps side by side, still or animated."""

import io
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from PIL import Image

from dsp_torch.report.canvas import Canvas
from dsp_torch.report.figures import plain

_MOST_FRAMES = 24
_MANY_NODES, _FRAMES_FOR_MANY_NODES = 20_000, 8  # Frames that detailed compress slowly.
_MILLISECONDS_PER_FRAME = 400


class Panel(NamedTuple):
    title: str
    values: np.ndarray  # [frames, N]
    colours: str
    limits: tuple[float, float]
    units: str | None = None  # If not those of the field.


def draw_panels(canvas: Canvas, panels: list[Panel], units: str) -> tuple[Figure, list[AxesImage]]:
    rows, columns = (
        (2, 2) if len(panels) == 4 else (len(panels), 1) if canvas.shape < 0.5 else (1, len(panels))
    )
    width = 7.0 if columns == 1 else min(4.5, 3.6 / canvas.shape)
    size = (columns * (width + 1.6), rows * (width * canvas.shape + 0.8) + 0.6)
    figure = Figure(figsize=size, layout="compressed")
    images = []
    for axes, (title, values, colours, (low, high), own_units) in zip(
        figure.subplots(rows, columns).flat, panels, strict=True
    ):
        images.append(canvas.draw_field(axes, values[0], cmap=colours, vmin=low, vmax=high))
        axes.set_title(plain(title))
        figure.colorbar(
            images[-1], ax=axes, label=plain(own_units or units), extend="both" if low else "max", aspect=15
        )
    return figure, images


def frame_steps(canvas: Canvas, steps: int) -> np.ndarray:
    """Which of that many steps an animation shows."""
    most = _FRAMES_FOR_MANY_NODES if canvas.graph.num_nodes > _MANY_NODES else _MOST_FRAMES
    return np.linspace(0, steps - 1, min(steps, most)).round().astype(int)


def animate(
    canvas: Canvas,
    figure: Figure,
    panels: list[Panel],
    images: list[AxesImage],
    markers: list[PathCollection],
    marked: list[np.ndarray],
    headings: list[str],
) -> bytes:
    """A GIF of drawn panels. Each frame has its own heading, and its own nodes for the markers."""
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
    for frame, (text, nodes) in enumerate(zip(headings, marked, strict=True)):
        heading.set_text(plain(text))
        for panel, image, marker in zip(panels, images, markers, strict=True):
            image.set_data(canvas.pixels(panel.values[frame]))
            marker.set_offsets(canvas.points[nodes])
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
