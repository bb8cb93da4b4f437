"""A recurrent graph network that learns how a field moves, and where it is uncertain."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from dsp_torch._checks import whole_number
from dsp_torch._linalg import identity_like, rows_at
from dsp_torch.graph import Graph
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
    """The state of a `DiffusionEstimator`.

    Attributes:
        statistics: Those of the history.
        limit: A reading further than this from its node's mean is taken for a fault, `[..., 1]`.
        hidden_state: The network's, `[..., N, width]`.
        variance: That of the estimate, `[..., N]`.
        time: The number of the last step, `[...]`.
        unread: How many steps in a row have had no reading, `[...]`.
        rejected: Which of the last readings were taken for faults, `[..., M]`.
    """

    statistics: NodeStatistics
    limit: Tensor
    hidden_state: Tensor
    variance: Tensor
    time: Tensor
    unread: Tensor
    rejected: Tensor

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

    While nothing is read, the estimate relaxes to the usual field and the variance never falls.

    Args:
        graph: The graph to pass messages on.
        width: The size of h.
    """

    def __init__(self, graph: Graph, width: int = 32) -> None:
        super().__init__()
        self.graph, self.width = graph, whole_number("width", width, 1)
        self.cell = DiffusionCell(graph, STATIC_FEATURES + 6, 3, width)
        self.head = nn.Sequential(nn.Linear(width, width), nn.SiLU(), nn.Linear(width, 2))
        self.kriging_gain = nn.Parameter(torch.tensor(_INITIAL_GAIN))

    def reset_parameters(self) -> None:
        super().reset_parameters()
        nn.init.constant_(self.kriging_gain, _INITIAL_GAIN)

    def extra_repr(self) -> str:
        return f"width={self.width}, kriging_gain={self.kriging_gain.item():.3g}"

    def start(self, history: Tensor, sensing: ChebFilter) -> DiffusionBelief:
        if not sensing.is_identity:
            raise ValueError("DiffusionEstimator needs sensors that read single nodes")
        history = _recent_and_sound(history.detach())
        statistics = NodeStatistics.of(history, self.graph)
        largest = (history - statistics.mean[..., None, :]).abs().nan_to_num().flatten(-2).amax(-1, True)
        time = torch.full_like(largest[..., 0], history.shape[-2] - 1, dtype=torch.long)
        return self._uninformed(statistics, _FAULT_FACTOR * largest, time)

    @takes_readings
    def forward(self, belief: DiffusionBelief, readings: Readings) -> DiffusionBelief:
        refuse_noise_std(self, readings)
        known, nodes, time = belief.statistics, readings.nodes, belief.time + 1
        rejected = (readings.values - known.mean.gather(-1, nodes)).abs() > belief.limit
        observed = ~(readings.values.isnan() | rejected)
        cycle = known.cycle_at(time)
        usual = _usual_field(known, cycle)
        last = (belief.estimate - usual) / known.unit

        anomalies = (readings.values.where(observed, 0) - usual.gather(-1, nodes)) / known.unit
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

        state = self.cell(*(x.movedim(-2, 0) for x in (features, sources, belief.hidden_state)))
        anomaly, spread = self.head(state).to(last).movedim(0, -2).unbind(-1)
        estimate = usual + known.unit * (2 * anomaly + self.kriging_gain * interpolated[0][..., 0])
        variance = known.unit**2 * (nn.functional.softplus(spread) ** 2 + 1e-4)

        unread = (belief.unread + 1) * ~observed.any(-1)
        if unread.any():
            kept = (-unread[..., None].to(last) / _RELAXATION_STEPS).exp()
            relaxed = ((known.unit * known.spread) ** 2).lerp(variance, kept**2).maximum(belief.variance)
            estimate, variance = usual.lerp(estimate, kept), relaxed.where(unread[..., None] > 0, variance)
        return DiffusionBelief(
            estimate, known, belief.limit, state.movedim(0, -2), variance, time, unread, rejected
        )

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
        return self._uninformed(belief.statistics, belief.limit, step - 1)

    def forecast(self, belief: DiffusionBelief, steps: int) -> Forecast:
        estimates, stds = [], []
        for _ in range(steps):
            belief = self._unread_step(belief)
            estimates.append(belief.estimate)
            stds.append(belief.std)
        return Forecast(torch.stack(estimates, -2), torch.stack(stds, -2))

    def anticipate(self, belief: DiffusionBelief, nodes: Tensor, heard: Tensor) -> DiffusionBelief:
        expected = self._unread_step(belief).estimate.gather(-1, nodes)
        return self.read(belief, Readings(nodes, expected.where(heard, torch.nan)))

    def _unread_step(self, belief: DiffusionBelief) -> DiffusionBelief:
        missing = torch.full_like(belief.estimate[..., :1], torch.nan)
        return self.read(belief, Readings(torch.zeros_like(missing, dtype=torch.long), missing))

    def _uninformed(self, statistics: NodeStatistics, limit: Tensor, time: Tensor) -> DiffusionBelief:
        usual = _usual_field(statistics, statistics.cycle_at(time))
        state, variance = (
            usual.new_zeros(*usual.shape, self.width),
            (statistics.unit * statistics.spread) ** 2,
        )
        return DiffusionBelief(
            usual, statistics, limit, state, variance, time, 0 * time, usual[..., :0].bool()
        )


def _recent_and_sound(history: Tensor) -> Tensor:
    """The history with NaN in place of its faults, and of all but its latest snapshots."""
    later = (~history.isnan().all(-1)).flip(-1).cumsum(-1).flip(-1)
    recent = history.masked_fill((later > _HISTORY)[..., None], torch.nan)
    faults = [faulty(run) for run in recent.reshape(-1, *recent.shape[-2:])]
    return recent.masked_fill(torch.stack(faults).view(recent.shape), torch.nan)


def _usual_field(known: NodeStatistics, cycle: Tensor) -> Tensor:
    """The nodes' means and their cycle, each shrunk by s² / (s² + c²) for its variance s.

    Differences between nodes that are small beside the anomalies are mostly chance.
    """

    def shrunk(x: Tensor, variance: Tensor) -> Tensor:
        return x * variance**2 / (variance**2 + _SHRINKAGE**2)

    level = known.mean.mean(-1, keepdim=True)
    offsets, cycle_variance = (
        (known.mean - level) / known.unit,
        known.cycle.square().mean(-2).sum(-1, True) / 2,
    )
    return level + known.unit * (
        shrunk(offsets, offsets.square().mean(-1, True)) + shrunk(cycle, cycle_variance)
    )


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
