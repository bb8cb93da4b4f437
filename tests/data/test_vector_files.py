"""Vector files and projected coordinates, against the same data in a table of degrees."""

import json
import sqlite3
import sys
import zipfile

import networkx as nx
import numpy as np
import pandas as pd
import pyogrio.raw
import pyproj
import pytest
import shapely
import xarray as xr

from dsp_torch.data import as_field, read_field
from dsp_torch.data.read import read_graph
from dsp_torch.data.tables.readings import read_readings

UTM = "EPSG:32634"
TO_UTM = pyproj.Transformer.from_crs(4326, UTM, always_xy=True).transform
LOG = pd.DataFrame(
    {
        "time": pd.date_range("2025-03-13 08:00", periods=24, freq="5min").strftime("%Y-%m-%dT%H:%M:%SZ"),
        "lon": 20.0011 + np.arange(24) % 12 * 0.0015,
        "lat": 10.0001,
        "pm25": 5.125 + np.arange(24),
    }
)
ROWS = list(LOG.itertuples())
PROJECTED = LOG[["time", "pm25"]].assign(**dict(zip("xy", TO_UTM(LOG.lon, LOG.lat), strict=True)))
STREETS = [[(20, 10), (20.01, 10), (20.02, 10)], [(20.01, 9.99), (20.01, 10), (20.01, 10.01)]]
STEPS = {"every": "1h", "cell": 300}


def write(path, text, encoding="utf-8"):
    path.write_text(text, encoding)
    return path


def csv(path, frame):
    frame.to_csv(path, index=False)
    return path


def features(shapes, properties):
    pairs = zip(shapes, properties, strict=True)
    return [{"type": "Feature", "geometry": s and s.__geo_interface__, "properties": p} for s, p in pairs]


def geojson(path, shapes, properties=None, **more):
    found = features(shapes, properties or [None] * len(shapes))
    return write(path, json.dumps({"type": "FeatureCollection", "features": found, **more}))


def gdal(path, shapes, table, crs=UTM, **more):
    shapes = shapely.transform(shapes, lambda p: np.column_stack(TO_UTM(*p.T)))
    columns = [table[name].to_numpy() for name in table]
    kind = shapes[0].geom_type
    pyogrio.raw.write(path, shapely.to_wkb(shapes), columns, list(table), geometry_type=kind, crs=crs, **more)
    return path


def gpx(path, waypoints=""):
    points = "".join(
        f'<trkpt lat="{r.lat}" lon="{r.lon}"><ele>{r.Index}</ele><time>{r.time}</time><sat>7</sat>'
        f"<extensions><e:More><e:pm25>{r.pm25}</e:pm25></e:More></extensions></trkpt>"
        for r in ROWS
    )
    root = '<gpx xmlns="http://www.topografix.com/GPX/1/1" xmlns:e="urn:e">'
    return write(path, f'\n<?xml version="1.0"?>{root}{waypoints}<trk><trkseg>{points}</trkseg></trk></gpx>')


def log_file(folder, form):
    points, table = shapely.points(LOG.lon, LOG.lat), LOG[["time", "pm25"]]
    records = table.to_dict("records")
    if form == "gpx":
        return gpx(folder / "log.gpx")
    if form == "kml":
        marks = "".join(
            f"<Placemark><TimeStamp><when>{r.time}</when></TimeStamp><ExtendedData><Data name='pm25'><value>"
            f"{r.pm25}</value></Data></ExtendedData><Point><coordinates>{r.lon}, {r.lat},0</coordinates>"
            "</Point></Placemark>"
            for r in ROWS
        )
        return write(folder / "log.kml", f"<kml><Document>{marks}</Document></kml>")
    if form == "kml track":
        track = "".join(f"<when>{r.time}</when><coord>{r.lon} {r.lat} 0</coord>" for r in ROWS)
        values = "".join(f"<value>{r.pm25}</value>" for r in ROWS)
        track += f"<SimpleArrayData name='pm25'>{values}</SimpleArrayData>"
        return write(folder / "log.kml", f"<kml><Placemark><Track>{track}</Track></Placemark></kml>")
    if form == "lines of json":
        return write(folder / "log.txt", "\n".join(map(json.dumps, features(points, records))), "utf-16")
    if form == "projected geojson":
        crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32634"}}
        return geojson(folder / "log.json", shapely.points(PROJECTED.x, PROJECTED.y), records, crs=crs)
    if form == "geojson":
        return geojson(folder / "log.geojson", points, records)
    path = gdal(folder / f"log.{form}".replace("zip", "shp"), points, table)
    if form == "zip":
        parts, path = list(folder.glob("log.*")), folder / "log.zip"
        with zipfile.ZipFile(path, "w") as archive:
            for part in parts:
                archive.write(part, f"inner/{part.name.upper()}")
    return path


