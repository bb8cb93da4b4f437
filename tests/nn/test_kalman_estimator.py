import numpy as np
import pytest
import torch
from scipy.linalg import block_diag

from dsp_torch import ChebFilter, Graph, SchurScorer, presets
from dsp_torch.data.synthetic import SIGNALS, sensor_graph
from tests import reference
from tests.samples import dense, point_graph, waves

GRAPH = point_graph()


def textbook_filter(prior, sensing, history, field, positions, scales, inflations):
    """A Kalman filter in node space on the calibrated model, with explicit matrices and inverses.

    Yields the estimate, its covariance and the next step's covariance.
    """
    basis, mean, eye = prior.basis.numpy(), prior.mean.numpy(), np.eye(len(prior.mean))
    parts = (basis @ part @ basis.T for part in prior.covariances.numpy())
    stationary = block_diag(*parts, prior.dynamic_covariance)
    transition = block_diag(np.diag(np.repeat(prior.persistence.numpy(), len(eye))), prior.transition)
    shocks = stationary - transition @ stationary @ transition.T
    noise = float(prior.noise_variance)

    def at(time):
        angle = 2 * np.pi * float(prior.frequency) * time * np.arange(1, 11)
        phases, loadings = np.r_[np.cos(angle), np.sin(angle)], prior.loadings.numpy().copy()
        seasonal = np.tensordot(phases, prior.seasonal_loadings.numpy(), 1)
        loadings[:, : seasonal.shape[1]] += seasonal
        return mean + basis @ (phases @ prior.cycle.numpy()), np.c_[eye, eye, eye, basis @ loadings]

    state, covariance = np.zeros(len(stationary)), stationary
    for time in range(len(history) + len(field)):
        step = time - len(history)
        if step < 0:
            rows, snapshot, errors = eye, history[time], noise * eye
        else:
            rows, snapshot = sensing[positions[step]], field[step]
            errors = noise / scales[step] * np.diag((rows**2).sum(1))
        usual, to_field = at(time)
        observation = rows @ to_field
        gain = covariance @ observation.T @ np.linalg.inv(observation @ covariance @ observation.T + errors)
        state = state + gain @ (rows @ (snapshot - usual) - observation @ state)
        covariance = covariance - gain @ observation @ covariance
        covariance = (covariance + covariance.T) / 2
        estimate, spread = usual + to_field @ state, to_field @ covariance @ to_field.T
        state, covariance = transition @ state, transition @ covariance @ transition.T + shocks
        if step >= -1:
            slow, doubt = slice(2 * len(eye), 3 * len(eye)), inflations[step + 1]
            covariance[slow, slow] += doubt * basis @ prior.inflation_covariance.numpy() @ basis.T
        if step >= 0:
            yield estimate, spread, at(time + 1)[1] @ covariance @ at(time + 1)[1].T


def stepped(model, history, field):
    states = [model.start(history)]
    for snapshot in field:
        states.append(model.replay(states[-1], snapshot[None]).state)
    return states


def inflations(states):
    return [float(state.belief.inflation) for state in states]


def seasonal(steps):
    pattern = np.random.default_rng(1).standard_normal(40)
    return waves(GRAPH, steps) + 3 * np.sin(2 * np.pi * np.arange(steps) / 7)[:, None] * pattern


@pytest.mark.parametrize("response", ["identity", "cosine"])
def test_matches_a_dense_textbook_filter(response):
    history, field = np.split(seasonal(58), [50])
    field[3:] += 5  # A surprise, so that the scale rises above 1.
    model = presets.tracker(
        GRAPH, 4, noise_std=0.05, calibration_steps=3, sensing=ChebFilter(GRAPH, response)
    )
    states = stepped(model.double(), history, field)
    prior, scales = states[0].belief.prior, [float(s.belief.variance_scale) for s in states]
    assert prior.cycle.any() and max(scales) > 1
    sensing = reference.spectral_filter(dense(GRAPH)) if response == "cosine" else np.eye(40)
    expected = textbook_filter(
        prior, sensing, history, field, [s.positions.numpy() for s in states], scales, inflations(states)
    )
    for state, scale, (estimate, covariance, _) in zip(states[1:], scales[1:], expected, strict=True):
        np.testing.assert_allclose(state.belief.estimate, estimate, atol=1e-7)
        np.testing.assert_allclose(
            state.std**2, scale * float(state.belief.std_factor) ** 2 * np.diag(covariance), atol=1e-7
        )


