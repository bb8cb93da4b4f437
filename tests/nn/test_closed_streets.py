"""Closed streets, checked against NetworkX."""

import networkx as nx
import numpy as np
import pytest

import dsp_torch as dsp
from dsp_torch.storage.names import MODULES
from tests.nn.test_routes import paths, streets, tracker
from tests.samples import waves

RULES = [{"hops": 2}, {"hops": 3, "read_en_route": True}]
LINE = dsp.Graph.from_networkx(nx.path_graph(list("abcdefg")))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("rules", RULES, ids=str)
def test_no_sensor_takes_a_closed_street_or_is_trapped(seed, rules):
    graph, roads = streets(seed)
    closed = [[b, a] for a, b in list(roads.edges)[::5]]
    roads.remove_edges_from(closed + [pair[::-1] for pair in closed])
    core, x = max(nx.strongly_connected_components(roads), key=len), waves(graph, 20)
    result = tracker(graph, closed=closed, **rules)(x[:12], x[12:])
    assert all(
        nx.is_path(roads, path) and nx.has_path(roads, path[-1], min(core)) for _, path in paths(result)
    )
    assert (result.routes >= 0).any()


@pytest.mark.parametrize("rules", RULES, ids=str)
def test_a_closure_is_stored_and_can_be_lifted(rules, tmp_path):
    model = tracker(LINE, 1, closed=np.array([[2, 1]]), **rules)
    assert model.placement.startable.tolist() == [False] * 2 + [True] * 5
    dsp.save(tmp_path / "state.pt", model, model.start(None, [2]))
    model, state = dsp.load(tmp_path / "state.pt")
    placement = model.placement
    assert placement.closed == [[2, 1]]
    with pytest.raises(ValueError, match=r"from node c to node b: .*closed street"):
        model.move(state, [1])
    model.placement = type(placement)(**MODULES[type(placement)](placement) | {"closed": []})
    assert model.placement.closed == [] and model.move(state, [1]).positions.tolist() == [1]


@pytest.mark.parametrize(
    ("closed", "message"),
    [
        ([[0, 2]], "nodes a and c"),
        ([0, 1], "pairs"),
        (3, "pairs"),
        ([[0, 9]], "node 9"),
        ([["a", "b"]], "indices"),
    ],
)
def test_bad_closures_are_named(closed, message):
    with pytest.raises(ValueError, match=message):
        dsp.nn.VoronoiPlacement(LINE, closed=closed)
