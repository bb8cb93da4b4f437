"""From positions to nodes: the cells of a grid, or the nodes of a graph."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from dsp_torch.data.field import NO_EDGES
from dsp_torch.data.nodes.area import Patch, covers, parse_area
from dsp_torch.data.nodes.place_names import place_names
from dsp_torch.data.pipeline.observations import Observations
from dsp_torch.data.times.steps import round_numbers
from dsp_torch.graph import Graph
from dsp_torch.graph.points import EARTH_RADIUS, distances_between, on_unit_sphere

_SMALLEST_CELL = 20.0  # Metres; a finer grid would map the receiver's scatter.
_FEWEST_CELLS, _MOST_CELLS = 20, 2_000
_ROWS_PER_CELL = 10
_MOST_FILLED = 1_000_000
_MARKS_PER_STREET, _FEWEST_MARKS, _MOST_MARKS = 32, 2**14, 2**21


def in_metres(points: np.ndarray, geographic: bool) -> np.ndarray:
    """Coordinates whose straight distances are metres. x and y are taken to be in metres already."""
    return EARTH_RADIUS * on_unit_sphere(points) if geographic else points


def snap_to_grid(
    log: Observations, cell: float | None, area: Any = None
) -> tuple[Observations, Graph, tuple[float, float] | None]:
    """Give each row a `node`, and return the nodes, without edges, and the size of any cells.

    The nodes are the cells that hold a reading, and those whose centres lie in the `area`.
    """
    geographic, patches, size = log.geographic, [], None
    if area is not None:
        patches = parse_area(area, geographic)
        if not (covered := covers(patches, log.points, geographic)).any():
            (west, south), (east, north) = log.points.min(axis=0) - 1e-6, log.points.max(axis=0) + 1e-6
            raise ValueError(
                f"no reading lies in the area; the log covers --area {south:f} {north:f} {west:f} {east:f}, "
                "and a polygon's corners have the longitude or x first"
            )
        log = log.without(~covered, "outside the area")
    points, row = log.points, np.s_[:]
    if cell is None and not patches and _revisits_fixed_places(points[log.typical], geographic):
        note = "a node at each distinct position"
    else:
        unit = _unit_cell(points, geographic)
        side = cell or max(
            _default_cell(points[log.typical], geographic), _side_to_fill(patches, unit, _MOST_CELLS)
        )
        if (count := _count(patches, side * unit)) > _MOST_FILLED + len(patches):
            raise ValueError(
                f"the area spans {count:,.0f} cells, more than the limit of {_MOST_FILLED:,}; "
                f"give a smaller area, or at least --cell {_side_to_fill(patches, unit, _MOST_FILLED):g}"
            )
        size = side * unit
        row, some = _one_for_each_cell(points, size, geographic)
        points = np.concatenate(
            [_cell_centres(some, size, geographic), *(_filling(p, size, geographic) for p in patches)]
        )
        note = f"cells of {side:g}{' m' if geographic else ''}" + ("" if cell else " (set with --cell)")
    node, pos = _distinct(points)
    names = place_names(pos.round(5), geographic, digits=8)
    graph = Graph(NO_EDGES, pos=pos, node_id=names, geographic=geographic)
    log = replace(log, rows=log.rows.assign(node=node[row]), notes=(*log.notes, note))
    return log, graph, None if size is None else (float(size[0]), float(size[1]))


def snap_to_graph(log: Observations, graph: Graph) -> Observations:
    """Give each row a `node`: the nearer end of the nearest street, or without streets the nearest node.

    Rows farther from it than its edges reach are dropped and counted. The log and the graph come from
    `in_one_system`, so they have the same kind of coordinates.
    """
    if graph.pos is None or not np.isfinite(graph.pos).all():
        raise ValueError("the readings have positions, but the graph has no coordinates; give it --nodes")
    space = in_metres(graph.pos[:, :2], graph.geographic)
    source, target = graph.edge_index.cpu().numpy()
    lengths = np.linalg.norm(space[source] - space[target], axis=1)
    marks, owner = space, np.arange(len(space))
    if lengths.any() and not _joined_by_nearness(graph):
        once = source < target
        along, ends = _street_marks(space, source[once], target[once], lengths[once])
        marks, owner = np.concatenate([marks, along]), np.concatenate([owner, ends])
    points = in_metres(log.points, log.geographic)
    node = owner[scipy.spatial.KDTree(marks).query(points, workers=-1)[1]]
    distance = np.linalg.norm(points - space[node], axis=1)
    reach = np.full(len(space), 2 * np.median(lengths) if len(lengths) else np.inf)
    np.maximum.at(reach, source, lengths)
    log = replace(log, rows=log.rows.assign(node=node))
    return log.without(distance > reach[node], "far from every node")


def _joined_by_nearness(graph: Graph) -> bool:
    """Whether the edges are those of `Graph.from_points`, and so no streets.

    Their weights are one Gaussian of the straight distance. Subgraphs and state files keep them.
    """
    assert graph.pos is not None
    weight = graph.edge_weight.numpy(force=True)
    squares = distances_between(graph.pos, graph.edge_index.cpu().numpy(), graph.geographic) ** 2
    if graph.has_lengths or graph.directed or not (usable := (squares > 0) & (weight < 1)).any():
        return False
    rate = np.median(np.log(weight[usable]) / squares[usable])
    return np.allclose(weight, np.exp(rate * squares), atol=1e-3)


def _street_marks(
    space: np.ndarray, source: np.ndarray, target: np.ndarray, lengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Points close together along the edges, and the nearer end of each."""
    spacing = lengths.sum() / np.clip(_MARKS_PER_STREET * len(lengths), _FEWEST_MARKS, _MOST_MARKS)
    counts = 2 * np.ceil(lengths / spacing / 2).astype(int)  # Even, so that the ends part at the middle.
    edge = np.repeat(np.arange(len(counts)), counts)
    share = (np.arange(len(edge)) - (counts.cumsum() - counts)[edge] + 0.5) / counts[edge]
    source, target = source[edge], target[edge]
    marks = space[source] + share[:, None] * (space[target] - space[source])
    return marks, np.where(share < 0.5, source, target)


