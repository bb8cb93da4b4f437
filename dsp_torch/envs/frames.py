"""Pictures of a belief. They leave out the truth, so that they are safe to use as observations."""

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg

from dsp_torch.graph import Graph
from dsp_torch.report.canvas import Canvas
from dsp_torch.report.colours import colour_limits
from dsp_torch.report.figures import plain
from dsp_torch.report.panels import Panel, draw_panels


class Frames:
    """Draws the estimate, its standard deviation and the sensors, on colour scales set by the history."""

    def __init__(self, graph: Graph, history: np.ndarray, sensors: int, units: str) -> None:
        self._canvas, blank = Canvas(graph), np.zeros((1, graph.num_nodes))
        spread = np.nanstd(history[:, np.isfinite(history).any(0)], axis=0)
        panels = [
            Panel("Estimate", blank, "viridis", colour_limits(history)),
            Panel("Standard deviation", blank, "YlOrBr", (0, colour_limits(spread)[1])),
        ]
        figure, self._images = draw_panels(self._canvas, panels, units)
        self._markers = [
            self._canvas.draw_sensors(each.axes, np.zeros(sensors, int)) for each in self._images
        ]
        self._heading, self._screen = figure.suptitle("Step"), FigureCanvasAgg(figure)
        # The layout is fixed after one pass, since it would shift a little at every frame.
        self._screen.draw()
        figure.set_layout_engine("none")

    def draw(self, estimate: np.ndarray, std: np.ndarray, positions: np.ndarray, title: str) -> np.ndarray:
        """An RGB image, `[height, width, 3]`."""
        for image, marker, values in zip(self._images, self._markers, (estimate, std), strict=True):
            image.set_data(self._canvas.pixels(values))
            marker.set_offsets(self._canvas.points[positions])
        self._heading.set_text(plain(title))
        self._screen.draw()
        return np.array(self._screen.buffer_rgba())[..., :3].copy()
