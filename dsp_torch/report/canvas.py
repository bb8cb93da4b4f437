"""Drawing fields, edges, cells and sensors on matplotlib axes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.colors import to_rgba_array
from matplotlib.image import AxesImage
from scipy.spatial import KDTree

from dsp_torch.graph import Graph, voronoi_cells
from dsp_torch.report.colours import sensor_palette
from dsp_torch.report.layout import has_coordinates, layout
from dsp_torch.report.streets import edge_ends, is_street_network, trace

_PIXELS = 480  # Across a map.
_STREET_DETAIL = 2  # Streets get that many times the pixels, each way.
_MOST_EDGES = 20_000
_MOST_NUMBERED_SENSORS = 30


class Canvas:
    """A graph laid out once, to be drawn on any number of axes.

    A field is an image in which each pixel shows the nearest node, so that the cost of drawing it
    does not grow with the graph. Pixels far from every node stay blank. On a street network only the
    edges are coloured, each half with the value at its end.

    Args:
        graph: The nodes to draw.
        cells_only: If the nodes lie on a grid, colour only their own cells.
        streets: Whether to colour the edges and not the area. By default, if the graph looks like streets.

    Attributes:
        points: Where each node is drawn, `[N, 2]`.
        shape: The height of a map over its width. Very long regions are stretched to stay legible.
    """

    def __init__(self, graph: Graph, cells_only: bool = False, streets: bool | None = None) -> None:
        self.graph = graph
        self.points = layout(graph)
        self._geographic = graph.geographic and has_coordinates(graph)
        tree = KDTree(self.points, balanced_tree=False)
        margin = float(np.median(_reach(tree, self.points[:: 1 + len(self.points) // 1000]))) or 1.0
        (left, bottom), (right, top) = self.points.min(axis=0) - margin, self.points.max(axis=0) + margin
        self._extent = (left, right, bottom, top)
        squeeze = np.cos(np.radians((bottom + top) / 2)) if self._geographic else 1.0
        self.shape = float(np.clip((top - bottom) / ((right - left) * squeeze), 0.3, 1.3))

        self._x = np.linspace(left, right, _PIXELS + 1)
        self._y = np.linspace(bottom, top, round(_PIXELS * self.shape) + 1)
        centres = np.stack(np.meshgrid(*((edges[1:] + edges[:-1]) / 2 for edges in (self._x, self._y))), -1)
        distance, self._nearest = tree.query(centres)
        shown, slot = np.unique(self._nearest, return_inverse=True)
        reach = _reach(tree, self.points[shown])[slot].reshape(distance.shape)
        self._blank = distance > np.maximum(reach, max(margin, 5 * (self._x[1] - self._x[0])))
        if cells_only and (cell := _grid_cell(self.points)) is not None:
            pixel = np.array([self._x[1] - self._x[0], self._y[1] - self._y[0]])
            half = np.maximum(0.501 * cell, 2 * pixel)
            self._blank = (np.abs(centres - self.points[self._nearest]) > half).any(axis=-1)
        self.streets = is_street_network(graph) if streets is None else streets
        self._traced = self._trace_streets() if self.streets else None

    def draw_field(self, axes: Axes, values: np.ndarray, **style: Any) -> AxesImage:
        """Draw values `[N]`; `style` goes to `imshow` (`cmap`, `vmin`, `vmax`)."""
        # Resampling the values, not their four colour channels, is much quicker.
        style |= {"interpolation": "nearest", "interpolation_stage": "data"}
        image = axes.imshow(self.pixels(values), origin="lower", extent=self._extent, **style)
        self._frame(axes)
        return image

    def pixels(self, values: np.ndarray) -> np.ndarray:
        """Values `[N]` as an image, NaN where it is blank."""
        if self._traced is None:
            return self._areas(values)
        return np.where(self._traced < 0, np.nan, np.asarray(values)[self._traced])

    def draw_graph(self, axes: Axes) -> None:
        """Draw the nodes and edges in grey, or only the area they cover if there are too many."""
        if max(self.graph.num_edges, self.graph.num_nodes) > _MOST_EDGES:
            self.draw_field(axes, np.full(self.graph.num_nodes, 0.15), cmap="Greys", vmin=0, vmax=1)
            return
        segments = self.segments(edge_ends(self.graph))
        grey = "0.7" if self.streets else "0.87"
        axes.add_collection(LineCollection(list(segments), colors=grey, linewidths=0.6, zorder=0))
        if not self.streets:
            axes.scatter(self.points[:, 0], self.points[:, 1], s=5, color="0.7", linewidths=0)
        self._frame(axes)

    def draw_cells(self, axes: Axes | list[Axes], positions: np.ndarray) -> None:
        """Outline the Voronoi cells of sensors at `positions` `[K]`, and hatch the nodes in no cell."""
        cells = self._areas(voronoi_cells(self.graph, positions))
        x, y = self._x, self._y
        upright = [((x[j + 1], y[i]), (x[j + 1], y[i + 1])) for i, j in _changes(cells, axis=1)]
        level = [((x[j], y[i + 1]), (x[j + 1], y[i + 1])) for i, j in _changes(cells, axis=0)]
        # Dark outlines would pass for streets.
        style: dict[str, Any] = {"colors": "0.1", "linewidths": 0.7}
        if self.streets:
            style = {"colors": "0.6", "linewidths": 0.5, "zorder": -1}
        for each in axes if isinstance(axes, list) else [axes]:
            each.add_collection(LineCollection(upright + level, **style))
            hatched = each.contourf(
                cells < 0, [0.5, 1.5], colors="none", hatches=["///"], extent=self._extent
            )
            hatched.set_edgecolor((0, 0, 0, 0.3))
            hatched.set_linewidth(0)
            self._frame(each)

    def draw_sensors(self, axes: Axes, positions: np.ndarray, numbered: bool = False) -> PathCollection:
        """Mark sensors at `positions` `[K]`, each in its own colour."""
        points = self.points[np.asarray(positions)]
        numbered = numbered and len(points) <= _MOST_NUMBERED_SENSORS
        if numbered:
            for sensor, (x, y) in enumerate(points):
                axes.text(x, y, str(sensor), color="w", size=8, ha="center", va="center_baseline", zorder=5)
        colours = sensor_colours(len(points))
        return axes.scatter(
            points[:, 0], points[:, 1], s=170 if numbered else 40, c=colours, edgecolors="w", zorder=4
        )

    def segments(self, ends: np.ndarray) -> np.ndarray:
        """Lines `[M, 2, 2]` between pairs of nodes `[M, 2]`, going the short way round the globe."""
        lines = self.points[ends]
        if self._geographic:
            lines[:, 1, 0] -= 360 * np.round((lines[:, 1, 0] - lines[:, 0, 0]) / 360)
        return lines

    def _areas(self, values: np.ndarray) -> np.ndarray:
        return np.where(self._blank, np.nan, np.asarray(values)[self._nearest])

    def _trace_streets(self) -> np.ndarray:
        left, right, bottom, top = self._extent
        rows, columns = (_STREET_DETAIL * side for side in self._nearest.shape)
        points = (self.points - [left, bottom]) / [right - left, top - bottom] * [columns, rows]
        # As wide as the blocks allow, but never so thin that a small figure drops pixels.
        radius = np.clip(0.1 * np.sqrt(rows * columns / len(points)), 1.5, 5)
        return trace(points, edge_ends(self.graph), (rows, columns), radius)

    def _frame(self, axes: Axes) -> None:
        axes.set(xlim=self._extent[:2], ylim=self._extent[2:], aspect="auto", box_aspect=self.shape)
        if self._geographic:
            axes.set(xlabel="Longitude", ylabel="Latitude")
            axes.xaxis.set_major_formatter(lambda value, _: _degrees((value + 180) % 360 - 180, "W", "E"))
            axes.yaxis.set_major_formatter(lambda value, _: _degrees(value, "S", "N"))
            axes.locator_params(nbins=6)
            if self.shape > 0.8:  # Longitudes are long labels for a narrow map.
                axes.locator_params(axis="x", nbins=3)
        elif has_coordinates(self.graph):
            axes.set(xlabel="x", ylabel="y")
        else:
            axes.set(xticks=[], yticks=[], xlabel="Layout from hop distances")


def sensor_colours(sensors: int) -> np.ndarray:
    return to_rgba_array(sensor_palette(sensors))


def _reach(tree: KDTree, points: np.ndarray) -> np.ndarray:
    """How far each node's colour spreads: enough to close the holes between scattered nodes."""
    return 0.8 * tree.query(points, k=[min(7, tree.n)])[0][:, 0]


def _grid_cell(points: np.ndarray) -> np.ndarray | None:
    """The width and height of the cells whose centres the points are, if there is such a grid."""
    gaps = [np.diff(np.unique(axis)) for axis in points.T]
    if not all(
        len(gap) and np.allclose(gap / gap.min(), (gap / gap.min()).round(), atol=0.02) for gap in gaps
    ):
        return None
    cell = np.array([gap.min() for gap in gaps])
    # Rounded coordinates also lie on a grid, but on one far finer than their spacing.
    spacing = np.median(KDTree(points / cell).query(points[:1000] / cell, k=[2])[0])
    return cell if spacing < 2 else None


def _changes(image: np.ndarray, axis: int) -> np.ndarray:
    return np.argwhere(np.abs(np.diff(image, axis=axis)) > 0)


def _degrees(value: float, negative: str, positive: str) -> str:
    side = "" if value % 180 == 0 else negative if value < 0 else positive
    return f"{abs(value):g}°{side}"
