"""Readings on streets, and cells that fill an area."""

import json
import re
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch

import dsp_torch as dsp
from dsp_torch.data import as_field
from dsp_torch.data.nodes.snapping import snap_to_graph
from dsp_torch.data.pipeline.observations import Observations
from dsp_torch.data.tables.readings import read_readings

POINTS = np.random.default_rng(0).uniform(0, 1000, (60, 2))
SQUARE = [[0, 0], [1000, 0], [1000, 1000], [0, 1000]]
HOLE = [[300, 300], [700, 300], [700, 700], [300, 700]]
ISLAND = [[2000, 0], [2200, 0], [2200, 200], [2000, 200]]
SHAPES = {"type": "MultiPolygon", "coordinates": [[SQUARE, HOLE], [ISLAND]]}


def snapped(points, graph):
    rows = pd.DataFrame({"east": points[:, 0], "north": points[:, 1], "value": 1.0})
    return snap_to_graph(Observations(rows, graph.geographic), graph).rows["node"].to_numpy()


def log_at(points, axes=("x", "y")):
    time = pd.date_range("2025-03-01", periods=len(points), freq="10min")
    return pd.DataFrame(points, columns=list(axes)).assign(time=time, value=np.sin(np.arange(len(points))))


def test_a_reading_on_a_street_goes_to_its_nearer_end():
    edges = np.array(nx.random_labeled_tree(60, seed=0).edges)
    graph = dsp.Graph(edges.T, pos=POINTS)
    share = np.random.default_rng(1).random(len(edges))
    points = POINTS[edges[:, 0]] * (1 - share[:, None]) + POINTS[edges[:, 1]] * share[:, None]
    start, way = POINTS[edges[:, 0]], POINTS[edges[:, 1]] - POINTS[edges[:, 0]]
    along = (((points[:, None] - start) * way).sum(-1) / (way**2).sum(-1)).clip(0, 1)
    distance = np.linalg.norm(start + along[..., None] * way - points[:, None], axis=-1)
    clear = (distance < 1).sum(axis=1) == 1  # No other street passes within a metre.
    assert clear.sum() > 45
    nearer_end = edges[np.arange(len(edges)), share.round().astype(int)]
    assert (snapped(points, graph) == nearer_end)[clear].all()
    assert (snapped(POINTS, graph) == np.arange(60)).all()


@pytest.mark.parametrize("geographic", [False, True])
def test_edges_to_the_nearest_neighbours_are_no_streets(geographic):
    scale = 1e-5 if geographic else 1
    graph = dsp.Graph.from_points(POINTS * scale, 3, geographic=geographic).subgraph(np.arange(50))
    points = np.random.default_rng(1).uniform(200, 800, (500, 2))
    nearest = np.linalg.norm(points[:, None] - POINTS[:50], axis=-1).argmin(axis=1)
    assert (snapped(points * scale, graph.to(torch.float32)) == nearest).all()


def test_logs_and_live_readings_keep_off_a_lane_beside_the_road(tmp_path):
    pos = [[0, 0], [2000, 0], [900, 80], [1100, 80], [1500, 0]]  # The last stands alone, on the road.
    graph = dsp.Graph([[0, 2], [1, 3]], pos=pos)
    log = log_at(np.array([[x, 0] for x in (100, 850, 950, 1050, 1450, 1500)]))
    log.to_csv(tmp_path / "log.csv", index=False)
    assert as_field(log, graph, every="10min").log.node.tolist() == [0, 0, 0, 1, 1, 4]
    assert read_readings(tmp_path / "log.csv", graph).rows["node"].tolist() == [0, 0, 0, 1, 1, 4]


@pytest.mark.parametrize(
    ("area", "nodes", "outside"),
    [
        ((0, 1000, 0, 1000), 100, "1 row"),
        (["0", "1000", "0", "1000"], 100, "1 row"),
        (SQUARE, 100, "1 row"),
        (np.array(SQUARE[::-1]), 100, "1 row"),
        (SHAPES, 88, "2 rows"),
        (SimpleNamespace(__geo_interface__=SHAPES), 88, "2 rows"),
        ("area.geojson", 88, "2 rows"),
    ],
)
def test_an_area_is_filled_with_cells(area, nodes, outside, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    features = [{"type": "Feature", "geometry": shape} for shape in (SHAPES, None)]
    (tmp_path / "area.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    log = log_at(np.array([[0, 0], [150, 20], [300, 299], [500, 500], [1200, 500]]))
    field = as_field(log, cell=100, every="1h", area=area)
    assert field.graph.num_nodes == nodes
    assert field.dropped == (f"{outside} outside the area",)
    assert field.graph.pos[field.seen[0]][:3].tolist() == [[50, 50], [150, 50], [350, 250]]


@pytest.mark.parametrize("east", [-179.99, 180.01])
def test_a_box_across_the_date_line_keeps_the_cells_of_the_log(east):
    log = log_at(np.array([[179.995, 0.002], [-179.995, 0.004], [-179.992, 0.008]]), ("lon", "lat"))
    plain, filled = (as_field(log, cell=200, every="1h", area=a) for a in (None, (0, 0.01, 179.99, east)))
    assert filled.graph.num_nodes == 11 * 6  # 2,224 m by 1,112 m.
    assert np.array_equal(filled.x[:, filled.graph.index_of(plain.graph.node_id)], plain.x)


def test_the_advice_on_an_area_works(monkeypatch):
    monkeypatch.setattr("dsp_torch.data.nodes.snapping._MOST_FILLED", 500)
    log = log_at(POINTS)
    with pytest.raises(ValueError, match="10,000 cells") as error:
        as_field(log, area=SQUARE, cell=10)
    assert as_field(log, area=SQUARE, cell=float(str(error.value).split()[-1])).graph.num_nodes == 400
    with pytest.raises(ValueError, match="no reading lies") as error:
        as_field(log, area=(5000, 6000, 0, 1000))
    box = re.search("--area (.*), and", str(error.value))[1].split()
    assert not as_field(log, area=box).dropped


@pytest.mark.parametrize(
    "area",
    [(1, 2, 3), (2, 1, 3, 4), (0, np.nan, 0, 1), SQUARE[:2], {"type": "Point"}, 5, "absent.json", SQUARE],
)
def test_a_bad_area_is_refused(area):
    with pytest.raises(ValueError, match="area"):
        as_field(log_at(POINTS / 1e5 + 1, ("lon", "lat")), area=area)


def test_an_area_needs_a_log_without_a_graph():
    with pytest.raises(ValueError, match="--region"):
        as_field(log_at(POINTS), dsp.Graph.from_points(POINTS), area=SQUARE)
