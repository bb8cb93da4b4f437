from dataclasses import replace

import numpy as np
import pytest
import torch

import dsp_torch as dsp
from dsp_torch import presets
from dsp_torch.nn.estimators.kalman_belief import KalmanBelief
from tests.samples import point_graph, waves

GRAPH = point_graph()
X = waves(GRAPH, 160)
NODES = np.array([3, 11, 20, 31])
READ = X[40:, NODES]


def tracker(**options):
    return presets.tracker(GRAPH, 4, noise_std=0.05, **{"calibration_steps": 0} | options).double()


def states(model, state, readings):
    """The state after each step of `readings` `[..., T, 4]`, which are taken at the same nodes."""
    result, readings = [], torch.as_tensor(readings)
    for values in readings.unbind(-2):
        result.append(
            state := model.step(state, values, nodes=np.broadcast_to(NODES, values.shape).copy())[1]
        )
    return result


def spoiled(first, values, steps):
    readings = READ[:steps].copy()
    readings[first : first + len(values), 1] = values
    return readings


def errors(run):
    return np.array(
        [np.abs(state.belief.estimate.numpy() - x).mean() for state, x in zip(run, X[40:], strict=False)]
    )


@pytest.fixture
def fixed_variances(monkeypatch):
    """Retraction is exact for the variances that the filter used, so these must not adapt."""
    monkeypatch.setattr(KalmanBelief, "adapted", lambda self, *_: self)


@pytest.mark.parametrize(
    "wrong", [[READ[5, 1] + 0.01] * 3, [5.0, 5.0], [850.0, 851.0]], ids=["stuck", "stuck far off", "spikes"]
)
def test_retracted_readings_count_as_missing(wrong, fixed_variances):
    model = tracker()
    start = model.start(X[:40])
    got, wanted = (states(model, start, spoiled(5, v, 8))[-1].belief for v in (wrong, [np.nan] * len(wrong)))
    torch.testing.assert_close(got.posterior.state.mean, wanted.posterior.state.mean)
    torch.testing.assert_close(got.posterior.state.covariance, wanted.posterior.state.covariance)
    torch.testing.assert_close(got.std, wanted.std)


@pytest.mark.parametrize("rank", [None, 8], ids=["exact", "detail"])
@pytest.mark.parametrize("size, length", [(850, 2), (4e9, 2), (4e9, 5), (1e18, 2)])
def test_a_glitch_passes_and_leaves_the_guard_as_it_was(size, length, rank):
    model = tracker(rank=rank)
    start, readings = model.start(X[:40]), spoiled(5, size * (1 + np.arange(length) / 50), 20)
    readings[-1, 1] = 100
    run, sound = states(model, start, readings), states(model, start, READ[:20])
    # At worst the filter starts afresh when the glitch ends.
    end = 5 + length
    blank = replace(start, belief=model.estimator.restart(start.belief, torch.tensor(40 + end)))
    afresh = sound[:end] + states(model, blank, READ[end:20])
    assert errors(run)[end:].mean() < 1.1 * errors(afresh)[end:].mean()
    assert run[-1].belief.variance_scale < 1
    assert run[-1].suspect.tolist() == [False, True, False, False]


def test_a_lasting_event_at_one_sensor_is_followed():
    model = tracker()
    run = states(model, model.start(X[:40]), spoiled(5, READ[5:25, 1] + 100, 25))
    assert [step for step, state in enumerate(run) if state.suspect.any()] == [5]
    assert all(state.belief.estimate[NODES[1]] > 90 for state in run[8:])


def test_the_range_and_the_record_forget():
    model = tracker()
    start = model.start(X[:40]).belief.detector
    detector, values = start, torch.tensor(np.random.default_rng(0).normal(2, 0.01, (300, 4)))
    for each in values:
        detector, _ = detector.update(each, torch.arange(4), each, torch.ones(4))
    assert float(detector.max_innovation) == pytest.approx(float(start.max_innovation) / np.e, rel=0.01)
    assert float(detector.high - 2) == pytest.approx(float(start.high - 2) * np.exp(-300 / 5000), rel=0.01)


def test_an_extreme_counts_for_less_only_after_spikes():
    start, sensor, forecast = tracker().start(X[:40]).belief.detector, torch.arange(4), torch.full((4,), 2.0)
    std, extreme = torch.full((4,), 0.1), torch.tensor([2.01, 3.4, 2.02, 2.03]).double()
    assert start.update(extreme, sensor, forecast, std)[1].widening is None
    detector = start
    for values in [90, 2.1, 2.2, 1.9], [2.0, 1.8, -70, 2.1], [2.1, 2.0, 1.9, 50]:
        detector, _ = detector.update(torch.tensor(values).double(), sensor, forecast, std)
    widening = detector.update(extreme, sensor, forecast, std)[1].widening
    assert widening.tolist() == pytest.approx(
        [0, (14 / (0.7 * float(detector.max_innovation))) ** 2 - 1, 0, 0], 1e-4
    )


@pytest.mark.parametrize("wrong", [[2.345] * 3, [850.0, 851.0]], ids=["stuck", "spikes"])
def test_retracted_readings_leave_the_buffer(wrong):
    model, log = tracker(), np.where(np.random.default_rng(0).random((40, 40)) < 0.2, X[:40], np.nan)
    readings = spoiled(5, wrong, 9)
    kept = states(model, model.start(log), readings)[-1].belief.buffer.log
    kept = kept.value[(kept.time >= 40) & ~kept.value.isnan()]
    np.testing.assert_array_equal(kept, readings[~np.isin(readings, wrong)])


def test_the_runs_of_a_batch_are_mended_each_on_its_own():
    model = tracker()
    runs = [
        READ[:12],
        spoiled(4, [2.345] * 5, 12),
        spoiled(5, [850, 851], 12),
        spoiled(3, [1e18, 1.1e18], 12),
    ]
    together = states(model, model.start(np.stack([X[:40]] * 4)), np.stack(runs))[-1]
    for estimate, readings in zip(together.belief.estimate, runs, strict=True):
        torch.testing.assert_close(estimate, states(model, model.start(X[:40]), readings)[-1].belief.estimate)


def test_a_retracted_reading_has_no_gradient(fixed_variances):
    model, readings = tracker(), torch.tensor(spoiled(2, [850, 851], 5), requires_grad=True)
    states(model, model.start(X[:40]), readings)[-1].belief.estimate.sum().backward()
    assert readings.grad[2:4, 1].abs().max() < 1e-9 < readings.grad[4].abs().min()


def test_a_doubt_survives_saving(tmp_path):
    model, readings = tracker(), spoiled(2, [READ[2, 1]] * 3, 5)
    run = states(model, model.start(X[:40]), readings)
    assert run[3].belief.retractable.doubtful is not None
    dsp.save(tmp_path / "state.pt", model, run[3])
    resumed = states(*dsp.load(tmp_path / "state.pt"), readings[4:])
    torch.testing.assert_close(resumed[-1].belief.estimate, run[-1].belief.estimate)
