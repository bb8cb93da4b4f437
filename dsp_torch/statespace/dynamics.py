"""Covariances in space and time, beyond the parts that only fade."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from dsp_torch._linalg import distances, identity_like, precise
from dsp_torch.statespace.autoregression import Autoregression
from dsp_torch.statespace.climate import Nodes
from dsp_torch.statespace.cycle import HARMONICS, WAVES, waves
from dsp_torch.statespace.directions import leading_directions
from dsp_torch.statespace.hyperparameters import Hyperparameters
from dsp_torch.statespace.kernels import Matern, log_parameter

_FREE_HARMONICS = 4
_WAVE_NUMBERS = [(east, north) for east in range(5) for north in range(5 - east)]
_DRIFT_POINTS = 600


@dataclass(frozen=True)
class Points:
    """P points in space and time.

    Attributes:
        nodes: The distinct nodes among them.
        node: Each point's row in `nodes`, `[P]`.
        time: Its step, `[P]`.
    """

    nodes: Nodes
    node: Tensor
    time: Tensor

    def lags(self, other: "Points") -> Tensor:
        return self.time[:, None] - other.time


class System(NamedTuple):
    """A term as hidden states s(t) = A s(t − 1) + shock, with covariance Σ, and field `loadings` · s(t)."""

    transition: Tensor
    covariance: Tensor
    loadings: Tensor


class Flow(Hyperparameters):
    """The history's leading modes U, moving as they did there: Cov(x(t + l), x(t)) = w · U AˡΣ Uᵀ."""

    def __init__(self) -> None:
        super().__init__()
        self.log_weight = log_parameter(0.3)

    def forward(self, a: Points, b: Points, motion: Autoregression) -> Tensor:
        lags, left, right = a.lags(b), a.nodes.modes, b.nodes.modes
        ahead = motion.autocovariances(int(lags.abs().max()) + 1, left.shape[-1]).to(left)
        table = left @ (torch.cat([ahead[1:].flip(0).mT, ahead]) @ right.T)
        # One flat index is several times faster than three.
        entry = ((lags + len(ahead) - 1) * len(left) + a.node[:, None]) * len(right) + b.node
        return self.log_weight.exp() * table.take(entry)

    def system(self, nodes: Nodes, motion: Autoregression) -> System:
        loadings = torch.nn.functional.pad(nodes.modes, (0, len(motion.transition) - nodes.modes.shape[-1]))
        return System(motion.transition, motion.covariance, (self.log_weight / 2).exp() * loadings)


class Drift(Hyperparameters):
    """Weather that a steady wind v carries over the map: w · k(‖Δp − vΔt‖) · exp(−|Δt| / τ)."""

    def __init__(self, length: float) -> None:
        super().__init__()
        self.log_weight = log_parameter(0.3)
        self.log_lifetime = log_parameter(8.0)
        self.kernel = Matern(length)
        self.pace = nn.Parameter(torch.zeros(2, device="cpu"))  # In kernel lengths per lifetime.

    @property
    def velocity(self) -> Tensor:
        return self.pace * (self.kernel.log_length - self.log_lifetime).exp()

    def forward(self, a: Points, b: Points) -> Tensor:
        origins = (p.nodes.place[p.node, :2] - (p.time - b.time[0])[:, None] * self.velocity for p in (a, b))
        fading = (self.log_weight - a.lags(b).abs() / self.log_lifetime.exp()).clamp_min(-30).exp()
        return self.kernel(distances(*origins)) * fading

    def system(self, nodes: Nodes, inducing: Nodes, most_states: int) -> System:
        """The states are principal components on the inducing points and on copies of them upwind."""
        places, velocity = inducing.place[:, :2], self.velocity
        places = places.repeat(max(1, _DRIFT_POINTS // len(places)), 1)
        ahead = torch.arange(len(places), device=places.device).div(len(inducing), rounding_mode="floor")
        places = places - ahead[:, None] / (ahead[-1] + 1) * (velocity * self.log_lifetime.exp() / 2)
        gram = precise(self.kernel(distances(places, places)))
        strengths, directions = torch.linalg.eigh(gram.detach())
        states = min(most_states, int((strengths.cumsum(0) > 0.003 * strengths.sum()).sum()))
        directions = leading_directions(gram, (strengths, directions), states)
        root = torch.linalg.cholesky(directions.T @ gram @ directions)
        whitening = torch.linalg.solve_triangular(root, directions.T, upper=False).T
        carried = whitening.T @ precise(self.kernel(distances(places - velocity, places))) @ whitening
        weights = (whitening * (self.log_weight / 2).exp()).to(places)
        loadings = [self.kernel(distances(part, places)) @ weights for part in nodes.place[:, :2].split(256)]
        return System(
            carried * (-1 / self.log_lifetime.exp()).exp(), identity_like(carried), torch.cat(loadings)
        )


class Seasons(Hyperparameters):
    """Departures from the usual cycle: ψ(t, n) · s(t), where s has independent AR(1) entries.

    Where the history gave a cycle at each node, s changes its strength and its phase. Where it did not,
    s holds the cycle itself: a few harmonics, each varying smoothly over the map.
    """

    def __init__(self) -> None:
        super().__init__()
        self.log_lifetime = log_parameter(10.0)  # In cycles.
        self.log_wander = log_parameter(0.1, 0.01)
        self.log_harmonics = log_parameter(*(0.1 / order**2 for order in range(1, _FREE_HARMONICS + 1)))
        self.log_slope = log_parameter(0.4)

    def forward(self, a: Points, b: Points, frequency: Tensor) -> Tensor:
        fading = (a.lags(b).abs() * self._log_persistence(frequency)).exp()
        return self._features(a, frequency) @ self._features(b, frequency).T * fading

    def diagonal(self, points: Points, frequency: Tensor) -> Tensor:
        return self._features(points, frequency).square().sum(-1)

    def system(self, nodes: Nodes, frequency: Tensor) -> System:
        """Its loadings are `[S, WAVES, E]`, and ψ(t) is their product with `waves`."""
        every_wave = torch.eye(WAVES, dtype=nodes.place.dtype, device=nodes.place.device)
        loadings = self._combined(every_wave, nodes[:, None])
        eye = identity_like(loadings)
        return System(self._log_persistence(frequency).exp() * eye, eye, loadings)

    def _features(self, points: Points, frequency: Tensor) -> Tensor:
        return self._combined(waves(points.time, frequency).to(points.nodes.place), points.nodes[points.node])

    def _combined(self, phases: Tensor, nodes: Nodes) -> Tensor:
        """ψ `[..., E]`, where `waves` has the values `phases` `[..., WAVES]`."""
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
        """Standing waves over the map, `[..., k]`, of which the shorter count less."""
        numbers = place.new_tensor(_WAVE_NUMBERS)
        angles = math.pi / 4 * (place[..., None, :2] + 2) * numbers
        return angles.cos().prod(-1) * (self.log_slope / 2 * numbers.norm(dim=1)).exp()

    def _log_persistence(self, frequency: Tensor) -> Tensor:
        return -frequency.to(self.log_lifetime) / self.log_lifetime.exp()
