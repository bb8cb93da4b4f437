"""The filter and the smoother with covariates and two variables, against a dense Gaussian process."""

import numpy as np
import pytest
import torch

from dsp_torch.statespace import FieldProcess, Fit, Measurements
from dsp_torch.statespace.covariates import CovariateMoments, Regressors
from dsp_torch.statespace.fitting.calibration import Diagnostics
from dsp_torch.statespace.fitting.dense_history import DenseHistory
from dsp_torch.statespace.fitting.slopes import initial_slopes
from dsp_torch.statespace.fitting.sparse_history import SparseHistory
from dsp_torch.statespace.geometry import Geometry
from dsp_torch.statespace.inference import kalman, smoother
from dsp_torch.statespace.inference.posterior import Posterior, mean_at_nodes, variance_at_nodes
from dsp_torch.statespace.inference.smoother import smooth
from dsp_torch.statespace.inputs import Points
from tests.samples import point_graph, waves

NODES, STEPS, HISTORY = 9, 8, 40


class Dense:
    def __init__(self, kind):
        graph, rng = point_graph(NODES), np.random.default_rng(0)
        static, past = rng.normal(3, 2, (NODES, 1)), rng.normal(1, 3, (HISTORY, NODES, 1))
        values = np.stack([waves(graph, HISTORY, seed=seed) for seed in (0, 1)], -1) + past * [0.5, -0.2]
        history, series = torch.tensor(values).flatten(1), torch.tensor(past)
        geometry = Geometry(graph, history, 2)
        regressors = Regressors.of(torch.tensor(static), CovariateMoments.of(series), 2, history)
        if kind == "sparse":
            log = Measurements.of(history).with_covariates(series, 2)
            source = SparseHistory(log, geometry, 0.2, None, regressors)
        else:
            source = DenseHistory(history, geometry, 0.2, None, regressors, series)
        process = FieldProcess(variables=2, features=3).double().requires_grad_(False)
        for parameter in process.parameters():
            parameter += 0.5 * torch.tensor(rng.standard_normal(parameter.shape))
        setting, nodes_at = source.statistics(1 / 7)
        fitted = Fit(process, setting, nodes_at, source.importance, Diagnostics(), regressors=regressors)
        self.prior = fitted.prior(geometry, 2 * NODES)

        # The covariates' share is written out here, and the other terms give their own covariances.
        self.covariates = rng.normal(1, 3, (STEPS, NODES, 1))
        time, node, variable = np.indices((STEPS, NODES, 2)).reshape(3, -1)
        usual = past.mean(0)[:, 0]
        features = np.c_[
            (self.covariates[time, node, 0] - usual[node]) / past.var(0).mean() ** 0.5,
            ((static[:, 0] - static.mean()) / static.std())[node],
            ((usual - usual.mean()) / usual.std())[node],
        ]
        design = np.c_[features * (variable == 0)[:, None], features * (variable == 1)[:, None]]
        constant, changing = process.regression.log_variances.exp().numpy() + 1e-4 / 6
        decay = np.exp(-abs(time[:, None] - time) / float(process.regression.log_lifetime.exp()))
        points = Points(
            nodes_at(geometry, torch.arange(2 * NODES)), *map(torch.tensor, (2 * node + variable, time))
        )
        plain, unit = setting._replace(slopes=None), setting.unit
        covariance = process.covariance(points, points, plain).numpy()
        self.covariance = unit**2 * (
            covariance + design * constant @ design.T + design * changing @ design.T * decay
        )
        self.mean = setting.level + unit * (
            process.mean(points, plain).numpy() + design @ setting.slopes.numpy()
        )

        self.read = np.sort(rng.choice(len(time), 45))
        self.time, self.noise = (
            time[self.read],
            (0.04 * process.log_noise.exp().numpy() + 1e-6 * unit**2)[variable],
        )
        self.values = rng.multivariate_normal(self.mean, self.covariance)[self.read]
        columns = self.time, (2 * node + variable)[self.read], self.values, np.nan * self.values
        self.log = Measurements(*map(torch.tensor, columns)).with_covariates(torch.tensor(self.covariates), 2)

    def regression(self, until):
        read, values = self.read[self.time <= until], self.values[self.time <= until]
        gain = self.covariance[:, read] @ np.linalg.inv(
            self.covariance[np.ix_(read, read)] + np.diag(self.noise[read])
        )
        mean, variance = (
            self.mean + gain @ (values - self.mean[read]),
            np.diag(self.covariance - gain @ self.covariance[read]),
        )
        return np.stack([mean, variance]).reshape(2, STEPS, -1)


