"""Telling a file's format, by its first bytes and else by its suffix."""

import re
from pathlib import Path

from dsp_torch._wording import naming

VECTOR = ("geojson", "gpx", "kml", "gpkg", "shp")
SIDECARS = (".shx", ".dbf", ".prj", ".cpg")

_HEAD_BYTES = 2**16
_XML = rb"\s*(?:<\?[^>]*>\s*|<!--(?>.*?-->)\s*|<!DOCTYPE[^>]*>\s*)*+<(\w+:)?"
_STARTS = {
    "netcdf": rb"CDF[\x01\x02\x05]|\x89HDF",
    "parquet": rb"PAR1",
    "excel": rb"\xd0\xcf\x11\xe0",
    "gpkg": rb"SQLite format 3\0.{52}GP(KG|1\d)",
    "shp": rb"\0\0\x27\x0a\0{4}",
    "GRIB": rb"(.{0,80}\r\r\n)?GRIB...[\x01\x02]",
    "GeoTIFF": rb"II[*+]\0|MM\0[*+]",
    "HDF4": rb"\x0e\x03\x13\x01",
    "MATLAB": rb"MATLAB \d\.\d MAT",
    "Arrow": rb"ARROW1\0",
    "SQLite": rb"SQLite format 3\0",
    "FlatGeobuf": rb"fgb\x03",
    "Garmin FIT": rb"[\x0c\x0e].{7}\.FIT",
    "OpenStreetMap PBF": rb"\0\0\0.\n\tOSMHeader",
}
_TEXT_STARTS = {
    "gpx": _XML + rb"gpx[\s>]",
    "kml": _XML + rb"kml[\s>]",
    "graphml": _XML + rb"graphml[\s>]",
    "geojson": rb'[\s\x1e]*[\[{].*?("type"\s*:\s*"Feature(Collection)?"|"coordinates"\s*:\s*\[)',
    "OpenStreetMap XML": _XML + rb"osm[\s>]",
    "HTML": _XML + rb"(html|HTML)[\s>]",
    "XML": rb"\s*<(\?xml\s|OGRVRT|VRTDataset)",
    "JSON": rb'[\s\[]*\{\s*"[^"]*"\s*:',
    "EPANET": rb"(\s*;[^\n]*\n)*+\s*\[(TITLE|JUNCTIONS)\]",
}
_SUFFIXES = {
    "netcdf": (".nc", ".nc3", ".nc4", ".cdf", ".netcdf"),
    "npz": (".npz", ".npy"),
    "parquet": (".parquet", ".pq"),
    "excel": (".xlsx", ".xlsm"),
    "geojson": (".geojson",),
    "gpx": (".gpx",),
    "graphml": (".graphml",),
}
_WAYS_IN = {
    "GRIB": 'xarray.open_dataset(path, engine="cfgrib")',
    "Zarr": "xarray.open_zarr(path)",
    "GeoTIFF": 'rioxarray.open_rasterio(path, masked=True).rename(band="time"), with its .rio.crs as crs,',
    "HDF4": 'xarray.open_dataset(path, engine="netcdf4")',
    "MATLAB": "an array from scipy.io.loadmat(path), with a graph,",
    "Arrow": "pandas.read_feather(path)",
    "SQLite": "a table from pandas.read_sql",
    "FlatGeobuf": "a table of the points and values from geopandas.read_file(path)",
    "Garmin FIT": "a table of the records from fitdecode",
    "OpenStreetMap PBF": "your readings and a NetworkX graph of the streets, as from pyrosm,",
    "OpenStreetMap XML": "your readings and the NetworkX graph osmnx.graph_from_xml(path)",
    "EPANET": "your readings and the NetworkX graph wntr.network.WaterNetworkModel(path).to_graph()",
    "HTML": "a table from pandas.read_html(path), unless the download failed,",
    "XML": "pandas.read_xml(path)",
    "JSON": "a table from pandas.read_json(path) or pandas.json_normalize",
}


def kind_of(path: Path) -> str:
    """`netcdf`, `npz`, `parquet`, `excel`, `graphml`, one of `VECTOR`, or `text`. Others are refused."""
    if not path.is_file():
        return "text"  # Its reader says what is wrong.
    start = head(path)
    text = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")  # Enough to see through UTF-16.
    kinds = [kind for kind, mark in _STARTS.items() if re.match(mark, start, re.S)]
    kinds += [kind for kind, mark in _TEXT_STARTS.items() if re.match(mark, text, re.S)]
    named = [kind for kind in _SUFFIXES if path.suffix.lower() in _SUFFIXES[kind]]
    kind = next(iter(kinds + named), "text")
    if kind in ("XML", "JSON") and named:
        return named[0]
    if kind in _WAYS_IN:
        raise not_read(kind)
    return kind


def not_read(kind: str) -> ValueError:
    return ValueError(
        f"this is {kind}, which is not read; in Python, give {_WAYS_IN[kind]} to dsp.data.as_field"
    )


def head(path: Path) -> bytes:
    with naming(None), path.open("rb") as file:
        return file.read(_HEAD_BYTES)
