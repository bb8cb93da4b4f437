"""Routes make no U-turn that the other rules do not force."""

import networkx as nx
import pytest
import torch

import dsp_torch as dsp
from dsp_torch import nn
from tests.nn.test_route_scorers import PATH, Table
from tests.nn.test_routes import paths, tracker
from tests.samples import waves

STREETS = nx.convert_node_labels_to_integers(nx.grid_2d_graph(5, 5))
STREETS.add_edge(12, 25)  # A dead end.
GRID = dsp.Graph.from_networkx(STREETS)
X = waves(GRID, 36)


def counted(run):
    """The U-turns away from dead ends, and all legs."""
    driven = [[start] for start in run.positions[0].tolist()]
    for sensor, path in paths(run):
        driven[sensor] += path[1:]
    turns = [path[i : i + 3] for path in driven for i in range(len(path) - 2)]
    return sum(a == c and STREETS.degree[b] > 1 for a, b, c in turns), sum(len(path) - 1 for path in driven)


@pytest.mark.parametrize(
    "rules",
    [
        {"budget": 1.0},
        {"hops": None, "budget": 3.0},
        {"hops": 3, "read_en_route": True},
        {"hops": 2, "bases": [0, 18], "return_every": 6},
        {"hops": 3, "read_en_route": True, "bases": [0, 0], "return_every": 4},
    ],
    ids=str,
)
def test_at_most_one_leg_in_twenty_is_a_u_turn(rules):
    model = tracker(GRID, 2, **rules)
    state = model.start(X[:12])
    for run in model.replay(state, X[12:]), model.plan(state, 24):
        turns, legs = counted(run)
        assert legs >= 40 and 20 * turns <= legs
        if "bases" in rules:
            assert (run.positions[:: rules["return_every"]] == torch.tensor(rules["bases"])).all()
    free = tracker(GRID, 2, u_turns=True, **rules).replay(state, X[12:])
    turns, legs = counted(free)
    assert 20 * turns > legs
    assert dsp.report.travel_metrics(GRID, free.positions, routes=free.routes)["u_turns"] == turns


@pytest.mark.parametrize("en_route", [False, True])
@pytest.mark.parametrize(
    ("rules", "expected"),
    [
        ({"closed": [[2, 3]]}, [0, 1, 2, 1, 0, 1, 2]),
        ({"forbidden": [3]}, [0, 1, 2, 1, 0, 1, 2]),
        ({"bases": [0], "return_every": 4}, [0, 1, 2, 1, 0, 1, 2]),
    ],
    ids=str,
)
def test_a_vehicle_turns_round_where_it_must(rules, expected, en_route):
    model = tracker(PATH, 1, budget=1.0, read_en_route=en_route, scorer=Table(range(7)), **rules)
    assert model.plan(model.start(None, [0]), 6).positions[:, 0].tolist() == expected


def test_steering_knows_where_sensors_came_from_even_through_a_subclass():
    class Own(nn.RoutePlacement):
        def plan(self, belief, positions, scorer, step, turns, explore):
            return super().plan(belief, positions, scorer, step, turns, explore)

    model = tracker(PATH, 1, scorer=Table(range(7)))
    model.placement = Own(PATH)
    state = model.start(None, [3])
    ends = [model.steer(state, came_from=nodes).positions.item() for nodes in ([4], None, [-1], [2])]
    assert ends == [2, 4, 4, 4]
    assert model.steer(state.repeat(2), came_from=[[4], [-1]]).positions.tolist() == [[2], [4]]
    for bad in [7], [-2], [1, 2], [0.5], ["a"]:
        with pytest.raises(ValueError, match="came_from"):
            model.steer(state, came_from=bad)


@pytest.mark.parametrize("u_turns", [False, True])
def test_the_choice_is_stored(u_turns, tmp_path):
    model = tracker(PATH, 1, budget=1.0, u_turns=u_turns)
    dsp.save(tmp_path / "state.pt", model, model.start(None))
    assert dsp.load(tmp_path / "state.pt")[0].placement.u_turns is u_turns


def test_u_turns_are_counted_across_a_wait_but_not_at_a_closure():
    positions, routes = [[1], [2], [2], [1]], [[[2]], [[-1]], [[1]]]
    assert dsp.report.travel_metrics(PATH, positions, routes=routes)["u_turns_by_sensor"] == [1]
    assert dsp.report.travel_metrics(PATH, positions, routes=routes, closed=[[3, 2]])["u_turns"] == 0


def test_a_vehicle_that_has_waited_does_not_set_off_the_way_it_came():
    model = tracker(PATH, 1, budget=1.0, move_cost=0.01, scorer=Table([0, 0, 0, 1, 0, 0, 0]))
    start = model.start(None, [2])
    assert model.plan(start, 2).positions[:, 0].tolist() == [2, 3, 3]
    waited = model.replay(start, waves(PATH, 2)).state
    model.scorer = Table([0, 0, 9, 1, 2, 0, 0])
    assert model.plan(waited, 1).positions[:, 0].tolist() == [3, 4]
    assert model.steer(waited).positions.tolist() == [4]
