"""A recurrent graph network as an estimator."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor, nn

from dsp_torch._checks import whole_number
from dsp_torch._linalg import identity_like, precise, rows_at, times
from dsp_torch.nn.estimators.node_statistics import STATIC_FEATURES, NodeStatistics
from dsp_torch.nn.interfaces import Belief, Estimator
from dsp_torch.nn.networks.graph_gru import GraphGRU
from dsp_torch.nn.readings import Readings, refuse_noise_std, takes_readings
from dsp_torch.nn.sensing.cheb_filter import ChebFilter

# The initial weights of the last estimate, the cycle, two interpolations and the innovation.
_INITIAL_GAINS = (0.9, 0.1, 0.3, 0.3, 0.4)
_RIDGE = 0.5
_SETTLING_STEPS = 8
_LARGEST_PERSISTENCE = 0.98


@dataclass(frozen=True)
class RecurrentBelief(Belief):
    """What `RecurrentEstimator` knows.

    Attributes:
        statistics: From the history.
        memory: The network's hidden state, `[..., N, width]`.
        deviation: The estimate's standard deviation, `[..., N]`.
        time: The number of the step that was last read, `[...]`.
        updates: How many times the network has run since the start, `[...]`. `None` counts as 0.
    """

    statistics: NodeStatistics
    memory: Tensor
    deviation: Tensor
    time: Tensor
    updates: Tensor | None = field(default=None, kw_only=True)

    @property
    def std(self) -> Tensor:
        return self.deviation

    def atoms_at(self, nodes: Tensor) -> Tensor:
        std = self.deviation.gather(-1, nodes)
        return precise(rows_at(self.statistics.anomalies, nodes) * std[..., None])

    def noise_at(self, nodes: Tensor) -> Tensor:
        return precise(self.deviation.gather(-1, nodes)) ** 2 * _RIDGE


class RecurrentEstimator(Estimator[RecurrentBelief]):
    """x̂(t) = mean + Σⱼ aⱼ(h)·fⱼ + b(h), where h is the state of a `GraphGRU` at each node.

    The terms fⱼ are the last estimate, the history's cycle, the step's innovations, and their optimal
    interpolation under the history's covariances. The network also gives the standard deviation. It works in
    units of the history's anomalies and has no weight for any one node, so it runs on any field and graph.

    The last estimate feeds back, so a constant b would add up to b / (1 − a₀) and the estimate would drift.
    Therefore b only corrects the start: from step 8 to 16 it fades out, and a₀ is confined to [0, 0.98].
    A step with no readings does not use the network; see `wait`.

    Args:
        width: The size of h.
    """

    def __init__(self, width: int = 24) -> None:
        super().__init__()
        self.width = whole_number("width", width, 1)
        self.cell = GraphGRU(len(_INITIAL_GAINS) + 4 + STATIC_FEATURES, width)
        self.head = _Head(width, len(_INITIAL_GAINS) + 2)

    def extra_repr(self) -> str:
        return f"width={self.width}"

    def start(self, history: Tensor, sensing: ChebFilter) -> RecurrentBelief:
        if not sensing.is_identity:
            raise ValueError("RecurrentEstimator needs sensors that read single nodes")
        statistics, last = NodeStatistics.of(history, sensing.graph), history[..., -1, :]
        return RecurrentBelief(
            estimate=last.where(~last.isnan(), statistics.mean),
            statistics=statistics,
            memory=last.new_zeros(*last.shape, self.width),
            deviation=statistics.unit * statistics.spread,
            time=torch.full_like(last[..., 0], history.shape[-2] - 1, dtype=torch.long),
            updates=torch.zeros_like(last[..., 0], dtype=torch.long),
        )

    @takes_readings
    def forward(self, belief: RecurrentBelief, readings: Readings) -> RecurrentBelief:
        refuse_noise_std(self, readings)
        positions, values = readings.nodes, readings.values
        stats, time = belief.statistics, belief.time + 1
        last, observed = (belief.estimate - stats.mean) / stats.unit, ~values.isnan()
        innovations = (values.nan_to_num() - belief.estimate.gather(-1, positions)) / stats.unit * observed
        count = torch.zeros_like(last).scatter_add(-1, positions, observed.to(last))
        local = torch.zeros_like(last).scatter_add(-1, positions, innovations) / count.clamp_min(1)
        scaled = innovations / stats.spread.gather(-1, positions)
        (wide, wide_share), (near, near_share) = (
            _interpolated(factor, positions, scaled, observed) for factor in (stats.anomalies, stats.changes)
        )
        terms = torch.stack([last, stats.cycle_at(time), wide * stats.spread, near * stats.spread, local], -1)
        uncertainty = torch.stack(
            [wide_share, near_share, count.clamp_max(1), belief.deviation.detach() / stats.unit], -1
        )

        inputs = torch.cat([terms.asinh(), uncertainty, stats.features], -1)
        memory = self.cell(inputs, belief.memory, stats.neighbours, stats.weights).to(last)
        gains, shift, raw_std = self.head(memory).to(last).split([len(_INITIAL_GAINS), 1, 1], -1)
        updates = torch.zeros_like(time) if belief.updates is None else belief.updates
        settled = (updates / _SETTLING_STEPS - 1).clamp(0, 1).to(last)[..., None]
        gains = gains.clamp_max(1)
        excess = gains[..., 0] - gains[..., 0].clamp(0, _LARGEST_PERSISTENCE)
        anomaly = (
            (gains * terms).sum(-1) - settled * excess * last + (1 - settled) * shift[..., 0] * stats.spread
        )
        deviation = stats.unit * stats.spread * (nn.functional.softplus(raw_std[..., 0]) + 1e-3)
        unread, any_read = self.wait(belief, 1), observed.any(-1, keepdim=True)
        return replace(
            belief,
            estimate=(stats.mean + stats.unit * anomaly).where(any_read, unread.estimate),
            memory=memory.where(any_read[..., None], unread.memory),
            deviation=deviation.where(any_read, unread.deviation),
            time=time,
            updates=updates + any_read[..., 0],
        )

    def wait(self, belief: RecurrentBelief, steps: int) -> RecurrentBelief:
        """Fall back to the usual field m, the mean plus the cycle, as an AR(1) process would over k steps.

        x̂ ← m(t + k) + ρᵏ(x̂ − m(t)) and σ² ← σ² + (1 − ρ²ᵏ)·max(s² − σ², 0), where the history gives each
        node's lag-one correlation ρ and the standard deviation s of its anomalies.
        """
        stats, time = belief.statistics, belief.time + steps
        if steps <= 0:
            return replace(belief, time=time)
        kept = stats.persistence.clamp(0, _LARGEST_PERSISTENCE) ** steps
        before, after = (stats.mean + stats.unit * stats.cycle_at(t) for t in (belief.time, time))
        variance = belief.deviation**2
        missing = ((stats.unit * stats.spread) ** 2 - variance).clamp_min(0)
        return replace(
            belief,
            estimate=after + kept * (belief.estimate - before),
            memory=belief.memory * kept[..., None],
            deviation=(variance + (1 - kept**2) * missing).sqrt(),
            time=time,
        )

    def restart(self, belief: RecurrentBelief, step: Tensor) -> RecurrentBelief:
        stats = belief.statistics
        estimate, memory = stats.mean + stats.unit * stats.cycle_at(step - 1), torch.zeros_like(belief.memory)
        deviation = stats.unit * stats.spread
        return RecurrentBelief(estimate, stats, memory, deviation, step - 1, updates=torch.zeros_like(step))


class _Head(nn.Linear):
    """Gives the gains, the shift and the deviation. It starts close to a linear filter with fixed gains."""

    @torch.no_grad()
    def reset_parameters(self) -> None:
        super().reset_parameters()
        self.weight.mul_(0.1)
        self.bias.copy_(self.bias.new_tensor([*_INITIAL_GAINS, 0, 0]))


def _interpolated(factor: Tensor, nodes: Tensor, values: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
    """Kriging under the correlation FFᵀ: the estimate at every node, and the share of variance explained."""
    rows = precise(rows_at(factor, nodes) * observed[..., None])
    gram = rows @ rows.mT
    weights = torch.linalg.solve(gram + _RIDGE * identity_like(gram), rows)
    estimate = times(factor, times(weights.mT, precise(values)).to(factor))
    return estimate, (factor @ (rows.mT @ weights).to(factor) * factor).sum(-1)