def _distinct(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's place, and the places from south-west to north-east."""
    index, places = pd.factorize(points[:, 1] + 1j * points[:, 0], sort=True)
    return index, np.column_stack([places.imag, places.real])


def _revisits_fixed_places(points: np.ndarray, geographic: bool) -> bool:
    """Whether the positions are those of stations, or were put on a grid already."""
    index, places = _distinct(points)
    if np.median(np.bincount(index)) < 2:
        return False
    space = in_metres(places, geographic)
    spacing = np.median(scipy.spatial.KDTree(space).query(space, k=[2])[0])
    return bool(spacing >= _SMALLEST_CELL if geographic else len(places) <= _MOST_CELLS)


def _default_cell(points: np.ndarray, geographic: bool) -> float:
    """The smallest round size that leaves each cell several readings."""
    most = np.clip(len(points) / _ROWS_PER_CELL, _FEWEST_CELLS, _MOST_CELLS)
    sizes = round_numbers(_SMALLEST_CELL if geographic else np.ptp(points, axis=0).max() / 1000 or 1.0)
    unit = _unit_cell(points, geographic)
    return next(s for s in sizes if len(_distinct(_cell_centres(points, s * unit, geographic))[1]) <= most)


def _count(area: list[Patch], size: np.ndarray) -> float:
    """About how many cells of that size the boxes round the area's pieces hold."""
    return sum(float(((patch.high - patch.low) / size).clip(1).prod()) for patch in area)


def _side_to_fill(area: list[Patch], unit: np.ndarray, most: int) -> float:
    """The smallest round side of a cell that fills the area with about `most` at most."""
    if not area:
        return 0.0
    sides = round_numbers(np.sqrt(sum(((p.high - p.low) / unit).prod() for p in area) / most))
    return next(side for side in sides if _count(area, side * unit) <= most + len(area))


def _filling(patch: Patch, size: np.ndarray, geographic: bool) -> np.ndarray:
    """The centres of the cells that lie in the patch."""
    first, last = np.floor(patch.low / size) - 1, np.floor(patch.high / size) + 2
    lattice = np.stack(np.meshgrid(*map(np.arange, first, last)), axis=-1).reshape(-1, 2)
    centres = _cell_centres((lattice + 0.5) * size, size, geographic)
    return centres[covers([patch], centres, geographic)]


def _unit_cell(points: np.ndarray, geographic: bool) -> np.ndarray:
    """The width and height of a square metre, in the points' coordinates."""
    if not geographic:
        return np.ones(2)
    # A whole degree, so that logs of one area get the same grid.
    low, high = points[:, 1].min().round(), points[:, 1].max().round()
    latitude = min(abs(low if low == high else np.median(points[:, 1]).round()), 89)
    return np.degrees(1 / EARTH_RADIUS) / np.array([np.cos(np.radians(latitude)), 1])


def _one_for_each_cell(points: np.ndarray, size: np.ndarray, geographic: bool) -> tuple[Any, np.ndarray]:
    """Fewer points with the same cells, and each point's index among them. It spares passes over a log."""
    if geographic and np.abs(points[:, 0]).max() >= 180:
        return np.arange(len(points)), points
    cells = np.divide(points, size, out=np.empty(points.shape))
    index, distinct = pd.factorize(np.floor(cells, out=cells).view(complex).ravel())
    return index, (np.column_stack([distinct.real, distinct.imag]) + 0.5) * size


def _cell_centres(points: np.ndarray, size: np.ndarray, geographic: bool) -> np.ndarray:
    if not geographic:
        return (np.floor(points / size) + 0.5) * size
    wrapped, beyond = points.copy(order="F"), np.abs(points[:, 0]) >= 180
    wrapped[beyond, 0] = (points[beyond, 0] + 180) % 360 - 180
    return ((np.floor(wrapped / size) + 0.5) * size).clip([-180, -90], [180, 90]).round(7)
