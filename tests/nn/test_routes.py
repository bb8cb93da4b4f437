"""The rules of movement on random directed graphs, checked against NetworkX."""

from itertools import pairwise

import networkx as nx
import numpy as np
import pytest
import torch

import dsp_torch as dsp
from dsp_torch.nn.scorers.route_gain import RouteGain
from tests.samples import point_graph, waves

pytestmark = pytest.mark.filterwarnings("ignore:edges longer than the budget")
NODES, SENSORS = 30, 3


def streets(seed):
    """Two edges in five are one-way, so there are traps."""
    rng, plain, roads = np.random.default_rng(seed), point_graph(NODES, seed), nx.DiGraph()
    roads.add_nodes_from(range(NODES))
    for a, b in plain.edge_index.T.tolist():
        if a < b:
            ways = [(a, b), (b, a)]
            for way in [ways[rng.integers(2)]] if rng.random() < 0.4 else ways:
                roads.add_edge(*way, length=rng.uniform(1, 4))
    lengths = [length for *_, length in roads.edges(data="length")]
    return dsp.Graph(np.array(roads.edges).T, pos=plain.pos, directed=True, edge_length=lengths), roads


def tracker(graph, sensors=SENSORS, **options):
    return dsp.presets.tracker(graph, sensors, calibration_steps=0, **options).double()


def paths(run):
    """Each sensor's nodes in each step, with its start."""
    for step, routes in enumerate(run.routes.tolist()):
        for sensor, route in enumerate(routes):
            path = [int(run.positions[step, sensor]), *(node for node in route if node >= 0)]
            assert path[-1] == run.positions[step + 1, sensor]
            yield sensor, path


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "rules",
    [
        {"hops": 1},
        {"hops": 3},
        {"hops": None, "budget": [5.0, 3.5, 9.0]},
        {"hops": [2, 3, 1], "read_en_route": True},
        {"hops": 2, "budget": 6.0, "return_every": 3},
        {"hops": None, "budget": 7.0, "return_every": 2, "read_en_route": True},
    ],
    ids=str,
)
def test_every_rule_holds_in_runs_and_plans(seed, rules):
    graph, roads = streets(seed)
    roads.remove_node(seed)
    core = max(nx.strongly_connected_components(roads), key=len)
    bases = [min(core), min(core), max(core)] if "return_every" in rules else None
    model, x = tracker(graph, forbidden=[seed], bases=bases, **rules), waves(graph, 18)
    result = model(x[:12], x[12:])
    hops, budget = (np.broadcast_to(rules.get(name) or np.inf, SENSORS) for name in ("hops", "budget"))
    for run in result, model.plan(result.state, 6):
        for sensor, path in paths(run):
            assert len(path) - 1 <= hops[sensor]
            assert sum(roads.edges[edge]["length"] for edge in pairwise(path)) <= budget[sensor] + 1e-6
            assert nx.has_path(roads, path[-1], path[0]) or nx.has_path(roads, path[-1], min(core))
        assert (run.routes >= 0).any()
        if bases:
            assert (run.positions[:: rules["return_every"]] == torch.tensor(bases)).all()
        else:
            assert all(len(set(row)) == SENSORS for row in run.positions.tolist())


def test_the_papers_method_keeps_to_one_way_edges_too():
    graph, roads = streets(0)
    result = dsp.presets.paper(graph, 4, hops=2, window=3, ista_steps=5)(*np.split(waves(graph, 16), 2))
    assert all(nx.is_path(roads, path) for _, path in paths(result)) and (result.routes >= 0).any()


@pytest.mark.parametrize("rules", [{}, {"budget": 1.0}, {"read_en_route": True}], ids=str)
def test_a_sensor_deep_in_a_forbidden_zone_takes_the_shortest_way_out(rules):
    graph = dsp.Graph.from_networkx(nx.path_graph(12))
    model, visited = tracker(graph, 1, forbidden=range(2, 10), **rules), []
    state = model.start(waves(graph, 8))
    for here in [7], None, None:
        _, state = model.step(state, [2.0], positions=here)
        visited += state.positions.tolist()
    assert visited == [8, 9, 10]


