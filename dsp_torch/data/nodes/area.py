"""The area that a log's cells fill: a box, or polygons with holes."""

import json
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dsp_torch._wording import naming
from dsp_torch.data.checks.limits import MAX_GRAPHML_BYTES, check_file

_FORMS = "area must be S N W E, three or more corners of (longitude, latitude), or polygons in GeoJSON"
_EDGE = 1e-9  # A point on the outline is inside.


class Patch(NamedTuple):
    """One piece of an area: its bounds, and unless it is a box, its outline followed by its holes."""

    low: np.ndarray
    high: np.ndarray
    rings: tuple[np.ndarray, ...] = ()


def parse_area(area: Any, geographic: bool) -> list[Patch]:
    """From four edges, corners, a GeoJSON file or mapping, or an object with `__geo_interface__`."""
    if isinstance(area, list | tuple) and len(area) == 1 and isinstance(area[0], str | PathLike):
        area = area[0]  # The flag gives a list.
    if isinstance(area, str | PathLike):
        with naming(f"--area {area}"):
            check_file(path := Path(area).expanduser(), MAX_GRAPHML_BYTES)
            try:
                shapes = dict(json.loads(path.read_bytes()))
            except (ValueError, TypeError, RecursionError):
                raise ValueError("not GeoJSON; save the polygons in that format") from None
            return parse_area(shapes, geographic)
    area = getattr(area, "__geo_interface__", area)
    try:
        if isinstance(area, Mapping):
            patches = [_polygon(rings) for rings in _polygons(area) if len(rings)]
        else:
            numbers = np.asarray(area, float)
            patches = [_box(numbers, geographic) if numbers.ndim == 1 else _polygon([numbers])]
    except (ValueError, TypeError, LookupError, AttributeError):
        raise ValueError(_FORMS) from None
    if not patches:
        raise ValueError(f"there is no polygon; {_FORMS}")
    for low, high, _ in patches:
        if not (np.isfinite([low, high]).all() and (low < high).all()):
            raise ValueError(f"the area is empty; {_FORMS}, with S below N")
        if geographic and (np.abs([low, high]) > (720, 90)).any():
            raise ValueError(f"the log is in degrees, but the area is not; {_FORMS}")
    return patches


def covers(area: list[Patch], points: np.ndarray, geographic: bool) -> np.ndarray:
    """Which points lie in the area. Longitudes may follow either convention."""
    covered = np.zeros(len(points), bool)
    for low, high, rings in area:
        offset = points - low + _EDGE
        if geographic:
            offset[:, 0] %= 360
        kept = np.flatnonzero(((offset >= 0) & (offset <= high - low + 2 * _EDGE)).all(axis=1))
        for is_hole, ring in enumerate(rings):
            within = _within(ring - low, offset[kept] - _EDGE, -_EDGE if is_hole else _EDGE)
            kept = kept[~within if is_hole else within]
        covered[kept] = True
    return covered


def _within(ring: np.ndarray, points: np.ndarray, margin: float) -> np.ndarray:
    from matplotlib.path import Path as Outline  # It is slow to load.

    (x, y), (next_x, next_y) = ring.T, np.roll(ring, -1, axis=0).T
    turn = np.sign(x @ next_y - y @ next_x)  # The radius widens only a ring that runs anticlockwise.
    return Outline(np.r_[ring, ring[:1]], closed=True).contains_points(points, radius=turn * margin)


def _box(edges: np.ndarray, geographic: bool) -> Patch:
    south, north, west, east = edges
    return Patch(np.array([west, south]), np.array([east + 360 * (geographic and east < west), north]))


def _polygon(rings: Any) -> Patch:
    rings = tuple(np.asarray(ring, float)[:, [0, 1]] for ring in rings)
    if min(map(len, rings)) < 3:
        raise ValueError(_FORMS)
    return Patch(rings[0].min(axis=0), rings[0].max(axis=0), rings)


def _polygons(shape: Mapping[str, Any]) -> Iterator[Any]:
    if shape.get("type") == "Polygon":
        yield shape["coordinates"]
    elif shape.get("type") == "MultiPolygon":
        yield from shape["coordinates"]
    for part in filter(
        None, [shape.get("geometry"), *shape.get("features", ()), *shape.get("geometries", ())]
    ):
        yield from _polygons(part)
