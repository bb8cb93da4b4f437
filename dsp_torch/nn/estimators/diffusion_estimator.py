"""A recurrent graph network that learns how a field moves, and where it is uncertain."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from dsp_torch._checks import whole_number
from dsp_torch._linalg import identity_like, rows_at
from dsp_torch.graph import Graph
from dsp_torch.nn.estimators.covariate_trend import CovariateTrend, detrended
from dsp_torch.nn.estimators.node_statistics import STATIC_FEATURES, NodeStatistics
from dsp_torch.nn.interfaces import Belief, Estimator, Forecast
from dsp_torch.nn.networks.diffusion_cell import DiffusionCell
from dsp_torch.nn.readings import Readings, refuse_noise_std, takes_readings
from dsp_torch.nn.sensing.cheb_filter import ChebFilter
from dsp_torch.statespace.inference.faults import faulty

_HISTORY = 2000  # The statistics come from at most this many snapshots, in training as in use.
_RELAXATION_STEPS = 20
_SHRINKAGE, _RIDGE, _INITIAL_GAIN = 0.2, 0.5, 0.5
_FAULT_FACTOR = 5  # Times the largest anomaly in the history.


@dataclass(frozen=True)
class DiffusionBelief(Belief):
    """The state of a `DiffusionEstimator`. With V variables, N counts the points.

    Attributes:
        statistics: Those of the history, less its trend.
        limit: A reading further than this from its node's mean is taken for a fault, `[..., V]`.
        hidden_state: The network's, `[..., N, width]`.
        variance: That of the estimate, `[..., N]`.
        time: The number of the last step, `[...]`.
        unread: How many steps in a row have had no reading, `[...]`.
        rejected: Which of the last readings were taken for faults, `[..., M]`.
        trend: What any covariates explain of the estimate.
    """

    statistics: NodeStatistics
    limit: Tensor
    hidden_state: Tensor
    variance: Tensor
    time: Tensor
    unread: Tensor
    rejected: Tensor
    trend: CovariateTrend | None = None

    @property
    def std(self) -> Tensor:
        return self.variance.sqrt()

    @property
    def suspect(self) -> Tensor:
        return self.rejected


class DiffusionEstimator(Estimator[DiffusionBelief]):
    """x̂ = the usual field + f(h) + a·k, with the variance g(h), where h is the state of a `DiffusionCell`.

    k is the kriging of this step's readings under the history's correlations, and a is a learned gain. As h
    is bounded, the estimate cannot drift. The cell is given the readings, their innovations, the kriging of
    both, and each node's statistics. All are in units of the history's anomalies, so the weights suit any
    field, graph and number of sensors.

    The usual field includes the history's regression on any covariates. The cell also sees the graph's
    covariates and edge features, and as many changing covariates as it was built for. Several variables share
    the cell, each in its own units, and inform each other through the kriging.

    While nothing is read, the estimate relaxes to the usual field and the variance never falls.

    Args:
        graph: The graph to pass messages on.
        width: The size of h.
        variables: V, if values have a last axis of variables. No weight depends on it.
        covariates: How many changing covariates the cell has weights for. With 0, any number of them
            act through the regression alone.
    """

    takes_covariates = True

    def __init__(
        self, graph: Graph, width: int = 32, variables: int | None = None, covariates: int = 0
    ) -> None:
        super().__init__()
        self.graph, self.width = graph, whole_number("width", width, 1)
        self.num_variables = None if variables is None else whole_number("variables", variables, 1)
        self.num_covariates = whole_number("covariates", covariates, 0)
        self.cell = DiffusionCell(graph, STATIC_FEATURES + 6, 3, width, self.num_covariates)
        self.head = nn.Sequential(nn.Linear(width, width), nn.SiLU(), nn.Linear(width, 2))
        self.kriging_gain = nn.Parameter(torch.tensor(_INITIAL_GAIN))

    def reset_parameters(self) -> None:
        super().reset_parameters()
        nn.init.constant_(self.kriging_gain, _INITIAL_GAIN)

    def extra_repr(self) -> str:
        return f"width={self.width}, kriging_gain={self.kriging_gain.item():.3g}"

    def start(
        self, history: Tensor, sensing: ChebFilter, covariates: Tensor | None = None
    ) -> DiffusionBelief:
        if not sensing.is_identity:
            raise ValueError("DiffusionEstimator needs sensors that read single nodes")
        given, variables = 0 if covariates is None else covariates.shape[-1], self._variables
        if self.num_covariates not in (0, given):
            raise ValueError(
                f"the network has weights for {self.num_covariates} changing covariates, but the history has "
                f"{given}; give it those that it was trained with, in the same order"
            )
        history = _recent_and_sound(history.detach(), variables)
        history, trend = detrended(history, self.graph, covariates, variables)
        statistics = NodeStatistics.of(history, self.graph, variables)
        largest = (history - statistics.mean[..., None, :]).abs().nan_to_num().amax(-2)
        limit = _FAULT_FACTOR * largest.unflatten(-1, (-1, variables)).amax(-2)
        time = torch.full_like(limit[..., 0], history.shape[-2] - 1, dtype=torch.long)
        return self._uninformed(statistics, limit, time, trend)

    @takes_readings
    def forward(self, belief: DiffusionBelief, readings: Readings) -> DiffusionBelief:
        refuse_noise_std(self, readings)
        if readings.covariates is not None and (belief.trend is None or belief.trend.covariates is None):
            raise ValueError(
                "the network learns the covariates' effects from the history; give them to start"
            )
        if belief.trend is None:
            return self._updated(belief, readings.nodes, readings.values, None)
        trend = belief.trend.at(readings.covariates)
        explained, rest = trend.values, replace(belief, estimate=belief.estimate - belief.trend.values)
        residuals = readings.values - explained.gather(-1, readings.nodes)
        rest = self._updated(rest, readings.nodes, residuals, trend.features.asinh())
        return replace(rest, estimate=rest.estimate + explained, trend=trend)

    def _updated(
        self, belief: DiffusionBelief, nodes: Tensor, readings: Tensor, covariates: Tensor | None
    ) -> DiffusionBelief:
        """One step for the field less its trend, given the standardised `covariates` `[..., N, F]`."""
        known, time, variables = belief.statistics, belief.time + 1, self._variables
        rejected = (readings - known.mean.gather(-1, nodes)).abs() > belief.limit.gather(
            -1, nodes % variables
        )
        observed = ~(readings.isnan() | rejected)
        cycle = known.cycle_at(time)
        usual = _usual_field(known, cycle, variables)
        last = (belief.estimate - usual) / known.unit

        unit = known.unit.expand_as(usual).gather(-1, nodes)
        anomalies = (readings.where(observed, 0) - usual.gather(-1, nodes)) / unit
        values = torch.stack([torch.ones_like(anomalies), anomalies, anomalies - last.gather(-1, nodes)], -1)
        values = values * observed[..., None]
        sums = last.new_zeros(*last.shape, 3).scatter_add(-2, nodes[..., None].expand_as(values), values)
        sources = sums / sums[..., :1].clamp_min(1)
        interpolated = [
            _interpolated(known.anomalies, known.spread, nodes, values[..., 1:], observed),
            _interpolated(known.changes, known.spread, nodes, values[..., 2:], observed),
        ]
        own = torch.stack([last, cycle, (known.mean - usual) / known.unit], -1)
        features = torch.cat([own, *interpolated, known.features], -1)

        # To the cell, the variables are one more dimension of the batch.
        inputs = (
            x.unflatten(-2, (-1, variables)).movedim(-3, 0) for x in (features, sources, belief.hidden_state)
        )
        state = self.cell(*inputs, None if covariates is None else covariates.movedim(-2, 0)[..., None, :])
        anomaly, spread = self.head(state).to(last).movedim(0, -3).flatten(-3, -2).unbind(-1)
        estimate = usual + known.unit * (2 * anomaly + self.kriging_gain * interpolated[0][..., 0])
        variance = known.unit**2 * (nn.functional.softplus(spread) ** 2 + 1e-4)

        unread = (belief.unread + 1) * ~observed.any(-1)
        if unread.any():
            kept = (-unread[..., None].to(last) / _RELAXATION_STEPS).exp()
            relaxed = ((known.unit * known.spread) ** 2).lerp(variance, kept**2).maximum(belief.variance)
            estimate, variance = usual.lerp(estimate, kept), relaxed.where(unread[..., None] > 0, variance)
        state = state.movedim(0, -3).flatten(-3, -2)
        return DiffusionBelief(estimate, known, belief.limit, state, variance, time, unread, rejected)

    def wait(self, belief: DiffusionBelief, steps: int) -> DiffusionBelief:
        if steps > 4 * _RELAXATION_STEPS:  # By then the readings are forgotten.
            fresh = self.restart(belief, belief.time + steps + 1)
            return replace(
                fresh, variance=fresh.variance.maximum(belief.variance), unread=belief.unread + steps
            )
        for _ in range(steps):
            belief = self._unread_step(belief)
        return replace(belief, time=belief.time + min(steps, 0))

    def restart(self, belief: DiffusionBelief, step: Tensor) -> DiffusionBelief:
        return self._uninformed(belief.statistics, belief.limit, step - 1, belief.trend)

    def forecast(self, belief: DiffusionBelief, steps: int, **known: Any) -> Forecast:
        estimates, stds, covariates = [], [], known.get("covariates")
        for step in range(steps):
            belief = self._unread_step(belief, None if covariates is None else covariates[..., step, :, :])
            estimates.append(belief.estimate)
            stds.append(belief.std)
        return Forecast(torch.stack(estimates, -2), torch.stack(stds, -2))

    def anticipate(
        self, belief: DiffusionBelief, nodes: Tensor, heard: Tensor, **known: Any
    ) -> DiffusionBelief:
        expected = self._unread_step(belief, **known).estimate.gather(-1, nodes)
        return self.read(belief, Readings(nodes, expected.where(heard, torch.nan), **known))

    @property
    def _variables(self) -> int:
        return self.num_variables or 1

    def _unread_step(self, belief: DiffusionBelief, covariates: Tensor | None = None) -> DiffusionBelief:
        missing = torch.full_like(belief.estimate[..., :1], torch.nan)
        nodes = torch.zeros_like(missing, dtype=torch.long)
        return self.read(belief, Readings(nodes, missing, covariates=covariates))

    def _uninformed(
        self, statistics: NodeStatistics, limit: Tensor, time: Tensor, trend: CovariateTrend | None
    ) -> DiffusionBelief:
        usual = _usual_field(statistics, statistics.cycle_at(time), self._variables)
        usual = usual if trend is None else usual + trend.values
        state, variance = (
            usual.new_zeros(*usual.shape, self.width),
            (statistics.unit * statistics.spread) ** 2,
        )
        return DiffusionBelief(
            usual, statistics, limit, state, variance, time, 0 * time, usual[..., :0].bool(), trend
        )


def _recent_and_sound(history: Tensor, variables: int) -> Tensor:
    """The history with NaN in place of its faults, and of all but its latest snapshots."""
    later = (~history.isnan().all(-1)).flip(-1).cumsum(-1).flip(-1)
    recent = history.masked_fill((later > _HISTORY)[..., None], torch.nan)
    faults = [
        torch.stack([faulty(run[:, first::variables]) for first in range(variables)], -1)
        for run in recent.reshape(-1, *recent.shape[-2:])
    ]
    return recent.masked_fill(torch.stack(faults).view(recent.shape), torch.nan)


def _usual_field(known: NodeStatistics, cycle: Tensor, variables: int) -> Tensor:
    """The nodes' means and their cycle, each shrunk by s² / (s² + c²) for its variance s.

    Differences between nodes that are small beside the anomalies are mostly chance.
    """

    def shrunk(x: Tensor, variance: Tensor) -> Tensor:
        return x * variance**2 / (variance**2 + _SHRINKAGE**2)

    mean, unit, cycle = (x.unflatten(-1, (-1, variables)) for x in (known.mean, known.unit, cycle))
    level = mean.mean(-2, keepdim=True)
    offsets = (mean - level) / unit
    cycle_variance = known.cycle.unflatten(-2, (-1, variables)).square().mean(-3, True).sum(-1) / 2
    departures = shrunk(offsets, offsets.square().mean(-2, True)) + shrunk(cycle, cycle_variance)
    return (level + unit * departures).flatten(-2)


def _interpolated(factor: Tensor, spread: Tensor, nodes: Tensor, values: Tensor, observed: Tensor) -> Tensor:
    """Kriging of `values` `[..., M, C]` at `nodes` under the correlation FFᵀ, `[..., N, C]`."""
    rows = rows_at(factor, nodes) * observed[..., None]
    values = values / spread.gather(-1, nodes)[..., None]
    gram = rows.mT @ rows if rows.shape[-2] > rows.shape[-1] else rows @ rows.mT
    ridged = (gram + _RIDGE * identity_like(gram)).to(values)
    if rows.shape[-2] > rows.shape[-1]:  # The same weights, from the smaller of the two systems.
        weights = torch.linalg.solve_ex(ridged, (rows.mT @ values).to(values))[0]
    else:
        weights = rows.mT @ torch.linalg.solve_ex(ridged, values)[0]
    return factor @ weights * spread[..., None]