def assert_same(field, expected):
    np.testing.assert_allclose(field.x, expected.x)
    np.testing.assert_allclose(field.graph.pos, expected.graph.pos, atol=1e-7, rtol=0)
    assert field.graph.geographic and (field.time == expected.time).all()


def osmnx_graph(crs):
    graph = nx.path_graph(3)
    graph.graph["crs"] = crs
    for node, (lon, lat) in enumerate(STREETS[0]):
        graph.nodes[node].update(zip("xy", TO_UTM(lon, lat), strict=True))
    return graph


@pytest.mark.parametrize(
    "form", ["gpx", "kml", "kml track", "geojson", "lines of json", "projected geojson", "gpkg", "shp", "zip"]
)
def test_points_give_the_field_of_the_same_table(tmp_path, form):
    assert_same(read_field(log_file(tmp_path, form), **STEPS), as_field(LOG, **STEPS))


def test_only_gdal_and_projections_need_the_extra(tmp_path, monkeypatch):
    paths = {form: log_file(tmp_path, form) for form in ("gpx", "geojson", "gpkg", "projected geojson")}
    for module in ("pyogrio", "pyogrio.raw", "shapely", "pyproj"):
        monkeypatch.setitem(sys.modules, module, None)
    assert_same(read_field(paths["gpx"], **STEPS), read_field(paths["geojson"], **STEPS))
    for form in ("gpkg", "projected geojson"):
        with pytest.raises(ValueError, match=r'pip install "dsp-torch\[geo\]"'):
            read_field(paths[form])


def test_a_layer_is_chosen_as_the_warning_says(tmp_path):
    marks = "".join(
        f'<wpt lat="10" lon="2{i}"><name>{name}</name><time>2025-01-0{day}</time><ele>{i + day}</ele></wpt>'
        for i, name in enumerate("ab")
        for day in (1, 2)
    )
    path = gpx(tmp_path / "a.gpx", marks)
    with pytest.warns(UserWarning, match="'tracks' of 'tracks', 'waypoints'; choose with --select layer="):
        assert_same(read_field(path, **STEPS), as_field(LOG, **STEPS))
    assert read_field(path, select={"layer": "waypoints"}).x.tolist() == [[1, 2], [2, 3]]


def test_points_as_nodes_bring_covariates_and_districts(tmp_path):
    about = [
        {"id": i, "height": 10.5 * n, "district": d}
        for n, (i, d) in enumerate(zip(["007", "b", "c"], "xxy", strict=True))
    ]
    nodes = geojson(tmp_path / "n.geojson", shapely.points(STREETS[0]), about)
    data = write(tmp_path / "d.csv", "time,c,007,b\n1,1,2,3\n2,4,5,6\n")
    field = read_field(data, nodes=nodes, covariates=["height"])
    assert field.graph.pos[:, 0].tolist() == [20.02, 20, 20.01]
    assert field.graph.covariates[:, 0].tolist() == [21, 0, 10.5]
    assert list(field.districts) == ["y", "x", "x"]
    assert read_graph(geojson(tmp_path / "bare.geojson", shapely.points(STREETS[0]))).num_nodes == 3


