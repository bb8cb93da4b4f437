import networkx as nx
import numpy as np
import pytest
from matplotlib.figure import Figure

from dsp_torch import Graph
from dsp_torch.report import Canvas
from dsp_torch.report.layout import layout


def test_each_node_shows_its_own_value_at_its_own_place():
    points = np.indices((5, 3)).reshape(2, -1).T
    image = Canvas(Graph.from_points(points)).draw_field(Figure().subplots(), np.arange(15))
    left, right, bottom, top = image.get_extent()
    pixels = image.get_array()
    column, row = (
        ((points - [left, bottom]) / [right - left, top - bottom] * pixels.shape[::-1]).astype(int).T
    )
    assert image.origin == "lower"
    assert pixels[row, column].tolist() == list(range(15))


def test_cells_meet_half_way_between_sensors():
    axes = Figure().subplots()
    Canvas(Graph([[0, 1, 2], [1, 2, 3]], pos=[[0, 0], [1, 0], [2, 0], [3, 0]])).draw_cells(axes, [0, 3])
    np.testing.assert_allclose(np.array(axes.collections[0].get_segments())[..., 0], 1.5, atol=0.03)


@pytest.mark.parametrize(
    ("longitudes", "offsets"),
    [([170, -175, -160], [0, 15, 30]), ([350, 5, 20], [0, 15, 30]), ([-120, 0, 120], [0, 120, 240])],
)
def test_a_region_is_drawn_in_one_piece(longitudes, offsets):
    graph = Graph.from_points([[longitude, 0] for longitude in longitudes], geographic=True)
    x = layout(graph)[:, 0]
    assert (x - x[0]).tolist() == offsets
    assert graph.pos[:, 0].tolist() == longitudes


@pytest.mark.parametrize("side", [8, 30])
def test_without_coordinates_neighbours_are_drawn_close(side):
    graph = Graph.from_networkx(nx.grid_2d_graph(side, side))
    points = layout(graph)
    start, end = points[graph.edge_index.numpy()]
    assert np.linalg.norm(end - start, axis=1).mean() < 2 * np.ptp(points, axis=0).min() / side


def test_streets_are_coloured_along_their_edges_and_blocks_stay_blank():
    corners = [[0, 0], [10, 0], [10, 10], [0, 10]]
    canvas = Canvas(Graph([[0, 1, 2], [1, 2, 3]], pos=corners, directed=True))
    image = canvas.draw_field(Figure().subplots(), np.arange(4))
    left, right, bottom, top = image.get_extent()
    pixels = image.get_array().filled(-1)
    places = np.array([[3, 0], [7, 0], [10, 7], [3, 10], [0, 5], [3, 3]])
    column, row = (
        ((places - [left, bottom]) / [right - left, top - bottom] * pixels.shape[::-1]).astype(int).T
    )
    assert pixels[row, column].tolist() == [0, 1, 2, 3, -1, -1]


def test_only_sparse_graphs_with_coordinates_are_taken_for_streets():
    points = np.random.default_rng(0).random((300, 2))
    stations = Graph.from_points(points)
    chain = [np.arange(299), np.arange(1, 300)]
    assert Canvas(Graph(np.array(chain), pos=points)).streets
    assert not Canvas(Graph(np.array(chain), directed=True)).streets
    assert not Canvas(Graph(stations.edge_index, pos=points, directed=True)).streets
    assert Canvas(stations, streets=True).streets