def test_a_route_is_worth_the_variance_that_its_readings_remove():
    graph, weights = point_graph(NODES), np.random.default_rng(0).random(NODES)
    belief = tracker(graph, priority=weights).start(waves(graph, 20)).belief
    covariance, noise = (
        belief.predicted_covariance.numpy(),
        float(belief.prior.noise_variance / belief.variance_scale),
    )

    def left(read):
        gain = covariance[:, read] @ np.linalg.inv(covariance[np.ix_(read, read)] + noise * np.eye(len(read)))
        return (
            np.diag(covariance - gain @ covariance[read])
            @ weights
            / weights.mean()
            * float(belief.variance_scale)
        )

    worth = RouteGain(belief, list(range(NODES)))
    worth.taken((3, 4))
    worth.focus([5, 9, 20])
    expected = [left([3, 4]) - left([3, 4, *route]) for route in ([5, 9, 20], [9, 5])]
    np.testing.assert_allclose(worth([(5, 9, 20), (9, 5, 9)]), expected)


def test_reading_on_the_way_uses_the_nodes_passed_and_no_others():
    graph = point_graph(60)
    model, x = tracker(graph, hops=3, read_en_route=True), waves(graph, 26)
    state = model.start(x[:20])
    result, hidden = model.replay(state, x[20:]), np.full((6, 60), 50.0)
    for step in range(6):
        nodes = state.waypoints[state.waypoints >= 0].unique().numpy()
        hidden[step, nodes] = x[20 + step, nodes]
        estimate, state = model.step(state, x[20 + step, nodes], nodes=nodes)
    torch.testing.assert_close(estimate, result.estimate[-1], atol=1e-3, rtol=0)
    torch.testing.assert_close(model(x[:20], hidden).estimate, result.estimate)
    together = model(np.stack([x[:20]] * 2), np.stack([x[20:], x[:6]]))
    torch.testing.assert_close(together.estimate[0], result.estimate)


def test_priority_lowers_the_weighted_error_and_survives_a_state_file(tmp_path):
    graph = point_graph(60)
    x, weights = waves(graph, 50, noise=0.5), (graph.pos[:, 0] < 0.25) + 0.01
    models = tracker(graph, hops=2), tracker(graph, hops=2, priority=weights, budget=0.5)
    plain, keen = (model(x[:30], x[30:]) for model in models)
    errors = [((result.estimate.numpy() - x[30:]) ** 2 @ weights).mean() for result in (plain, keen)]
    assert errors[1] < 0.8 * errors[0]
    dsp.save(tmp_path / "state.pt", models[1], keen.state)
    model, state = dsp.load(tmp_path / "state.pt")
    assert torch.equal(model.plan(state, 3).routes, models[1].plan(keen.state, 3).routes)
    assert torch.equal(model.estimator.priority, torch.tensor(weights))


LINE = dsp.Graph([[0, 1, 2, 3], [1, 2, 3, 4]], edge_length=[1, 1, 1, 9])


@pytest.mark.parametrize(
    ("options", "positions", "message"),
    [
        ({"budget": 2}, [0, 4], "sensor 1 cannot leave node 4 within its budget of 2"),
        ({"budget": 0.5}, None, "sensor 0 cannot leave .* budget of 0.5"),
        ({"bases": [0, 0], "return_every": 2}, [1, 3], "sensor 1 .* base 0 .*return_every=2"),
        ({"bases": [0, 2], "return_every": 2, "forbidden": [2]}, None, "base of sensor 1.* forbidden"),
        ({"bases": [0, 1]}, None, "go together"),
        ({"budget": [1, 2, 3]}, None, "budget has 3 entries"),
        ({"budget": -1}, None, "budget must be"),
        ({"priority": [1, 2]}, None, "2 weights for 5 nodes"),
        ({"priority": [0] * 5}, None, "priority must be"),
    ],
)
def test_impossible_rules_are_named(options, positions, message):
    with pytest.raises(ValueError, match=message):
        tracker(LINE, 2, **options).start(waves(LINE, 6), positions)


def test_an_edge_over_the_budget_is_reported():
    with pytest.warns(UserWarning, match="budget of 2 cut off 1 of"):
        tracker(LINE, 2, budget=2)