@pytest.mark.parametrize("form", ["geojson", "gpkg"])
def test_lines_are_joined_where_they_share_a_vertex(tmp_path, form):
    lines, path = shapely.linestrings(STREETS), tmp_path / f"streets.{form}"
    ways = pd.DataFrame({"oneway": ["-1", None]}, dtype=object)
    geojson(path, lines, ways.to_dict("records")) if form == "geojson" else gdal(path, lines, ways)
    graph = read_graph(edges=path, directed=True)
    arcs = graph.arcs.tocoo()
    start, end = graph.pos[arcs.row], graph.pos[arcs.col]
    assert (graph.num_nodes, arcs.nnz) == (5, 6) and (end[:, 0] < start[:, 0] + 1e-6).all()
    np.testing.assert_allclose(arcs.data, pyproj.Geod(ellps="WGS84").inv(*start.T, *end.T)[2], rtol=0.006)
    field = read_field(csv(tmp_path / "log.csv", LOG), edges=path, directed=False, every="1h")
    assert np.allclose(field.graph.pos[field.seen.any(axis=0), 1], 10)


def test_lines_that_are_shorter_than_the_spacing_of_nodes_still_meet(tmp_path):
    arm = 1e-4  # Degrees, or about 11 m.
    lines = shapely.linestrings([[(-arm, 0), (0, 0), (arm, 0)], [(0, -arm), (0, 0), (0, arm)]])
    graph = read_graph(edges=geojson(tmp_path / "crossing.geojson", lines))
    assert nx.is_isomorphic(nx.from_scipy_sparse_array(graph.arcs), nx.star_graph(4))


def test_a_finely_drawn_ring_keeps_its_length_with_fewer_nodes(tmp_path):
    ring = shapely.LineString(shapely.Point(0, 0).buffer(0.005, quad_segs=200).exterior)
    graph = read_graph(edges=geojson(tmp_path / "ring.geojson", [ring]))
    assert 60 < graph.num_nodes < 80 and graph.arcs.nnz == 2 * graph.num_nodes
    assert graph.arcs.sum() / 2 == pytest.approx(2 * np.pi * 0.005 * 111_195, rel=1e-3)


def test_lines_are_cut_at_the_given_nodes(tmp_path):
    edges = geojson(tmp_path / "e.geojson", [shapely.LineString(STREETS[0])])
    graph = read_graph(write(tmp_path / "n.csv", "id,lon,lat\na,20,10\nb,20.02,10\n"), edges)
    assert graph.node_id.tolist() == ["a", "b"] and graph.arcs[0, 1] == pytest.approx(2190, abs=1)
    with pytest.raises(ValueError, match=r"a line ends at 10N 20\.02E, where there is no node"):
        read_graph(write(tmp_path / "n.csv", "id,lon,lat\na,20,10\nb,20.01,10\n"), edges)
    with pytest.raises(ValueError, match="no points, only 'LineString'"):
        read_field(edges)


def test_a_fleet_takes_vector_files_and_projected_readings(tmp_path):
    graph = read_graph(edges=geojson(tmp_path / "e.geojson", shapely.linestrings(STREETS)))
    expected = read_readings(csv(tmp_path / "a.csv", LOG), graph).rows[["node", "value", "time"]]
    projected = csv(tmp_path / "b.csv", PROJECTED)
    for found in (read_readings(gpx(tmp_path / "a.gpx"), graph), read_readings(projected, graph, crs=UTM)):
        assert found.rows[list(expected)].to_numpy().tolist() == expected.to_numpy().tolist()


def test_crs_converts_logs_long_tables_and_nodes(tmp_path):
    assert_same(read_field(csv(tmp_path / "a.csv", PROJECTED), crs=32634, **STEPS), as_field(LOG, **STEPS))
    names = [f"s{i % 12}" for i in range(24)]
    expected = as_field(LOG.assign(node=names), every="1h")
    assert_same(as_field(PROJECTED.assign(node=names), crs=UTM, every="1h"), expected)
    nodes = csv(tmp_path / "n.csv", PROJECTED[["x", "y"]].assign(id=names)[:12])
    data = csv(tmp_path / "d.csv", LOG[["time", "pm25"]].assign(node=names))
    assert_same(read_field(data, nodes=nodes, crs=UTM, every="1h"), expected)


