"""The field as a Gaussian process."""

import copy
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from dsp_torch.statespace.cycle import waves
from dsp_torch.statespace.inputs import Nodes, Points, Setting
from dsp_torch.statespace.terms import TERMS, Term
from dsp_torch.statespace.terms.hyperparameters import Hyperparameters, log_parameter

_LEAST_NOISE = 1e-6  # Exact readings would make the filter singular.


class FieldProcess(Hyperparameters):
    """x(t, n) = β·mean(n) + γ·cycle(t, n) + D(t, n)·slopes + the sum of the `TERMS`, its submodules.

    The parameters are all the model's hyperparameters. They do not depend on the field's units.

    Args:
        spacing: The usual length of an edge on the map, from which the terms take their initial lengths.
        variables: V.
        features: The number F of `Regressors` for each variable.
    """

    def __init__(self, spacing: float = 0.1, variables: int = 1, features: int = 0) -> None:
        super().__init__()
        for name, term in TERMS.items():
            made = term(spacing)  # type: ignore[call-arg]
            made.resize(variables, features)
            self.add_module(name, made)
        self.log_lifetimes = self.get_parameter("kernel.log_lifetimes")  # Its name in stored files.
        self.log_shrinkage = log_parameter(0.02, 0.02)
        self.log_noise = log_parameter(*[1.0] * variables)

    def terms(self, setting: Setting) -> list[Term]:
        """The terms that are in use."""
        named: Any = self.named_children()
        return [t for name, t in named if t.applies(setting) and (not t.optional or name in setting.selected)]

    def covariance(self, a: Points, b: Points, setting: Setting) -> Tensor:
        return reduce(torch.add, (term.covariance(a, b, setting) for term in self.terms(setting)))

    def variance(self, points: Points, setting: Setting) -> Tensor:
        return reduce(torch.add, (term.variance(points, setting) for term in self.terms(setting)))

    def noise_variance(self, setting: Setting) -> Tensor:
        """One number, or one for each of several variables."""
        stated = 0.05 if setting.noise_std is None else (setting.noise_std / setting.unit) ** 2
        return stated * self.log_noise.exp() + _LEAST_NOISE

    def mean_and_cycle(self, nodes: Nodes, setting: Setting) -> tuple[Tensor, Tensor]:
        """The nodes' means and cycles, shrunk by β and γ unless they are large beside the anomalies."""
        sizes = self.log_shrinkage.new_tensor(setting.sizes)
        in_mean, in_cycle = (sizes / (sizes + self.log_shrinkage.exp())).unbind()
        return in_mean * nodes.mean, in_cycle * nodes.cycle

    def mean(self, points: Points, setting: Setting) -> Tensor:
        mean, cycle = self.mean_and_cycle(points.nodes, setting)
        phases = waves(points.time, setting.frequency).to(cycle)
        mean = mean[points.node] + (cycle[points.node] * phases).sum(-1)
        if setting.slopes is None or points.regressors is None:
            return mean
        return mean + points.regressors @ setting.slopes.to(mean)

    def shifted(self, offsets: "FieldProcess | None", dtype: torch.dtype) -> "FieldProcess":
        """A copy with `offsets` added to its hyperparameters, so that gradients reach the offsets."""
        process = copy.deepcopy(self).to(dtype)
        for name, offset in () if offsets is None else offsets.named_parameters(remove_duplicate=False):
            owner, _, attribute = name.rpartition(".")
            values: Any = process.get_submodule(owner)._parameters
            values[attribute] = values[attribute] + offset.to(dtype)
        return process

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any) -> None:
        if prefix + "log_noise" in state_dict:  # A term that is newer than the file keeps its values.
            for name, parameter in self.named_parameters(remove_duplicate=False):
                state_dict.setdefault(prefix + name, parameter)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
