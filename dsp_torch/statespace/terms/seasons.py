"""Slow changes in a daily or yearly cycle."""

import math

import torch
from torch import Tensor

from dsp_torch._linalg import identity_like
from dsp_torch.statespace.cycle import HARMONICS, WAVES, waves
from dsp_torch.statespace.inputs import Nodes, Points, Setting
from dsp_torch.statespace.terms.hyperparameters import log_parameter
from dsp_torch.statespace.terms.term import DenseBlock, Term

_FREE_HARMONICS = 4


class Seasons(Term):
    """Departures from the usual cycle: ψ(t, n) · s(t), where s has independent AR(1) entries.

    Where the history gave a cycle at each node, s changes its amplitude and its phase. Where it did not,
    s holds the cycle itself: a few harmonics, each varying smoothly over the map.
    """

    def __init__(self, spacing: float) -> None:
        super().__init__()
        self.log_lifetime = log_parameter(10.0)  # In cycles.
        self.log_wander = log_parameter(0.1, 0.01)  # The variances of the amplitude and the phase.
        self.log_harmonics = log_parameter(*(0.1 / order**2 for order in range(1, _FREE_HARMONICS + 1)))
        self.log_slope = log_parameter(0.4)
        self.variables = 1

    def resize(self, variables: int, features: int) -> None:
        self.variables = variables

    def applies(self, setting: Setting) -> bool:
        return bool(setting.frequency)

    def covariance(self, a: Points, b: Points, setting: Setting) -> Tensor:
        times, slot = a.time.unique(return_inverse=True)
        decay = ((times[:, None] - b.time).abs() * self._log_persistence(setting.frequency)).exp()
        decay = decay.index_select(0, slot)
        return self._features(a, setting.frequency) @ self._features(b, setting.frequency).T * decay

    def variance(self, points: Points, setting: Setting) -> Tensor:
        return self._features(points, setting.frequency).square().sum(-1)

    def state_block(self, nodes: Nodes, inducing: Nodes, setting: Setting, rank: int) -> DenseBlock:
        every_wave = torch.eye(WAVES, dtype=nodes.place.dtype, device=nodes.place.device)
        loadings = self._combined(every_wave, inducing[:, None])
        eye = identity_like(loadings)
        return DenseBlock(self._log_persistence(setting.frequency).exp() * eye, eye, nodes.cycle, loadings)

    def _features(self, points: Points, frequency: Tensor) -> Tensor:
        return self._combined(waves(points.time, frequency).to(points.nodes.place), points.nodes[points.node])

    def _combined(self, phases: Tensor, nodes: Nodes) -> Tensor:
        """ψ `[..., E]`, where `waves` has the values `phases` `[..., WAVES]`. Variables share no states."""
        shapes = self._shapes(phases, nodes)
        if nodes.variable is None:
            return shapes
        own = nodes.variable[..., None] == torch.arange(self.variables, device=shapes.device)
        return (own[..., None] * shapes[..., None, :]).flatten(-2)

    def _shapes(self, phases: Tensor, nodes: Nodes) -> Tensor:
        if nodes.patterns:
            orders = torch.arange(1, HARMONICS + 1, device=nodes.cycle.device)
            cosines, sines = nodes.cycle.split(HARMONICS, -1)
            shapes = nodes.cycle, torch.cat([orders * sines, -orders * cosines], -1)
            return (
                torch.stack([(shape * phases).sum(-1) for shape in shapes], -1) * (self.log_wander / 2).exp()
            )
        harmonics = phases.unflatten(-1, (2, -1))[..., :_FREE_HARMONICS] * (self.log_harmonics / 2).exp()
        return (harmonics.flatten(-2)[..., None] * self._surfaces(nodes.place)[..., None, :]).flatten(-2)

    def _surfaces(self, place: Tensor) -> Tensor:
        """Standing waves over the map, `[..., k]`, with smaller amplitudes at shorter wavelengths."""
        most = 5 if self.variables == 1 else 3  # Several variables get coarser maps, to bound the state.
        numbers = place.new_tensor([(east, north) for east in range(most) for north in range(most - east)])
        angles = math.pi / 4 * (place[..., None, :2] + 2) * numbers
        return angles.cos().prod(-1) * (self.log_slope / 2 * numbers.norm(dim=1)).exp()

    def _log_persistence(self, frequency: Tensor) -> Tensor:
        return -frequency.to(self.log_lifetime) / self.log_lifetime.exp()
