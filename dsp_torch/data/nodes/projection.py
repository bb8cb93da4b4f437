"""From projected x and y to longitude and latitude."""

import re
import warnings
from dataclasses import replace

import numpy as np

from dsp_torch.data.field import Field
from dsp_torch.data.grids.gridded_field import GriddedField
from dsp_torch.data.pipeline.observations import POSITION, Observations
from dsp_torch.graph import Graph

Crs = str | int | None

_DEGREES = re.compile(r"(?i)((.*epsg\W+(0/)?)?(4326|4979)|.*crs:?84|wgs ?84)")
_NAMES_A_FILE = re.compile(r"(?i)init\s*=(?!epsg:)|(grids|file|model)\s*=(?!@null\s)|_grids|file\b")
_MOST_JUDGED = 10_000
_MARGIN = 10  # Degrees. Systems are often used somewhat beyond the area that they are meant for.


def is_degrees(crs: Crs) -> bool:
    return _DEGREES.fullmatch(str(crs).strip()) is not None


def to_degrees(points: np.ndarray, crs: Crs) -> np.ndarray:
    """Rows of easting and northing, whatever the system's own order of axes, as longitude and latitude."""
    if str(crs).startswith("{") and '"type"' not in str(crs):  # Old OSMnx wrote a dict of PROJ's options.
        options = re.findall(r"""(\w+)['"]:\s*u?['"]?([^'",}]+)""", str(crs))
        crs = " ".join(f"+{name}={value}".removesuffix("=True") for name, value in options)
    if is_degrees(crs):
        return points
    named = repr(str(crs)[:60])
    if _NAMES_A_FILE.search(f"{crs} "):
        raise ValueError(f"the coordinate system {named} refers to another file; use its EPSG code")
    try:
        import pyproj
    except ImportError:
        raise ValueError(f'converting from {named} needs an extra: pip install "dsp-torch[geo]"') from None
    online = pyproj.network.is_network_enabled()
    pyproj.network.set_network_enabled(False)
    try:
        with warnings.catch_warnings(action="ignore", category=FutureWarning):  # OSMnx wrote "+init=".
            system = pyproj.CRS(crs)
        found = np.column_stack(
            pyproj.Transformer.from_crs(system, 4326, always_xy=True).transform(*points.T)
        )
    except pyproj.exceptions.ProjError:
        raise ValueError(f"{named} is no coordinate system on Earth; give a code like EPSG:32633") from None
    finally:
        pyproj.network.set_network_enabled(online)
    if system.is_projected:
        found[~points.any(axis=1)] = 0  # A receiver without a fix writes 0, 0 in any system.
    found[~np.isfinite(found).all(axis=1)] = np.nan
    if np.isfinite(points).any():
        west, south, east, north = system.area_of_use.bounds if system.area_of_use else (-180, -90, 180, 90)
        inside = (found[:, 0] - west + _MARGIN) % 360 <= (east - west) % 360.001 + 2 * _MARGIN
        if not (inside & (found[:, 1] >= south - _MARGIN) & (found[:, 1] <= north + _MARGIN)).any():
            raise ValueError(
                f"no position is in the area of {named}; check the code, and which of x, y is east"
            )
    return found


def in_one_system(
    readings: Observations, crs: Crs, graph: Graph | None, declared: Crs = None
) -> tuple[Observations, Graph | None]:
    """Readings in `crs` as degrees. The graph, in its `declared` system, follows only readings in degrees."""
    if crs is not None and not readings.geographic and POSITION[0] in readings.rows:
        rows = readings.rows.assign(**dict(zip(POSITION, to_degrees(readings.points, crs).T, strict=True)))
        readings = replace(readings, rows=rows, geographic=True)
    if graph is not None and graph.pos is not None:
        graph = graph_in_degrees(graph, declared or crs) if readings.geographic else graph
        _check_same_place(readings, graph)
    return readings, graph


def field_in_degrees(field: Field, crs: Crs) -> Field:
    scale = 1
    if isinstance(field, GriddedField) and not field.grid.geographic:
        units = [str(axis.attrs.get("units")) for axis in field.frame.coords.values()]
        if sum(name.startswith(("km", "kilomet")) for name in units) > 1 and "=km" not in str(crs):
            scale = 1000
        pos = to_degrees(scale * field.grid.pos.reshape(-1, 2), crs).reshape(field.grid.pos.shape)
        field = replace(field, grid=replace(field.grid, pos=pos, geographic=True))
    return replace(field, graph=graph_in_degrees(field.graph, crs, scale))


def graph_in_degrees(graph: Graph, crs: Crs, scale: float = 1.0) -> Graph:
    """The same nodes and edges. `scale` takes their coordinates to the units of `crs`."""
    if crs is None or graph.geographic or graph.pos is None:
        return graph
    pos = to_degrees(scale * np.asarray(graph.pos[:, :2], float), crs)
    placed = Graph(**graph.travel_arguments(), pos=pos, node_id=graph.node_id, geographic=True)
    return placed.with_covariates(graph.covariates)


def _check_same_place(log: Observations, graph: Graph) -> None:
    """Refuse a log that would lie on the graph if one were converted, or if its axes were swapped."""
    assert graph.pos is not None
    if graph.geographic != log.geographic:
        kinds = ("x and y", "longitude and latitude")
        raise ValueError(
            f"the readings have {kinds[log.geographic]}, but the graph has {kinds[graph.geographic]}; "
            "give both the same kind of coordinates, or name the system of x and y, as in --crs EPSG:32633"
        )
    points = log.rows[POSITION].iloc[:: len(log.rows) // _MOST_JUDGED + 1].to_numpy(float)
    low, high = graph.pos[:, :2].min(axis=0), graph.pos[:, :2].max(axis=0)
    reach = 1.5 * (high - low).max()
    near, swapped = ((np.abs(p - (low + high) / 2) <= reach).all(axis=1) for p in (points, points[:, ::-1]))
    if not near.any() and swapped.sum() > len(points) / 2:
        east, north = ("longitude", "latitude") if log.geographic else ("x", "y")
        raise ValueError(
            f"the readings are far from every node, but would not be with {east} and {north} swapped; "
            f"give --columns {east}=NAME {north}=NAME, or swap them in the graph"
        )