@pytest.mark.parametrize(("units", "metres"), [("m", 1), ("km", 1000)])
def test_crs_converts_a_grid_before_the_region_is_cut(units, metres):
    axes = {"y": [0.0, 1e3, 5e4], "x": [5e5, 5.01e5]}
    coords = {name: (name, np.array(at) / metres, {"units": units}) for name, at in axes.items()}
    grid = xr.DataArray(np.arange(12.0).reshape(2, 3, 2), dims=("time", "y", "x"), coords=coords)
    field = as_field(grid, crs=UTM, region=(-0.1, 0.1, 20, 22))
    assert field.graph.num_nodes == 4
    np.testing.assert_allclose(field.graph.pos[0], [21, 0], atol=1e-9)  # The zone's origin, by definition.


@pytest.mark.parametrize(
    "crs",
    [
        UTM,
        "+init=epsg:32634",
        str({"proj": "utm", "zone": 34, "datum": "WGS84", "no_defs": True}),
        pyproj.CRS(UTM).to_wkt(),
    ],
    ids=["code", "init", "dict", "wkt"],
)
def test_a_projected_graph_follows_the_readings(tmp_path, crs):
    nx.write_graphml(osmnx_graph(crs), path := tmp_path / "g.graphml")
    field = read_field(csv(tmp_path / "a.csv", LOG), edges=path, every="1h")
    np.testing.assert_allclose(field.graph.pos, STREETS[0])
    assert_same(as_field(LOG, osmnx_graph(crs), every="1h"), field)
    plain = read_field(csv(tmp_path / "b.csv", PROJECTED), edges=path, every="1h")
    assert not plain.graph.geographic
    np.testing.assert_allclose(plain.x, field.x)
    np.testing.assert_allclose(read_graph(edges=path, crs=UTM).pos, STREETS[0])


def test_the_advice_on_mismatched_coordinates_works(tmp_path):
    options = {"edges": geojson(tmp_path / "e.geojson", shapely.linestrings(STREETS)), "every": "1h"}
    expected = read_field(csv(tmp_path / "a.csv", LOG), **options)
    swapped = csv(tmp_path / "b.csv", LOG.rename(columns={"lon": "lat", "lat": "lon"}))
    with pytest.raises(ValueError, match="swapped; give --columns longitude=NAME latitude=NAME"):
        read_field(swapped, **options)
    assert_same(read_field(swapped, columns={"longitude": "lat", "latitude": "lon"}, **options), expected)
    with pytest.raises(ValueError, match="--crs"):
        read_field(csv(tmp_path / "c.csv", PROJECTED), **options)
    assert_same(read_field(tmp_path / "c.csv", crs=UTM, **options), expected)


@pytest.mark.parametrize(
    ("crs", "cause"),
    [
        ("EPSG:1", "is no coordinate system"),
        ("EPSG:2056", "no position is in the area"),
        ("+proj=utm +zone=34 +nadgrids=shift.gsb", "refers to another file"),
    ],
)
def test_a_wrong_system_is_refused(crs, cause):
    with pytest.raises(ValueError, match=cause):
        as_field(PROJECTED.assign(y=PROJECTED.y - 3e6), crs=crs)


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson", "gpx", "kml", "vrt"])
def test_a_file_that_names_another_is_not_followed(tmp_path, suffix):
    source = f"<SrcDataSource>{log_file(tmp_path, 'geojson')}</SrcDataSource>"
    text = f'<OGRVRTDataSource><OGRVRTLayer name="log">{source}</OGRVRTLayer></OGRVRTDataSource>'
    with pytest.raises(ValueError, match=r"XML, which is not read|cannot be read as|no points"):
        read_field(write(tmp_path / f"other.{suffix}", text))


def test_a_view_in_a_geopackage_is_not_evaluated(tmp_path):
    database = sqlite3.connect(path := log_file(tmp_path, "gpkg"))
    database.executescript("ALTER TABLE log RENAME TO stored; CREATE VIEW log AS SELECT * FROM stored")
    database.close()
    with pytest.raises(ValueError, match="it has no points"):
        read_field(path)


@pytest.mark.parametrize("form", ["gpx", "kml", "geojson", "gpkg"])
def test_a_file_that_is_cut_short_is_refused(tmp_path, form):
    path = log_file(tmp_path, form)
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(ValueError, match="cannot be read as"):
        read_field(path)
