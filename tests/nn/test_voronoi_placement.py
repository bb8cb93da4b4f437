import networkx as nx
import numpy as np
import pytest
import torch

from dsp_torch import Graph, VoronoiPlacement, presets
from tests import reference
from tests.samples import dense, point_graph, ragged_graph, waves

PATH = Graph.from_networkx(nx.path_graph(9))


def move(placement, positions, values):
    positions = torch.as_tensor(positions)
    candidates = placement.candidates(positions)
    return placement(positions, candidates, torch.as_tensor(values).gather(-1, candidates.nodes)).tolist()


@pytest.mark.parametrize("hops", [0, 1, 2, None, [0, 1, 3, None]])
@pytest.mark.parametrize("seed", range(8))
def test_best_legal_move_by_brute_force(seed, hops):
    graph, rng = ragged_graph(seed), np.random.default_rng(seed)
    forbidden, allowed = np.split(rng.permutation(30), [seed])
    positions = np.array([rng.choice(allowed, 4, replace=False) for _ in range(5)])
    values = rng.integers(0, 4, (5, 30)).astype(float)  # Few levels, so that ties are common.
    weights = dense(graph)
    weights[forbidden] = weights[:, forbidden] = 0
    distances = reference.hop_distances(weights)
    reach = [np.inf if h is None else h for h in (hops if isinstance(hops, list) else [hops] * 4)]

    moved = move(VoronoiPlacement(graph, hops, forbidden), positions, values)
    for before, after, value in zip(positions, moved, values, strict=True):
        owner = reference.cells(distances, before)
        legal = [(owner == k) & (distances[before[k]] <= reach[k]) for k in range(4)]
        assert after == [np.where(mask, value, -1).argmax() for mask in legal]
        assert len(set(after)) == 4


def test_fixed_sensors_stay_in_any_slot():
    assert move(VoronoiPlacement(PATH, fixed=[5]), [1, 5], np.arange(9.0)) == [2, 5]


@pytest.mark.parametrize(("cost", "expected"), [(0, 8), (0.05, 3), (0.2, 1), (1, 0)])
def test_move_cost_shortens_the_trip(cost, expected):
    values = 1000 * np.array([0, 7, 8, 9.9, 9.9, 9.9, 9.9, 9.9, 10])
    assert move(VoronoiPlacement(PATH, None, move_cost=cost), [0], values) == [expected]


def test_nan_scores_never_win_and_a_strayed_sensor_leaves():
    assert move(VoronoiPlacement(PATH), [4], [0, 0, 0, np.nan, 1, 2, 0, 0, 0]) == [5]
    assert move(VoronoiPlacement(PATH, forbidden=[4, 5]), [4], np.arange(9.0)) == [3]


def test_a_rollout_keeps_to_the_candidates_of_a_subclass():
    class Still(VoronoiPlacement):
        def candidates(self, positions):
            return VoronoiPlacement(self.graph, hops=0).candidates(positions)

    graph = point_graph(20)
    model, x = presets.tracker(graph, 3, calibration_steps=0), waves(graph, 24)
    model.placement = Still(graph, hops=2)
    assert (model(x[:20], x[20:]).positions.diff(dim=0) == 0).all()
