"""Moves that the caller chooses."""

from itertools import pairwise

import networkx as nx
import pytest
import torch

import dsp_torch as dsp
from tests.nn.test_routes import streets, tracker
from tests.samples import waves

pytestmark = pytest.mark.filterwarnings("ignore:edges longer than the budget")
PATH = dsp.Graph.from_networkx(nx.path_graph(9))
RING = dsp.Graph([list(range(9)), [*range(1, 9), 0]], directed=True)


@pytest.mark.parametrize("budget", [None, 5.0])
@pytest.mark.parametrize("seed", range(3))
def test_legal_moves_are_the_ends_of_all_short_enough_paths(seed, budget):
    graph, roads = streets(seed)
    roads = roads.subgraph(max(nx.strongly_connected_components(roads), key=len))
    model = tracker(graph.subgraph(sorted(roads)), 1, hops=2, budget=budget)
    roads = nx.convert_node_labels_to_integers(roads, ordering="sorted")
    state = model.start(None)
    here = int(state.positions)
    ends = {
        path[-1]
        for path in nx.all_simple_paths(roads, here, set(roads) - {here}, cutoff=2)
        if nx.path_weight(roads, path, "length") <= (budget or 99)
    }
    assert model.legal_moves(state).nodes.tolist() == sorted({here, *ends})
    for end in ends:
        path = [here, *(node for node in model.move(state, [end]).routes[0].tolist() if node >= 0)]
        assert path[-1] == end and sum(roads.edges[e]["length"] for e in pairwise(path)) <= (budget or 99)


def test_a_move_replaces_the_pending_one_and_may_leave_the_cell():
    model = tracker(PATH, 2, hops=3)
    _, state = model.step(model.start(None, [2, 4]), [0.0, 1.0])
    moved = model.move(model.move(state, [0, 7]), [5, 4])
    assert moved.routes.tolist() == [[3, 4, 5], [-1, -1, -1]]
    assert (moved.origins.tolist(), moved.steps) == ([2, 4], 1) and moved.belief is state.belief
    assert model.step(moved, [0.0, 1.0])[1].origins.tolist() == [5, 4]


def test_runs_have_their_own_legal_moves():
    model = tracker(PATH, 1)
    state = model.start(torch.tensor(waves(PATH, 8)).expand(2, -1, -1), [[0], [4]])
    moves = model.legal_moves(state)
    assert moves.nodes.tolist() == [[0, 1, 1], [3, 4, 5]] and moves.valid.sum(-1).tolist() == [2, 3]
    with pytest.raises(ValueError, match="in run 1, sensor 0"):
        model.move(state, [1])


@pytest.mark.parametrize("rules", [{}, {"budget": 7.0, "return_every": 3, "read_en_route": True}], ids=str)
def test_the_models_own_moves_are_legal(rules):
    graph, roads = streets(1)
    bases = [min(max(nx.strongly_connected_components(roads), key=len))] * 3 if rules else None
    model, x = tracker(graph, hops=3, bases=bases, **rules), waves(graph, 20)
    state = model.start(x[:12])
    for snapshot in x[12:]:
        state = model.replay(model.move(state, state.positions), snapshot[None]).state


@pytest.mark.parametrize(
    ("graph", "rules", "ends", "message"),
    [
        (PATH, {}, [2, 8], "sensor 1 cannot move from node 5 to node 8: .*reach of hops=2"),
        (PATH, {"budget": 1.0}, [0, 5], "budget of 1"),
        (PATH, {"forbidden": [1]}, [1, 5], "is forbidden"),
        (PATH, {"forbidden": [1]}, [0, 5], "crosses a forbidden"),
        (RING, {}, [1, 5], "one-way"),
        (PATH, {"fixed": [2]}, [1, 5], "it is fixed"),
        (PATH, {}, [3, 3], "sensors 0 and 1 both end at node 3"),
        (PATH, {"budget": 2.0}, [3, 3], "both end"),
        (PATH, {"bases": [2, 5], "return_every": 1}, [3, 5], "base in time"),
        (PATH, {}, [3], "shape"),
    ],
)
def test_an_illegal_move_is_named(graph, rules, ends, message):
    model = tracker(graph, 2, hops=2, **rules)
    _, state = model.step(model.start(None, [2, 5]), [0.0, 1.0])
    with pytest.raises(ValueError, match=message):
        model.move(state, ends)
