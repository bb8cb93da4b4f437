"""Steering for a limit or a peak, and joint draws of a map."""

import numpy as np
import pytest
import torch

import dsp_torch as dsp
from tests.samples import point_graph, waves

GRAPH = point_graph(60)
EAST = GRAPH.pos[:, 0] > 0.5


def tracker(sensors=3, **options):
    return dsp.presets.tracker(GRAPH, sensors, hops=3, noise_std=0.05, calibration_steps=10, **options)


@pytest.fixture(scope="module")
def field():
    """The east lies far above the west, and both vary alike, with little in common between nodes."""
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((130, 60))
    for step in range(1, len(noise)):
        noise[step] = 0.8 * noise[step - 1] + 0.6 * noise[step]
    return 0.3 * waves(GRAPH, 130) + noise + 12 * EAST


@pytest.fixture(scope="module")
def start(field):
    return tracker().start(field[:100])


def share_in_the_east(model, start, field):
    return EAST[model.replay(start, field[100:]).positions[10:].numpy()].mean()


def test_sensors_go_where_the_question_is_open(start, field):
    assert 0.2 < share_in_the_east(tracker(), start, field) < 0.8
    for goal in dsp.Limit(12.6), dsp.Peak():
        assert share_in_the_east(tracker(goal=goal), start, field) > 0.9
    for goal in dsp.Limit(0.6), dsp.Peak(below=True):
        assert share_in_the_east(tracker(goal=goal), start, field) < 0.1


@pytest.mark.parametrize("routes", [{"budget": 0.6}, {"budget": 0.6, "read_en_route": True}])
def test_routes_serve_the_goal(field, routes):
    model = dsp.presets.tracker(GRAPH, 2, calibration_steps=10, goal=dsp.Peak(), **routes)
    assert EAST[model(field[:100], field[100:115]).positions[5:].numpy()].mean() > 0.85


def test_the_peak_is_sought_among_the_nodes_that_have_priority(field):
    model = tracker(goal=dsp.Peak(), priority=1.0 * ~EAST)
    assert share_in_the_east(model, model.start(field[:100]), field) < 0.1


def test_a_goal_is_about_one_variable(field):
    both = np.stack([field, 12 - field], -1)
    for variable, side in (0, EAST), (1, ~EAST):
        model = dsp.presets.tracker(
            GRAPH, 3, hops=3, calibration_steps=5, variables=2, goal=dsp.Peak(variable=variable)
        )
        assert side[model(both[:100], both[100:115]).positions[5:].numpy()].mean() > 0.85


@pytest.mark.parametrize("limit", [-1e30, 1e30])
def test_a_limit_that_is_never_near_still_gives_moves(start, field, limit):
    result = tracker(goal=dsp.Limit(limit)).replay(start, field[100:110])
    assert result.estimate.isfinite().all() and len(result.positions.unique()) > 6


@pytest.mark.parametrize("goal", [dsp.Limit(0.6, below=True), dsp.Peak(below=True)], ids=repr)
def test_a_saved_state_keeps_its_goal(start, field, goal, tmp_path):
    model = tracker(goal=goal)
    dsp.save(tmp_path / "state.pt", model, start)
    loaded, state = dsp.load(tmp_path / "state.pt")
    assert repr(loaded.scorer) == repr(goal)
    assert loaded.replay(state, field[100:108]).positions.equal(model.replay(start, field[100:108]).positions)


def test_bad_goals_are_refused_by_name(start, field):
    with pytest.raises(ValueError, match="finite number"):
        dsp.Limit(float("nan"))
    with pytest.raises(ValueError, match="goal must be"):
        tracker(goal=50)
    with pytest.raises(ValueError, match="only one of"):
        tracker(goal=dsp.Peak(), scorer=dsp.SchurScorer())
    with pytest.raises(ValueError, match="variable 1"):
        tracker(goal=dsp.Peak(variable=1)).replay(start, field[100:102])


def sparse(x, share, seed=0):
    return np.where(np.random.default_rng(seed).random(x.shape) < share, x, np.nan)


@pytest.mark.parametrize("skewed", [False, True])
def test_draws_have_the_moments_of_the_map(skewed):
    x = waves(GRAPH, 40)
    log = sparse(np.exp(x) if skewed else x, 0.2)
    model = dsp.presets.tracker(GRAPH, 1, calibration_steps=20)
    torch.manual_seed(0)
    result = model.reconstruct(log, samples=1000)
    assert result.samples.shape == (1000, 40, 60)
    assert ((result.samples.mean(0) - result.estimate) / result.std).abs().mean() < 0.05
    assert (result.samples.std(0) / result.std).log().abs().mean() < 0.08
    plain = model.reconstruct(log)
    assert plain.samples is None
    torch.testing.assert_close(plain.estimate, result.estimate, rtol=1e-3, atol=1e-3)


def test_intervals_for_the_mean_of_an_area_cover():
    rng = np.random.default_rng(0)
    distances = np.linalg.norm(GRAPH.pos[:, None] - GRAPH.pos, axis=-1)
    truth = rng.multivariate_normal(np.zeros(60), np.exp(-distances / 0.4), 300)
    for step in range(1, len(truth)):
        truth[step] = 0.6 * truth[step - 1] + 0.8 * truth[step]
    torch.manual_seed(0)
    log = sparse(truth + 0.1 * rng.standard_normal(truth.shape), 0.06)
    result = dsp.presets.tracker(GRAPH, 1).reconstruct(log, samples=200)
    low, high = np.quantile(result.samples[..., EAST].mean(-1), [0.05, 0.95], axis=0)
    mean = truth[:, EAST].mean(1)
    assert 0.8 < np.mean((low < mean) & (mean < high)) < 0.97
    independent = result.std[:, EAST].square().sum(1).sqrt().numpy() / EAST.sum()
    assert np.mean(abs(result.estimate[:, EAST].mean(1).numpy() - mean) < 1.645 * independent) < 0.7


def test_draws_follow_the_seed_the_bounds_and_the_axes():
    x = sparse(np.stack([waves(GRAPH, 12, (2,), seed) for seed in (0, 1)], -1).clip(0, 4), 0.3)
    model, draws = dsp.presets.tracker(GRAPH, 1, calibration_steps=2, variables=2, bounds=(0, 4)), []
    for _ in range(2):
        torch.manual_seed(0)
        draws.append(model.reconstruct(x, samples=3).samples)
    assert draws[0].shape == (2, 3, 12, 60, 2) and draws[0].equal(draws[1])
    assert draws[0].min() >= 0 and draws[0].max() <= 4
    with pytest.raises(ValueError, match="samples"):
        model.reconstruct(x, samples=-1)
