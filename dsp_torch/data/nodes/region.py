"""Boxes of latitude and longitude, in either convention and across the date line."""

from collections.abc import Sequence

import numpy as np

EDGE_DEGREES = 1e-4  # Coordinates stored in float32 miss a region's edge by their rounding.


def check_region(region: Sequence[float]) -> None:
    if len(region) != 4 or not np.isfinite(region).all() or not -90 <= region[0] <= region[1] <= 90:
        raise ValueError(f"region must be [south, north, west, east] in degrees, got {list(region)}")


def inside(pos: np.ndarray, region: Sequence[float] | None) -> np.ndarray:
    return within_longitudes(pos[..., 0], region) & within_latitudes(pos[..., 1], region)


def within_latitudes(north: np.ndarray, region: Sequence[float] | None) -> np.ndarray:
    if region is None:
        return np.isfinite(north)
    return (region[0] - EDGE_DEGREES <= north) & (north <= region[1] + EDGE_DEGREES)


def within_longitudes(east: np.ndarray, region: Sequence[float] | None) -> np.ndarray:
    if region is None:
        return np.isfinite(east)
    left, right = region[2] - EDGE_DEGREES, region[3] + EDGE_DEGREES
    return (east - left) % 360 <= (right - left if right > left else (right - left) % 360)