@pytest.fixture(scope="module", params=["sparse", "dense"])
def dense(request):
    return Dense(request.param)


@pytest.mark.parametrize("time", [0, 3, 7])
def test_the_filter_is_regression_on_the_past(dense, time):
    state = Posterior.filtered(dense.prior, dense.log[dense.log.time <= time], time).state
    prior = dense.prior.given(torch.tensor(dense.covariates[time]))
    mean = mean_at_nodes(prior, kalman.field_mean(state, prior), None)
    variance = variance_at_nodes(prior, kalman.field_covariance(state, prior, time), None)
    np.testing.assert_allclose(torch.stack([mean, variance]), dense.regression(time)[:, time], atol=1e-6)


def test_the_smoother_is_regression_on_everything(dense):
    found = smooth(dense.prior, dense.log, STEPS, covariates=torch.tensor(dense.covariates))
    np.testing.assert_allclose(torch.stack(found[:2]), dense.regression(STEPS), atol=1e-6)


def test_the_variables_are_correlated_but_not_alike(dense):
    correlation = dense.covariance[0, 1] / np.sqrt(dense.covariance[0, 0] * dense.covariance[1, 1])
    assert 1e-3 < abs(correlation) < 0.99


def test_moments_taken_step_by_step_are_those_of_the_series():
    series = torch.randn(12, 5, 2, generator=torch.Generator().manual_seed(0))
    moments = CovariateMoments.of(series[:1])
    for step in series[1:]:
        moments = moments.after(step)
    np.testing.assert_allclose(
        [moments.mean, moments.variance], [series.numpy().mean(0), series.numpy().var(0)], atol=1e-5
    )


def test_first_slopes_find_a_real_effect_and_ignore_useless_covariates():
    rng = np.random.default_rng(0)
    series = torch.tensor(rng.normal(0, 2, (60, 20, 3)))
    regressors = Regressors.of(torch.tensor(rng.normal(size=(20, 8))), CovariateMoments.of(series), 1, series)
    values = 1.5 * (series - series.mean(0))[..., 0] + torch.tensor(
        rng.normal(size=(60, 20)) + rng.normal(size=20)
    )
    slopes = (
        initial_slopes(Measurements.of(values).with_covariates(series, 1), regressors) * regressors.weight
    )
    np.testing.assert_allclose(slopes, [1.5, *[0] * 13], atol=0.1)


@pytest.mark.parametrize("in_segments", [False, True])
def test_the_draws_have_the_posterior_covariance_across_nodes_and_steps(dense, monkeypatch, in_segments):
    if in_segments:  # Then the forward pass is repeated, and must draw the same again.
        monkeypatch.setattr(smoother, "_SEGMENT_NUMBERS", 1)
    prior, read = dense.covariance, dense.read
    given = np.linalg.solve(prior[np.ix_(read, read)] + np.diag(dense.noise[read]), prior[read])
    exact = prior - prior[:, read] @ given
    torch.manual_seed(0)
    found = smooth(dense.prior, dense.log, STEPS, covariates=torch.tensor(dense.covariates), draws=20_000)
    errors, scale = found.errors.flatten(1).numpy(), np.sqrt(np.diag(exact))
    np.testing.assert_allclose(errors.mean(0) / scale, 0, atol=0.04)
    np.testing.assert_allclose(
        np.cov(errors.T) / np.outer(scale, scale), exact / np.outer(scale, scale), atol=0.05
    )
