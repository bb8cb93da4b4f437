"""The field as a Gaussian process."""

import copy
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dsp_torch.statespace.autoregression import Autoregression
from dsp_torch.statespace.climate import Nodes
from dsp_torch.statespace.cycle import waves
from dsp_torch.statespace.dynamics import Drift, Flow, Points, Seasons
from dsp_torch.statespace.hyperparameters import Hyperparameters
from dsp_torch.statespace.kernels import PatternKernel, log_parameter

_LEAST_NOISE = 1e-6  # Exact readings would make the filter singular.


class Setting(NamedTuple):
    """What a `FieldProcess` takes as given.

    Attributes:
        level: The field's mean.
        unit: The size of its anomalies. The process describes (x − level) / unit.
        noise_std: Of a reading, in the field's own units, or `None` if it is to be fitted.
        frequency: Cycles per step, or 0.
        motion: The dynamics of the nodes' modes, if they have any.
        sizes: The variances of the nodes' means and of their cycles.
        drifts: Whether the drift term applies.
    """

    level: float
    unit: float
    noise_std: float | None
    frequency: Tensor
    motion: Autoregression | None = None
    sizes: tuple[float, float] = (0.0, 0.0)
    drifts: bool = False


class FieldProcess(Hyperparameters):
    """x(t, n) = β·mean(n) + γ·cycle(t, n) + Σ_p part_p(t, n) + flow + drift + seasons.

    The fast, medium and slow parts are independent, with covariance K_p(n, n′) exp(−|t − t′| / τ_p).
    The parameters are all the model's hyperparameters. They are pure numbers, free of the field's units.

    Args:
        spacing: As for `PatternKernel`.
    """

    def __init__(self, spacing: float = 0.1) -> None:
        super().__init__()
        self.kernel = PatternKernel(spacing)
        self.log_lifetimes = log_parameter(1.5, 8.0, 200.0)
        self.flow = Flow()
        self.drift = Drift(spacing**0.5 / 2)
        self.seasons = Seasons()
        self.log_shrinkage = log_parameter(0.02, 0.02)
        self.log_noise = log_parameter(1.0)

    def shifted(self, offsets: "FieldProcess | None", dtype: torch.dtype) -> "FieldProcess":
        """A copy whose hyperparameters are sums, through which gradients reach those of `offsets`."""
        process = copy.deepcopy(self).to(dtype)
        for name, offset in () if offsets is None else offsets.named_parameters():
            owner, _, attribute = name.rpartition(".")
            values: Any = process.get_submodule(owner)._parameters
            values[attribute] = values[attribute] + offset.to(dtype)
        return process

    @property
    def persistence(self) -> Tensor:
        """The share of each part that outlasts a step."""
        return (-(-self.log_lifetimes).exp()).exp()

    def noise_variance(self, setting: Setting) -> Tensor:
        stated = 0.05 if setting.noise_std is None else (setting.noise_std / setting.unit) ** 2
        return stated * self.log_noise.exp() + _LEAST_NOISE

    def usual(self, nodes: Nodes, setting: Setting) -> tuple[Tensor, Tensor]:
        """The nodes' means and cycles, shrunk by β and γ unless they are large beside the anomalies."""
        sizes = self.log_shrinkage.new_tensor(setting.sizes)
        in_mean, in_cycle = (sizes / (sizes + self.log_shrinkage.exp())).unbind()
        return in_mean * nodes.mean, in_cycle * nodes.cycle

    def mean(self, points: Points, setting: Setting) -> Tensor:
        mean, cycle = self.usual(points.nodes, setting)
        phases = waves(points.time, setting.frequency).to(cycle)
        return mean[points.node] + (cycle[points.node] * phases).sum(-1)

    def covariance(self, a: Points, b: Points, setting: Setting) -> Tensor:
        spatial = self.kernel(a.nodes, b.nodes).index_select(2, b.node).index_select(1, a.node)
        times, slot = a.time.unique(return_inverse=True)
        rates = (-self.log_lifetimes).exp()[:, None, None]
        fading = ((times[:, None] - b.time).abs() * -rates).clamp_min(-30).exp()
        total = (spatial * fading.index_select(1, slot)).sum(0)
        if setting.motion is not None:
            total = total + self.flow(a, b, setting.motion)
        if setting.drifts:
            total = total + self.drift(a, b)
        if setting.frequency:
            total = total + self.seasons(a, b, setting.frequency)
        return total

    def variance(self, points: Points, setting: Setting) -> Tensor:
        total = self.kernel.diagonal(points.nodes).sum(0)
        if setting.motion is not None:
            _, covariance, loadings = self.flow.system(points.nodes, setting.motion)
            total = total + (loadings @ covariance.to(loadings) * loadings).sum(-1)
        total = total[points.node] + setting.drifts * self.drift.log_weight.exp()
        return total + self.seasons.diagonal(points, setting.frequency) if setting.frequency else total
