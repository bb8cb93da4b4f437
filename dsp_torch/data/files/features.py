"""The points and lines of GPX, GeoJSON, KML, GeoPackage and Shapefile, with their attributes."""

import json
import re
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from dsp_torch.data.files.kinds import SIDECARS

# What GPX records about the receiver and the display, none of which is a reading.
_GPX_NOTES = {"sat", "vdop", "pdop", "magvar", "geoidheight", "ageofdgpsdata", "dgpsid", "sym", "src", "text"}
# Views and virtual tables, which have no page of their own, may draw on other files.
_STORED_LAYERS = (
    "SELECT name FROM sqlite_master WHERE rootpage > 0 AND type = 'table' "
    "AND lower(name) IN (SELECT lower(table_name) FROM gpkg_geometry_columns)"
)
_BETWEEN_DOCUMENTS = re.compile(r"[\s\x1e]*")


class Layer(NamedTuple):
    """Pairs of attributes and a GeoJSON geometry, or `None` for one that is absent, in the system `crs`."""

    name: str
    features: list[tuple[dict[str, Any], Any]]
    crs: str | None = "EPSG:4326"


def layers(path: Path, kind: str) -> Iterator[Layer]:
    if kind in ("gpkg", "shp"):
        return _gdal(path, kind)
    if kind == "geojson":
        return _geojson(path)
    # ElementTree fetches no external entity, and its parser limits the expansion of internal ones.
    root = ElementTree.fromstring(path.read_bytes().lstrip())
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return _gpx(root) if kind == "gpx" else _kml(root)


def _geojson(path: Path) -> Iterator[Layer]:
    """One document, or one for each line."""
    raw, items, crs, end = path.read_bytes(), [], "EPSG:4326", 0
    text, decoder = raw.decode(json.detect_encoding(raw)), json.JSONDecoder()
    while (end := _BETWEEN_DOCUMENTS.match(text, end).end()) < len(text):  # type: ignore[union-attr]
        document, end = decoder.raw_decode(text, end)
        for one in document if isinstance(document, list) else [document]:
            items += one.get("features", [one])
            if declared := (one.get("crs") or {}).get("properties"):
                crs = declared.get("name") or declared.get("code")
    features = [
        (_flat(item.get("properties") or {}) | {"<id>": item.get("id")}, item.get("geometry", item))
        for item in items
    ]
    yield Layer(path.stem, features, crs)


def _flat(properties: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in properties.items():
        if isinstance(value, dict):
            flat |= _flat(value, f"{prefix}{name}.")
        else:
            flat[prefix + name] = str(value) if isinstance(value, list) else value
    return flat


def _gpx(root: ElementTree.Element) -> Iterator[Layer]:
    def point(element: ElementTree.Element, **more: Any) -> tuple[dict[str, Any], Any]:
        leaves = (leaf for leaf in element.iter() if leaf.tag not in _GPX_NOTES and (leaf.text or "").strip())
        place = [element.get(axis) or "nan" for axis in ("lon", "lat")]
        return {leaf.get("name", leaf.tag): leaf.text for leaf in leaves} | more, _shape("Point", place)

    for name, whole, part, each in (("tracks", "trk", "trkseg", "trkpt"), ("routes", "rte", "rte", "rtept")):
        features, found = [], root.findall(whole)
        for number, track in enumerate(found, 1):
            vehicle = {"track_id": track.findtext("name") or str(number)} if found[1:] else {}
            for segment in track.iter(part):
                points = [point(element, **vehicle) for element in segment.iter(each)]
                features += [*points, ({}, _shape("Track", [shape["coordinates"] for _, shape in points]))]
        yield Layer(name, features)
    yield Layer("waypoints", [point(element) for element in root.iter("wpt")])


def _kml(root: ElementTree.Element) -> Iterator[Layer]:
    features = []
    for mark in root.iter("Placemark"):
        about = {"name": mark.findtext("name"), "time": mark.findtext("TimeStamp/when")}
        about |= {data.get("name", ""): data.findtext("value") for data in mark.iter("Data")}
        about |= {data.get("name", ""): data.text for data in mark.iter("SimpleData")}
        for kind in ("Point", "LineString", "Polygon"):
            for shape in mark.iter(kind):
                text = re.sub(r"\s*,\s*", ",", shape.findtext("coordinates", ""))
                places = [place.split(",") for place in text.split()]
                features.append((about, _shape(kind, places[0] if kind == "Point" and places else places)))
        for track in mark.iter("Track"):
            arrays = {data.get("name", ""): list(data) for data in track.iter("SimpleArrayData")}
            arrays["time"] = track.findall("when")
            for i, place in enumerate(track.findall("coord")):
                values = {name: array[i].text for name, array in arrays.items()}
                features.append((about | values, _shape("Point", (place.text or "").split())))
    yield Layer("placemarks", features)


def _shape(kind: str, coordinates: list[Any]) -> dict[str, Any]:
    return {"type": kind, "coordinates": coordinates}


def _gdal(path: Path, kind: str) -> Iterator[Layer]:
    """GDAL would follow URLs and references to files. It gets a copy whose first bytes fix the driver."""
    import pyogrio.raw
    import shapely

    with tempfile.TemporaryDirectory(prefix="dsp-torch-") as folder:
        copy = shutil.copyfile(path, Path(folder, f"layer.{kind}"))
        for part in path.parent.iterdir() if kind == "shp" else ():
            if part.stem == path.stem and part.suffix.lower() in SIDECARS:
                shutil.copyfile(part, copy.with_suffix(part.suffix.lower()))
        if kind == "shp" and not all(copy.with_suffix(suffix).exists() for suffix in SIDECARS[:2]):
            raise ValueError("its .shx and .dbf files must be beside it")
        names = [copy.stem]
        if kind == "gpkg":
            with closing(sqlite3.connect(copy)) as database:
                names = [name for (name,) in database.execute(_STORED_LAYERS)]
        for name in names:
            about, _, geometry, columns = pyogrio.raw.read(copy, layer=name, datetime_as_string=True)
            shapes = [shape and shape.__geo_interface__ for shape in shapely.from_wkb(geometry)]
            fields = dict(zip(about["fields"], columns, strict=True))
            rows = ({field: column[i] for field, column in fields.items()} for i in range(len(shapes)))
            undefined = "undefined" in str(about["crs"])[:40].lower()
            yield Layer(name, list(zip(rows, shapes, strict=True)), None if undefined else about["crs"])
