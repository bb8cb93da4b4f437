"""The filter, the smoother and the likelihood, against a dense Gaussian process in NumPy."""

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

from dsp_torch.statespace import FieldProcess, Fit, Measurements
from dsp_torch.statespace.fitting.calibration import Diagnostics, Episode, evaluate
from dsp_torch.statespace.fitting.dense_history import DenseHistory
from dsp_torch.statespace.fitting.sparse_history import SparseHistory
from dsp_torch.statespace.geometry import Geometry
from dsp_torch.statespace.inference import kalman
from dsp_torch.statespace.inference.local import LocalKriging
from dsp_torch.statespace.inference.posterior import Posterior, mean_at_nodes, variance_at_nodes
from dsp_torch.statespace.inference.smoother import smooth
from dsp_torch.statespace.inputs import Points
from tests.samples import point_graph, waves

NODES, STEPS, NOISE = 14, 12, 0.2


class Dense:
    """A process with random hyperparameters, written out over all steps and nodes."""

    def __init__(self, kind, nodes=NODES, rank=NODES):
        graph, rng = point_graph(nodes), np.random.default_rng(0)
        self.geometry = Geometry(graph, torch.zeros((), dtype=torch.float64))
        history = torch.tensor(waves(graph, 40))
        if kind == "sparse":
            source = SparseHistory(Measurements.of(history), self.geometry, NOISE)
        else:
            source = DenseHistory(history, self.geometry, NOISE)
        self.process = FieldProcess().double().requires_grad_(False)
        for name, parameter in self.process.named_parameters():
            parameter += 0.3 * (name != "log_noise") * torch.tensor(rng.standard_normal(parameter.shape))
        self.setting, nodes_at = source.statistics(1 / 7)
        self.prior = Fit(self.process, self.setting, nodes_at, source.importance, Diagnostics()).prior(
            self.geometry, rank
        )
        self.noise = float(self.prior.noise_variance)

        self.nodes = nodes_at(self.geometry, torch.arange(nodes))
        self.time, self.node = np.divmod(np.arange(STEPS * nodes), nodes)
        everything, unit = self.points(slice(None)), self.setting.unit
        self.mean = self.setting.level + unit * self.process.mean(everything, self.setting).numpy()
        self.covariance = unit**2 * self.process.covariance(everything, everything, self.setting).numpy()
        self.truth = rng.multivariate_normal(self.mean, self.covariance)
        # Steps 3 and 4 are absent, step 6 has more readings than nodes, and others have repeats.
        read = np.r_[
            rng.choice(len(self.time), 30 * nodes // NODES), 6 * nodes + np.arange(2 * NODES) % nodes
        ]
        self.read = np.sort(read[~np.isin(self.time[read], [3, 4])])
        self.values = self.truth[self.read] + NOISE * rng.standard_normal(len(self.read))

    def points(self, rows):
        return Points(self.nodes, torch.tensor(self.node[rows]), torch.tensor(self.time[rows]))

    def log(self, noise=np.nan):
        columns = self.time[self.read], self.node[self.read], self.values, noise + 0 * self.values
        return Measurements(*map(torch.tensor, columns))

    def regression(self, until=STEPS, noise=None):
        kept = self.time[self.read] <= until
        read, noise = (
            self.read[kept],
            np.broadcast_to(self.noise if noise is None else noise, kept.shape)[kept],
        )
        gain = self.covariance[:, read] @ np.linalg.inv(self.covariance[np.ix_(read, read)] + np.diag(noise))
        mean = self.mean + gain @ (self.values[kept] - self.mean[read])
        variance = np.diag(self.covariance - gain @ self.covariance[read])
        return mean.reshape(STEPS, -1), variance.reshape(STEPS, -1)

    def filtered(self, time, noise=np.nan):
        log = self.log(noise)
        posterior = Posterior.filtered(self.prior, log[log.time <= time], time)
        state = posterior.state
        moments = (kalman.field_mean(state, self.prior), kalman.field_covariance(state, self.prior, time))
        return [
            f(self.prior, m, posterior.detail).numpy()
            for f, m in zip((mean_at_nodes, variance_at_nodes), moments, strict=True)
        ]


@pytest.fixture(scope="module", params=["sparse", "dense"])
def dense(request):
    return Dense(request.param)


@pytest.mark.parametrize("time", [0, 4, 5, 6, 11])
def test_the_filter_is_regression_on_the_past(dense, time):
    noise = np.linspace(0.01, 0.5, len(dense.read))
    for found, expected in zip(dense.filtered(time, noise), dense.regression(time, noise), strict=True):
        np.testing.assert_allclose(found, expected[time], atol=1e-6)


@pytest.mark.parametrize("segment_numbers", [1, 2**24])
def test_the_smoother_is_regression_on_everything(dense, segment_numbers, monkeypatch):
    monkeypatch.setattr("dsp_torch.statespace.inference.smoother._SEGMENT_NUMBERS", segment_numbers)
    for found, expected in zip(smooth(dense.prior, dense.log(), STEPS)[:2], dense.regression(), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-6)


def test_both_likelihoods_are_the_joint_density(dense):
    read, prior, unit = dense.read, dense.prior, dense.setting.unit
    covariance = dense.covariance[np.ix_(read, read)] + dense.noise * np.eye(len(read))
    expected = multivariate_normal(dense.mean[read], covariance).logpdf(dense.values)

    posterior, total = Posterior.filtered(prior, dense.log()[:0], 0), 0
    for time, part in dense.log().by_step():
        noise = torch.full_like(part.value, dense.noise)
        posterior, update = posterior.predict(prior, time).condition(prior, part.node, part.value, noise)
        total += float(update.log_likelihood)
    assert total == pytest.approx(expected, abs=1e-5)

    values = torch.tensor((dense.values - dense.setting.level) / unit)
    evaluation = evaluate(
        dense.process, Episode(dense.setting, dense.points(read), dense.points(read), values)
    )
    assert float(evaluation.log_likelihood) - len(read) * np.log(unit) == pytest.approx(expected, abs=0.02)


def test_calibration_judges_what_the_filter_would_have_said(dense):
    rows, unit = np.r_[dense.read, np.arange(len(dense.time))], dense.setting.unit
    values = torch.tensor((np.r_[dense.values, dense.truth] - dense.setting.level) / unit)
    evaluation = evaluate(
        dense.process, Episode(dense.setting, dense.points(dense.read), dense.points(rows), values)
    )
    mean, variance = np.stack([np.array(dense.regression(t))[:, t] for t in range(STEPS)], 1).reshape(2, -1)
    np.testing.assert_allclose(evaluation.errors * unit, dense.truth - mean, atol=5e-3)
    np.testing.assert_allclose(evaluation.variances * unit**2, variance, atol=5e-3)


def test_the_parts_are_matern_kernels_that_fade():
    dense = Dense("sparse")
    kernel, setting = dense.process.kernel, dense.setting._replace(frequency=torch.tensor(0.0))
    for factor, kept in zip(kernel.log_factors[1:4], (1, 0, 2), strict=True):
        factor.fill_(-np.inf).view(-1)[kept] = 0
    kernel.far.smoothness_logits.fill_(40)
    for parameter in kernel.map_distance.log_stretch, kernel.map_distance.shear:
        parameter.zero_()
    places = dense.geometry.places.numpy()[dense.node]
    r = np.linalg.norm(places[:, None] - places, axis=-1) / float(kernel.far.log_length.exp())
    lifetime = float(dense.process.log_lifetimes[1].exp())
    expected = (1 + r + r**2 / 3) * np.exp(-r - np.abs(dense.time[:, None] - dense.time) / lifetime)
    found = dense.process.covariance(dense.points(slice(None)), dense.points(slice(None)), setting)
    np.testing.assert_allclose(found / found[0, 0], expected, atol=1e-6)


@pytest.mark.parametrize("kind", ["sparse", "dense"])
def test_a_small_basis_with_detail_stays_near_the_exact_answer(kind):
    dense = Dense(kind, nodes=70, rank=8)
    truth, (exact, variance) = dense.truth.reshape(STEPS, -1), dense.regression()
    mean, found = (x.numpy() for x in smooth(dense.prior, dense.log(), STEPS)[:2])
    assert ((mean - truth) ** 2).mean() < 1.15 * ((exact - truth) ** 2).mean()
    assert 0.7 < found.mean() / variance.mean() < 1.3
    online = np.array([dense.filtered(t)[0] - truth[t] for t in range(STEPS)])
    exact_online = np.array([dense.regression(t)[0][t] - truth[t] for t in range(STEPS)])
    assert (online**2).mean() < 1.15 * (exact_online**2).mean()


def test_a_large_state_is_smoothed_in_single_precision(dense, monkeypatch):
    monkeypatch.setattr("dsp_torch.statespace.inference.smoother._LARGE_STATE", 0)
    found, expected = np.array(smooth(dense.prior, dense.log(), STEPS)[:2]), np.array(dense.regression())
    assert 1e-8 < np.abs(found - expected).max() < 1e-3


def test_a_later_period_is_regression_on_its_own_readings():
    dense = Dense("sparse")
    late = dense.time[dense.read] >= 5
    dense.read, dense.values = dense.read[late], dense.values[late]
    found = smooth(dense.prior, dense.log(), STEPS - 5, 5)[:2]
    np.testing.assert_allclose(found, np.array(dense.regression())[:, 5:], atol=1e-6)


def test_local_kriging_is_near_regression_on_all_of_a_step():
    dense = Dense("sparse", nodes=200, rank=4)
    process, nodes, setting = dense.process, dense.nodes, dense.setting
    covariance = setting.unit**2 * process.kernel(nodes, nodes).sum(0).numpy()
    truth = np.random.default_rng(0).multivariate_normal(np.zeros(200), covariance)
    read = np.flatnonzero(nodes.place[:, 0].abs() > 0.3)
    log = Measurements(*map(torch.tensor, (0 * read, read, truth[read], np.full(len(read), 0.01))))
    unread, mean, variance = LocalKriging(nodes, process, setting)(log, torch.ones(3, 200).double())
    assert set(unread.tolist()) == set(range(200)) - set(read)
    gain = covariance[:, read] @ np.linalg.inv(covariance[np.ix_(read, read)] + 0.01 * np.eye(len(read)))
    exact = np.diag(covariance - gain @ covariance[read])[unread]
    assert ((mean.numpy() - (gain @ truth[read])[unread]) ** 2).mean() < 0.05 * exact.mean()
    assert (variance.numpy() > exact).all() and variance.mean() < 1.05 * exact.mean()
