"""The part of a field that a history's covariates explain."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dsp_torch._linalg import full_precision
from dsp_torch._tree import stack_runs
from dsp_torch.graph import Graph
from dsp_torch.nn.estimators.node_statistics import check_dense
from dsp_torch.statespace.covariates import CovariateMoments, Regressors
from dsp_torch.statespace.fitting.dense_history import DenseHistory
from dsp_torch.statespace.fitting.slopes import trend
from dsp_torch.statespace.geometry import Geometry


@dataclass(frozen=True)
class CovariateTrend:
    """A regression on the covariates, at one step. Each tensor has the runs' dimensions in front.

    Attributes:
        regressors: Standardise the covariates.
        slopes: `[V, F]`.
        covariates: The step's values of those that change in time, `[N, C]`.
    """

    regressors: Regressors
    slopes: Tensor
    covariates: Tensor | None

    def at(self, covariates: Tensor | None) -> "CovariateTrend":
        """The trend at another step. Without covariates, the last ones are held."""
        return self if covariates is None else replace(self, covariates=covariates)

    @property
    def features(self) -> Tensor:
        """The standardised covariates, `[..., N, F]`."""
        *runs, count, _ = self.regressors.usual.shape
        nodes = torch.arange(count, device=self.slopes.device).expand(*runs, -1)
        return self.regressors.features(nodes, self.covariates)

    @property
    @full_precision
    def values(self) -> Tensor:
        """`[..., N·V]`."""
        return (self.features @ self.slopes.mT).flatten(-2)


@torch.no_grad()
@full_precision
def detrended(
    history: Tensor, graph: Graph, covariates: Tensor | None, variables: int
) -> tuple[Tensor, CovariateTrend | None]:
    """What the covariates leave of a history `[..., H, N·V]`, and their trend at its last step, if any."""
    if covariates is None and graph.covariates is None:
        return history, None
    runs, geometry = history.reshape(-1, *history.shape[-2:]), Geometry(graph, history, variables)
    series = [None] * len(runs) if covariates is None else covariates.reshape(-1, *covariates.shape[-3:])
    fitted = [_of_one_run(run, geometry, each) for run, each in zip(runs, series, strict=True)]
    return stack_runs(fitted, history.shape[:-2])


def _of_one_run(history: Tensor, geometry: Geometry, series: Tensor | None) -> tuple[Tensor, CovariateTrend]:
    check_dense(history, geometry.variables)
    moments = None if series is None else CovariateMoments.of(series)
    regressors = Regressors.of(geometry.graph.covariates, moments, geometry.variables, history)
    values, inputs = (history, None) if series is None else _prewhitened(history, series, geometry.variables)
    slopes = DenseHistory(values, geometry, 0.0, None, regressors, inputs).slopes
    assert regressors is not None and slopes is not None
    last = None if series is None else series[-1].detach().clone()
    residuals = history - trend(regressors, slopes, series)
    return residuals, CovariateTrend(regressors, slopes.view(geometry.variables, -1), last)


def _prewhitened(history: Tensor, series: Tensor, variables: int) -> tuple[Tensor, Tensor]:
    """The Cochrane–Orcutt transform: subtract ρ times the last anomalies, for the autocorrelation ρ.

    The network carries a lasting anomaly on by itself. A noisy covariate that was credited with that anomaly
    would only add its noise to the estimate.
    """
    anomalies = (history - history.nanmean(0)).unflatten(1, (-1, variables))
    correlations = (anomalies[1:] * anomalies[:-1]).nanmean((0, 1)) / anomalies.square().nanmean((0, 1))
    rho = correlations.mean().clamp(0, 1)
    whitened = history[1:] - rho * anomalies[:-1].flatten(1)
    if not DenseHistory.suits(whitened, variables):  # Too few readings follow one another.
        return history, series
    return whitened, series[1:] - rho * (series[:-1] - series.mean(0))
