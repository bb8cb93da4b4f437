"""A first estimate of the covariates' coefficients, so that the other terms describe what is left."""

import numpy as np
import torch
from torch import Tensor

from dsp_torch._linalg import on_device
from dsp_torch.statespace.covariates import Regressors
from dsp_torch.statespace.measurements import Measurements

_FOLDS, _RIDGES = 8, (1e3, 1, 0.3, 0.1, 0.03, 0.01, 1e-3, 1e-6)


def initial_slopes(log: Measurements, regressors: Regressors) -> Tensor:
    """The coefficients `[V·F]`, by ridge regression within the nodes and then between them.

    Each is shrunk as far as cross-validation allows, over periods and over nodes in turn, so that a
    useless covariate gets next to none.
    """
    variables, changing = regressors.variables, regressors.changing
    covariates = None if log.covariates is None else log.covariates.T
    at_readings = regressors.features(log.node // variables, covariates)
    features, value, time, node = (
        x.detach().cpu().numpy() for x in (at_readings, log.value, log.time, log.node)
    )
    slopes = np.zeros((variables, features.shape[1]))
    for variable in np.unique(node % variables):
        own = node % variables == variable
        x, y, slot = (
            features[own].astype(float),
            value[own].astype(float),
            np.unique(node[own], False, True)[1],
        )
        count = np.bincount(slot)
        table = np.column_stack([x, y - y.mean()])
        means = np.stack([np.bincount(slot, column) for column in table.T], 1) / count[:, None]
        # As under random effects, a node's mean is removed as far as its readings can tell it.
        within = table - ((1 - (1 + count) ** -0.5)[:, None] * means)[slot]
        periods = np.searchsorted(np.quantile(time[own], np.arange(1, _FOLDS) / _FOLDS), time[own])
        first = _ridge(within[:, :changing], within[:, -1], periods)
        rest = means[:, -1] - means[:, :changing] @ first
        slopes[variable] = np.r_[first, _ridge(means[:, changing:-1], rest, np.arange(len(rest)) % _FOLDS)]
    return on_device(slopes.ravel(), log.value)


def trend(regressors: Regressors, slopes: Tensor, series: Tensor | None) -> Tensor:
    """Db at all points, `[T, N·V]` for covariates `[T, N, C]`, or `[N·V]` without any that change."""
    slopes, changing = slopes.view(regressors.variables, -1).T, regressors.changing
    total = regressors.static @ slopes[changing:]
    if series is not None:
        each = regressors.weight[:changing, None] * slopes[:changing]
        total = torch.stack([total + (step - regressors.usual) @ each for step in series])
    return total.flatten(-2)


def _ridge(x: np.ndarray, y: np.ndarray, fold: np.ndarray) -> np.ndarray:
    """The strongest ridge whose held-out error is within a standard error of the least."""
    folds = [fold == each for each in np.unique(fold)]
    if len(folds) < 4 or not x.size:
        return np.zeros(x.shape[1])

    def solved(rows: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        centre, level = x[rows].mean(0), y[rows].mean()
        gram = np.atleast_2d(np.cov(x[rows].T, bias=True))
        moment = (x[rows] - centre).T @ (y[rows] - level) / len(y[rows])
        weights = np.stack(
            [np.linalg.solve(gram + ridge * np.eye(len(gram)), moment) for ridge in _RIDGES], 1
        )
        return weights, level - centre @ weights

    errors = []
    for held in folds:
        weights, intercepts = solved(~held)
        errors.append(((x[held] @ weights + intercepts - y[held, None]) ** 2).mean(0))
    excess = np.array(errors) - np.array(errors)[:, [np.mean(errors, 0).argmin()]]
    good = excess.mean(0) <= excess.std(0, ddof=1) / len(folds) ** 0.5
    return solved(slice(None))[0][:, good.argmax()]
