"""Edges between points that lie near each other."""

import numpy as np
import scipy

EARTH_RADIUS = 6_371_000.0
_LEAST_WEIGHT = 1e-12  # An outlier's weights would underflow to 0, which means no edge.


def nearest_neighbour_edges(
    points: np.ndarray, neighbours: int, geographic: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Edges `[2, E]` from each point to its nearest neighbours, and their Gaussian weights."""
    if points.ndim != 2 or not len(points) or (geographic and points.shape[1] != 2):
        raise ValueError(f"points must have shape [nodes, 2], got {list(points.shape)}")
    finite = np.isfinite(points).all(axis=1)
    if not finite.all():
        raise ValueError(f"point {finite.argmin()} has the coordinates {points[finite.argmin()].tolist()}")
    space = on_unit_sphere(points) if geographic else points
    count = len(points)
    distance, found = scipy.spatial.KDTree(space).query(
        space, k=list(range(1, min(neighbours + 1, count) + 1)), workers=-1
    )

    # Among coincident points a point need not be its own first hit, nor a hit at all.
    others = found != np.arange(count)[:, None]
    others[others.all(axis=1), -1] = False
    distance = distance[others]
    if geographic:
        distance = 2 * np.arcsin(np.minimum(distance / 2, 1))
    return np.stack([others.nonzero()[0], found[others]]), gaussian_weights(distance)


def distances_between(points: np.ndarray, ends: np.ndarray, geographic: bool) -> np.ndarray:
    """Between the points at `ends` `[2, ...]`: along great circles in metres, if `geographic`."""
    space = on_unit_sphere(points) if geographic else points
    chords = np.linalg.norm(space[ends[0]] - space[ends[1]], axis=-1)
    return 2 * EARTH_RADIUS * np.arcsin(np.minimum(chords / 2, 1)) if geographic else chords


def gaussian_weights(distance: np.ndarray) -> np.ndarray:
    """Affinities exp(−(distance / mean distance)²)."""
    width = distance.mean() if distance.any() else 1.0
    return np.maximum(np.exp(-((distance / width) ** 2)), _LEAST_WEIGHT)


def on_unit_sphere(points: np.ndarray) -> np.ndarray:
    """Cartesian coordinates of (longitude, latitude) pairs in degrees."""
    worst = points[np.abs(points[:, 1]).argmax(), 1]
    if abs(worst) > 90:
        raise ValueError(f"latitude {worst} is outside -90 to 90; points are (longitude, latitude)")
    longitude, latitude = np.radians(points).T
    ring = np.cos(latitude)
    return np.stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)], axis=1)
