"""The points or the lines of one layer of a vector file, as arrays."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dsp_torch._wording import counted, listed
from dsp_torch.data.checks.limits import (
    MAX_GRAPHML_BYTES,
    check_file,
    check_memory,
)
from dsp_torch.data.files.engines import engine
from dsp_torch.data.files.features import layers
from dsp_torch.data.files.kinds import kind_of
from dsp_torch.data.nodes.projection import is_degrees, to_degrees

_PARSED_SIZE = 10  # As Python objects, in multiples of the file's.
_FORMATS = {"geojson": "GeoJSON", "gpx": "GPX", "kml": "KML", "gpkg": "GeoPackage", "shp": "a Shapefile"}
# The lines of a GPX file are drawn through its points.
_SHAPES = {"points": ("Point", "Absent"), "lines": ("LineString", "Track")}


def read_shapes(
    path: Path, wanted: str, select: dict[str, Any] | None = None, as_nodes: bool = False
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray, bool]:
    """The attributes of the `points` or `lines`; each vertex's row in them, and place; whether in degrees."""
    check_file(path, MAX_GRAPHML_BYTES)
    check_memory(_PARSED_SIZE * path.stat().st_size, "its features", "split the file")
    kind = kind_of(path)
    with engine(_FORMATS[kind], "geo"):
        found = {
            name: ([(about, *part) for about, shape in features for part in _parts(shape)], crs)
            for name, features, crs in layers(path, kind)
        }
    names = [name for name, (parts, _) in found.items() if any(part[1] in _SHAPES[wanted] for part in parts)]
    if not names:
        others = sorted({part[1] for parts, _ in found.values() for part in parts})
        raise ValueError(
            f"it has no {wanted}{f', only {listed(others)}' if others else ''}; "
            "readings and --nodes are points, and --edges are lines"
        )
    name = "waypoints" if as_nodes and "waypoints" in names else names[0]
    if select and str(select.get("layer")) in found:
        name = str(select.pop("layer"))
    elif names[1:]:
        mend = (
            "choose with --select layer=NAME"
            if wanted == "points" and not as_nodes
            else "for another, save it alone"
        )
        warnings.warn(f"{path.name}: read the layer {name!r} of {listed(names)}; {mend}", stacklevel=2)
    parts, crs = found[name]
    kept = [(about, places) for about, shape, places in parts if shape in _SHAPES[wanted]]
    if not kept:
        raise ValueError(f"the layer {name!r} has no {wanted}; choose one of {listed(names)}")
    if kind != "gpx" and (spare := len(parts) - len(kept)):
        warnings.warn(
            f"{path.name}: read the {wanted}, and left out {counted(spare, 'other shape')}", stacklevel=2
        )
    points = np.concatenate([places for _, places in kept])
    if kind == "geojson" and is_degrees(crs) and (np.abs(points) > 360).any(axis=1).mean() > 0.5:
        crs = None  # Projected, against the standard.
    frame = pd.DataFrame([about for about, _ in kept], range(len(kept)))
    frame = frame.drop(columns=[c for c in ("<id>", "name", "time") if c in frame and frame[c].isna().all()])
    row = np.repeat(np.arange(len(kept)), [len(places) for _, places in kept])
    return frame, row, to_degrees(points, crs) if crs else points, bool(crs)


def _parts(shape: Any) -> Iterator[tuple[str, np.ndarray]]:
    """The type and the vertices of each part of a GeoJSON geometry."""
    kind, places = (shape["type"], shape.get("coordinates")) if shape else ("Point", None)
    if kind == "GeometryCollection":
        yield from (part for one in shape["geometries"] for part in _parts(one))
    elif kind in ("MultiPoint", "MultiLineString"):
        yield from (part for one in places or () for part in _parts({"type": kind[5:], "coordinates": one}))
    elif kind == "Point":
        yield (
            ("Point", np.array([places[:2]], float).reshape(1, 2))
            if places
            else ("Absent", np.full((1, 2), np.nan))
        )
    elif kind not in _SHAPES["lines"]:
        yield kind, np.empty((0, 2))
    elif places and places[1:]:
        yield kind, np.array([place[:2] for place in places], float).reshape(len(places), 2)
