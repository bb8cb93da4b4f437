import numpy as np
import pytest
from scipy import ndimage
from scipy.sparse.csgraph import connected_components

from dsp_torch import Graph
from dsp_torch.data.grids.grid import Grid


def plane(sea):
    return Grid(sea, np.stack(np.indices(sea.shape), axis=-1).astype(float), geographic=False)


def drawn(*rows):
    return np.array([[mark != "#" for mark in row] for row in rows])


def graph_of(grid, cells=None, neighbours=8):
    cells = np.flatnonzero(grid.sea) if cells is None else np.asarray(cells)
    return grid.graph(cells, neighbours, node_id=cells)


def edges(graph):
    return {(a, b) for a, b in graph.node_id[graph.edge_index.numpy()].T.tolist() if a < b}


def crosses_land(sea, start, end):
    """By points along the line, none of which lies on a cell's border."""
    points = np.add(start, (np.arange(400)[:, None] + 0.5**0.5) / 400 * np.subtract(end, start))
    return not sea[tuple(points.round().astype(int).T)].all()


def test_no_edge_jumps_an_isthmus_or_slips_between_two_corners():
    assert edges(graph_of(plane(drawn(".#.", ".#.")))) == {(0, 3), (2, 5)}
    assert edges(graph_of(plane(drawn(".#", "#.")))) == set()
    assert edges(graph_of(plane(drawn("..", "#.")))) == {(0, 1), (1, 3), (0, 3)}


@pytest.mark.parametrize("share", [1, 0.6, 0.1])
@pytest.mark.parametrize("seed", range(3))
def test_the_graph_has_the_same_parts_as_the_sea(seed, share):
    generator = np.random.default_rng(seed)
    sea = generator.random((20, 25)) < 0.62
    cells = np.flatnonzero(sea & (generator.random(sea.shape) < share))
    _, part = connected_components(graph_of(plane(sea), cells, neighbours=4).adjacency)
    basin = ndimage.label(sea)[0].ravel()[cells]
    np.testing.assert_array_equal(part[:, None] == part, basin[:, None] == basin)


def test_a_sample_goes_round_a_peninsula():
    sea = np.ones((14, 15), dtype=bool)
    sea[:10, 7] = False
    graph = graph_of(plane(sea), np.sort(np.random.default_rng(0).choice(np.flatnonzero(sea), 40, False)))
    assert connected_components(graph.adjacency)[0] == 1
    assert not any(crosses_land(sea, divmod(a, 15), divmod(b, 15)) for a, b in edges(graph))


def test_a_far_straight_link_is_preferred_to_a_near_one_round_land():
    sea = drawn(".#.", ".#.", ".#.", "...", "...", "...", "...", "...", "...", "...")
    assert edges(graph_of(plane(sea), [0, 2, 27, 29], neighbours=1)) == {(0, 27), (2, 29), (27, 29)}


def test_a_sample_of_open_sea_has_the_plain_nearest_neighbour_graph():
    grid = plane(np.ones((12, 12), dtype=bool))
    graph = graph_of(grid, np.random.default_rng(0).choice(144, 60, replace=False), neighbours=5)
    np.testing.assert_allclose(graph.adjacency.toarray(), Graph.from_points(graph.pos, 5).adjacency.toarray())


@pytest.mark.parametrize(("columns", "parts"), [(72, 1), (71, 2)])
def test_only_a_whole_globe_wraps_round_and_polar_rows_stay_joined(columns, parts):
    pos = np.stack(np.meshgrid(5.0 * np.arange(columns), [70.0, 75, 80, 85]), axis=-1)
    sea = np.ones((4, columns), dtype=bool)
    sea[:, 30] = False
    assert connected_components(graph_of(Grid(sea, pos, True), neighbours=6).adjacency)[0] == parts
