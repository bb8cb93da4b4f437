import numpy as np
import pytest

from dsp_torch import presets
from tests import reference
from tests.samples import dense, point_graph, waves


@pytest.mark.parametrize(
    ("method", "sensors", "options"),
    [
        ("paper", 8, {}),
        ("paper", 5, {"hops": None, "window": 10, "ista_steps": 50, "ista_tol": 0}),
        ("paper", 5, {"hops": 2, "window": 10, "gamma": 0.5, "ista_steps": 50}),
        ("paper", 5, {"hops": 0, "window": 10, "ista_steps": 50}),
        ("paper", 10, {"window": 5, "gamma": 1e-3, "eta": 1.0}),
        ("static1", 8, {}),
        ("static2", 4, {"window": 10}),
    ],
)
def test_whole_rollout_matches_the_dense_reference(method, sensors, options):
    graph = point_graph(80)
    history, field = np.split(waves(graph, 36), [22])
    result = presets.build(method, graph, sensors, **options).double()(history, field)
    start = result.positions[0].tolist()
    estimate, positions = reference.rollout(dense(graph), history, field, start, method, **options)
    np.testing.assert_array_equal(result.positions, positions)
    np.testing.assert_allclose(result.estimate, estimate, atol=1e-6, rtol=0)
    assert result.std is None


def test_history_shorter_than_the_window():
    with pytest.raises(ValueError, match="7 snapshots, fewer than window=20"):
        presets.paper(point_graph(), 4).start(np.ones((7, 40)))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("hops", -1),
        ("hops", 1.5),
        ("window", 0),
        ("gamma", 0),
        ("eta", np.nan),
        ("mu", -1),
        ("ista_steps", 0),
    ],
)
def test_bad_values_are_named(name, value):
    with pytest.raises(ValueError, match=f"{name} .* got {value}"):
        presets.paper(point_graph(), 4, **{name: value})
