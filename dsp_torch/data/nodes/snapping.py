"""From positions to nodes: the cells of a grid, or the nearest nodes of a graph."""

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy

from dsp_torch.data.field import NO_EDGES
from dsp_torch.data.nodes.place_names import place_names
from dsp_torch.data.pipeline.observations import Observations
from dsp_torch.data.times.steps import round_numbers
from dsp_torch.graph import Graph
from dsp_torch.graph.points import EARTH_RADIUS, on_unit_sphere

_SMALLEST_CELL = 20.0  # Metres; a finer grid would map the receiver's scatter.
_FEWEST_CELLS, _MOST_CELLS = 20, 2_000
_ROWS_PER_CELL = 10


def in_metres(points: np.ndarray, geographic: bool) -> np.ndarray:
    """Coordinates whose straight distances are metres. x and y are taken to be in metres already."""
    return EARTH_RADIUS * on_unit_sphere(points) if geographic else points


def snap_to_grid(log: Observations, cell: float | None) -> tuple[Observations, Graph]:
    """Give each row a `node`, and return the nodes, without edges: the cells that hold a reading."""
    points, geographic = log.points, log.geographic
    if cell is None and _revisits_fixed_places(points[log.typical], geographic):
        note = "a node at each distinct position"
    else:
        size = cell or _default_cell(points[log.typical], geographic)
        points = _cell_centres(points, size, geographic)
        note = f"cells of {size:g}{' m' if geographic else ''}" + ("" if cell else " (set with --cell)")
    node, pos = _distinct(points)
    names = place_names(pos.round(5), geographic, digits=8)
    graph = Graph(NO_EDGES, pos=pos, node_id=names, geographic=geographic)
    return replace(log, rows=log.rows.assign(node=node), notes=(*log.notes, note)), graph


def snap_to_graph(log: Observations, graph: Graph) -> Observations:
    """Give each row its nearest `node`. Rows farther from it than its edges reach are dropped and counted."""
    if graph.pos is None or not np.isfinite(graph.pos).all():
        raise ValueError("the readings have positions, but the graph has no coordinates; give it --nodes")
    if graph.geographic != log.geographic:
        kinds = ("x and y", "longitude and latitude")
        raise ValueError(
            f"the readings have {kinds[log.geographic]}, but the graph has {kinds[graph.geographic]}; "
            "give both the same kind of coordinates"
        )
    space = in_metres(graph.pos[:, :2], graph.geographic)
    distance, node = scipy.spatial.KDTree(space).query(in_metres(log.points, log.geographic))
    source, target = graph.edge_index.cpu().numpy()
    lengths = np.linalg.norm(space[source] - space[target], axis=1)
    reach = np.full(len(space), 2 * np.median(lengths) if len(lengths) else np.inf)
    np.maximum.at(reach, source, lengths)
    log = replace(log, rows=log.rows.assign(node=node))
    return log.without(distance > reach[node], "far from every node")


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
    return next(size for size in sizes if len(_distinct(_cell_centres(points, size, geographic))[1]) <= most)


def _cell_centres(points: np.ndarray, cell: float, geographic: bool) -> np.ndarray:
    if not geographic:
        return (np.floor(points / cell) + 0.5) * cell
    # A whole degree, so that logs of one area get the same grid.
    latitude = min(abs(np.median(points[:, 1]).round()), 89)
    size = np.degrees(cell / EARTH_RADIUS) / np.array([np.cos(np.radians(latitude)), 1])
    wrapped, beyond = points.copy(order="F"), np.abs(points[:, 0]) >= 180
    wrapped[beyond, 0] = (points[beyond, 0] + 180) % 360 - 180
    return ((np.floor(wrapped / size) + 0.5) * size).clip([-180, -90], [180, 90]).round(7)
