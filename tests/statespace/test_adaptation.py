import numpy as np
import pytest
import scipy.signal
import torch

from dsp_torch import presets
from dsp_torch.statespace.fitting.dense_history import DenseHistory
from dsp_torch.statespace.geometry import Geometry
from dsp_torch.statespace.inference.adaptation import ChangeMonitor
from dsp_torch.statespace.inference.kalman import Update
from tests.samples import point_graph, waves

GRAPH = point_graph(30)


def noise_over_floor(bias):
    rng, shape = np.random.default_rng(0), torch.eye(6).double()
    monitor, seen = ChangeMonitor.initial(1.0, shape), []
    for step in range(600):
        innovations = torch.tensor(rng.standard_normal(6) + bias * (100 <= step < 200)) / np.hypot(1, bias)
        monitor = monitor.after(Update(shape, shape, innovations, shape), shape[0, 0], shape, torch.tensor(6))
        seen.append(float(monitor.noise / monitor.floor))
    return np.array(seen)


def test_the_process_noise_grows_only_while_the_innovations_keep_their_sign():
    assert noise_over_floor(0).mean() < 3
    biased = noise_over_floor(0.7)
    assert biased[130:200].min() > 20
    # Chance runs of one sign lift single steps, so the return to rest is judged over many.
    assert np.median(biased[300:]) < 2


def test_a_lasting_local_change_is_found_and_covered():
    graph, rng = point_graph(100), np.random.default_rng(0)
    # A field that one reading explains, so only the chance of a change makes a sensor look around.
    truth = np.sin(np.arange(260) / 3)[:, None] * (1 + graph.pos[:, 0])
    change = 0.4 * np.exp(-((graph.pos - [0.2, 0.5]) ** 2).sum(1) / 0.15)
    truth[140:] += change
    x = truth + 0.1 * rng.standard_normal(truth.shape)
    result = presets.tracker(graph, 4, 2, 0.1, calibration_steps=30)(x[:120], x[120:])
    errors = (result.estimate.numpy() - truth[120:])[-60:]
    assert (errors**2).mean() < 0.4 * (change**2).mean()
    assert (np.abs(errors) < 1.645 * result.std.numpy()[-60:]).mean() > 0.75


def fields():
    z = waves(GRAPH, 130, noise=0)
    z = (z - z.mean(0)) / z.std(0)
    sizes = np.geomspace(1, 70, 30)
    return {
        "skewed": np.exp(1.3 * z),
        "bounded": 1 / (1 + np.exp(4 - 3 * z)),
        "uneven": sizes * np.exp(0.6 * z),
    }


@pytest.mark.parametrize("kind", fields())
def test_a_reading_fixes_its_own_node_to_within_its_noise(kind):
    truth = fields()[kind]
    noise = 0.05 * truth.std(0).mean()
    x = truth + noise * np.random.default_rng(1).standard_normal(truth.shape)
    result = presets.tracker(GRAPH, 3, noise_std=noise, calibration_steps=20)(x[:90], x[90:])
    errors = np.take_along_axis(result.estimate.numpy() - truth[90:], result.positions[:-1].numpy(), 1)
    assert result.state.belief.warp is not None
    assert np.sqrt((errors**2).mean()) < 1.2 * noise


@pytest.mark.parametrize("persistence", [0.0, 0.5, 0.9])
def test_a_short_history_gives_its_autocorrelation(persistence):
    x = scipy.signal.lfilter([1], [1, -persistence], np.random.default_rng(0).standard_normal((130, 30)), 0)
    history = DenseHistory(torch.tensor(x[100:]), Geometry(GRAPH, torch.zeros((), dtype=torch.float64)), 0.1)
    assert history.autocorrelation() == pytest.approx(persistence, abs=0.08)


@pytest.mark.parametrize("persistence", [0.1, 0.3])
def test_the_fast_component_starts_with_the_memory_of_the_field(persistence):
    x = scipy.signal.lfilter([1], [1, -persistence], np.random.default_rng(0).standard_normal((60, 30)), 0)
    prior = presets.tracker(GRAPH, 3, noise_std=0.1, calibration_steps=1).start(x).belief.prior
    assert float(prior.persistence[0]) == pytest.approx(persistence, abs=0.1)
