"""Whole routes, each from the node where its sensor stands, and the files that hold them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dsp_torch.graph import Graph
from dsp_torch.nn import State
from dsp_torch.report.exports import write_geojson, write_gpx


def with_origins(origins: Any, routes: np.ndarray) -> np.ndarray:
    """Routes `[..., K, L]` with the nodes `[..., K]` that they leave from put in front."""
    return np.concatenate([np.asarray(origins)[..., None], routes], -1)


def pending(state: State) -> np.ndarray:
    """The routes to `state.positions`, each with its origin, `[K, L]`."""
    if state.origins is None or state.routes is None:
        return state.waypoints.cpu().numpy()
    return with_origins(state.origins.cpu(), state.routes.cpu().numpy())


def stacked(routes: list[np.ndarray]) -> np.ndarray:
    """Each step's routes `[K, L]`, as `[T, K, L]` with the longest L."""
    longest = max(each.shape[1] for each in routes)
    return np.stack([np.pad(r, ((0, 0), (0, longest - r.shape[1])), constant_values=-1) for r in routes])


def write_tracks(
    stem: Path,
    graph: Graph,
    routes: np.ndarray,
    time: np.ndarray | None = None,
    vehicles: Mapping[int, str] | None = None,
) -> list[Path]:
    """Write GeoJSON and GPX, if the graph has longitudes and latitudes, and return the files."""
    if not graph.geographic:
        return []
    paths = [stem.with_suffix(".geojson"), stem.with_suffix(".gpx")]
    write_geojson(paths[0], graph, routes, time, vehicles)
    write_gpx(paths[1], graph, routes, time, vehicles)
    return paths