@pytest.mark.parametrize("scorer", [None, SchurScorer()])
def test_each_move_is_the_best_by_brute_force(scorer):
    history, field = np.split(waves(GRAPH, 26), [20])
    states = stepped(
        presets.tracker(GRAPH, 4, 2, 0.2, scorer=scorer, calibration_steps=0).double(), history, field
    )
    path, scales = [s.positions.tolist() for s in states], [float(s.belief.variance_scale) for s in states]
    distances = reference.hop_distances(dense(GRAPH))
    filtered = textbook_filter(
        states[0].belief.prior, np.eye(40), history, field, path, scales, inflations(states)
    )
    for step, (_, _, ahead) in enumerate(filtered):

        def worth(nodes, ahead=ahead, noise=0.04 / scales[step + 1]):
            readings = ahead[np.ix_(nodes, nodes)] + noise * np.eye(4)
            if scorer:
                return np.linalg.det(readings)
            return np.trace(ahead[:, nodes] @ np.linalg.inv(readings) @ ahead[nodes])

        plan, owner = list(path[step]), reference.cells(distances, path[step])
        for k in range(4):
            legal = np.flatnonzero((owner == k) & (distances[plan[k]] <= 2))
            plan[k] = max(legal, key=lambda node, k=k, plan=plan: worth([*plan[:k], node, *plan[k + 1 :]]))
        assert plan == path[step + 1]


@pytest.mark.parametrize(("factor", "offset"), [(1000, 0), (0.001, 0), (1, 273.15)])
def test_indifferent_to_units(factor, offset):
    x, model = waves(GRAPH, 40), presets.tracker(GRAPH, 4, calibration_steps=10).double()
    plain, converted = model(x[:20], x[20:]), model(factor * x[:20] + offset, factor * x[20:] + offset)
    assert torch.equal(converted.positions, plain.positions)
    np.testing.assert_allclose((converted.estimate - offset) / factor, plain.estimate, atol=1e-4)
    np.testing.assert_allclose(converted.std / factor, plain.std, atol=1e-4)


def test_a_reading_is_remembered_after_the_sensor_has_left():
    model, history = presets.tracker(GRAPH, 1, calibration_steps=0), waves(GRAPH, 20)
    start = model.start(history, [7])

    def two_steps_later(reading):
        _, state = model.step(start, [reading])
        for _ in range(2):
            estimate, state = model.step(state, [np.nan], [30])
        return estimate[7]

    assert two_steps_later(history[-1, 7] + 1) - two_steps_later(history[-1, 7]) > 0.2


def test_learns_a_new_pattern_and_a_drifting_mean():
    rng = np.random.default_rng(0)
    novelty = np.linspace(0, 1, 60)[:, None] * (3 + 2 * np.cos(3 * GRAPH.pos[:, 1]))
    history, field = 0.2 * rng.standard_normal((20, 40)), novelty + 0.2 * rng.standard_normal((60, 40))
    estimate = presets.tracker(GRAPH, 5, calibration_steps=20)(history, field).estimate
    assert ((estimate[-1].numpy() - novelty[-1]) ** 2).mean() < 0.25 * novelty[-1].var()


@pytest.mark.parametrize("liveliness", [0.3, 1, 5])
def test_intervals_cover_even_when_the_field_changes_its_temper(liveliness):
    rng, truth = np.random.default_rng(0), [np.zeros(40)]
    root = reference.spectral_filter(dense(GRAPH), lambda ratio: (1 + 30 * ratio) ** -1.0)
    for step in range(299):
        truth.append(0.7 * truth[-1] + (1 if step < 100 else liveliness) * root @ rng.standard_normal(40))
    x = truth + 0.03 * rng.standard_normal((300, 40))
    result = presets.tracker(GRAPH, 5, noise_std=0.03, calibration_steps=30)(x[:100], x[100:])
    covered = (result.estimate - torch.tensor(np.array(truth[100:]))).abs() < 1.645 * result.std
    assert 0.8 < covered[60:].float().mean() < 0.97


def test_a_graph_with_more_nodes_than_patterns():
    graph = point_graph(1500)
    history, field = np.split(waves(graph, 40), [30])
    result = presets.tracker(graph, 12, rank=24, calibration_steps=0)(history, field)
    error = result.estimate.numpy() - field
    assert (error**2).mean() < 0.1 * ((field - history.mean(0)) ** 2).mean()
    assert (np.abs(error) < 1.645 * result.std.numpy()).mean() > 0.8
    basis = result.state.belief.prior.basis
    torch.testing.assert_close(basis.T @ basis, torch.eye(24))


@pytest.mark.parametrize("snapshots", [2, 5])
@pytest.mark.parametrize("graph", [GRAPH, Graph([[], []], num_nodes=3), Graph([[], []], num_nodes=1)])
def test_the_shortest_histories_and_barest_graphs(graph, snapshots):
    x = waves(graph, snapshots + 3)
    result = presets.tracker(graph, 1, noise_std=0, calibration_steps=2)(x[:snapshots], x[snapshots:])
    assert result.estimate.isfinite().all() and (result.std > 0).all()
    read = result.positions[:-1]
    np.testing.assert_allclose(
        result.estimate.gather(1, read), np.take_along_axis(x[snapshots:], read.numpy(), 1), atol=1e-2
    )


@pytest.mark.parametrize("signal", SIGNALS)
def test_beats_the_paper_on_its_own_signals(signal):
    graph = sensor_graph(128)
    truth = SIGNALS[signal](graph, 40, 1, 0)[0]
    history, field = np.split(truth + np.random.default_rng(0).normal(0, 0.1, truth.shape), [20])
    tracker, paper = (
        ((model(history, field).estimate.numpy() - truth[20:]) ** 2).mean()
        for model in (presets.tracker(graph, 8, calibration_steps=20), presets.paper(graph, 8))
    )
    assert tracker < paper


@pytest.mark.parametrize("time", [20.2, 21, 25], ids=["same step", "next step", "later"])
@torch.no_grad()
def test_a_step_leaves_the_covariance_of_its_state_alone(time):
    graph = point_graph(20)
    model, x = presets.tracker(graph, 3, calibration_steps=0), waves(graph, 22)
    _, state = model.step(model.start(x[:20], time=np.arange(20)), x[20, :3], nodes=[0, 1, 2], time=20)
    before = state.belief.posterior.state.covariance.clone()
    model.step(state, x[21, 3:6], nodes=[3, 4, 5], time=time)
    assert torch.equal(state.belief.posterior.state.covariance, before)


@torch.no_grad()
def test_a_vast_graph_drops_only_the_details_neighbours(monkeypatch):
    graph = point_graph(300)
    x = waves(graph, 40)
    monkeypatch.setattr("dsp_torch.statespace.fitting.dense_history._LARGEST_AREA", 100)
    usual = presets.tracker(graph, 8, rank=24, calibration_steps=4).start(x[:30]).belief.prior
    monkeypatch.setattr("dsp_torch.statespace.fitting.reduction._DETAIL_WORK", 1)
    result = presets.tracker(graph, 8, rank=24, calibration_steps=4)(x[:30], x[30:])

    thrifty = result.state.belief.prior
    assert thrifty.detail.neighbours.flatten().tolist() == list(range(300))
    torch.testing.assert_close(thrifty.detail.variance, usual.detail.variance)
    torch.testing.assert_close(thrifty.covariances, usual.covariances)
    assert ((result.estimate.numpy() - x[30:]) ** 2).mean() < 0.2 * x[30:].var()
