"""Advection by a steady wind."""

import torch
from torch import Tensor, nn

from dsp_torch._linalg import at_least, distances, identity_like, leading_directions, precise
from dsp_torch.statespace.inputs import Nodes, Points, Setting
from dsp_torch.statespace.terms.hyperparameters import log_parameter
from dsp_torch.statespace.terms.matern import Matern
from dsp_torch.statespace.terms.term import DenseBlock, Term

_DRIFT_POINTS = 600


class Drift(Term):
    """A Matérn field that a velocity v carries over the map: w · k(‖Δp − vΔt‖) · exp(−|Δt| / τ)."""

    optional = True

    def __init__(self, spacing: float) -> None:
        super().__init__()
        self.log_weight = log_parameter(0.3)
        self.log_lifetime = log_parameter(8.0)
        self.kernel = Matern(spacing**0.5 / 2)
        self.pace = nn.Parameter(torch.zeros(2, device="cpu"))  # v, in kernel lengths per lifetime.

    @property
    def velocity(self) -> Tensor:
        return self.pace * (self.kernel.log_length - self.log_lifetime).exp()

    def applies(self, setting: Setting) -> bool:
        return setting.variables == 1  # One field would be carried into all of them.

    def switch_off(self) -> None:
        self.pace.zero_()

    def covariance(self, a: Points, b: Points, setting: Setting) -> Tensor:
        origins = (p.nodes.place[p.node, :2] - (p.time - b.time[0])[:, None] * self.velocity for p in (a, b))
        times, slot = a.time.unique(return_inverse=True)
        decay = at_least(
            self.log_weight - (times[:, None] - b.time).abs() / self.log_lifetime.exp(), -30
        ).exp()
        return self.kernel(distances(*origins)) * decay.index_select(0, slot)

    def variance(self, points: Points, setting: Setting) -> Tensor:
        return self.log_weight.exp()

    def state_block(self, nodes: Nodes, inducing: Nodes, setting: Setting, rank: int) -> DenseBlock:
        """The states are principal components on the inducing points and on copies of them upwind."""
        places, velocity = inducing.place[:, :2], self.velocity
        places = places.repeat(max(1, _DRIFT_POINTS // len(places)), 1)
        ahead = torch.arange(len(places), device=places.device).div(len(inducing), rounding_mode="floor")
        places = places - ahead[:, None] / (ahead[-1] + 1) * (velocity * self.log_lifetime.exp() / 2)
        gram = precise(self.kernel(distances(places, places)))
        strengths, directions = torch.linalg.eigh(gram.detach())
        states = min(rank, int((strengths.cumsum(0) > 0.003 * strengths.sum()).sum()))
        directions = leading_directions(gram, (strengths, directions), states)
        root = torch.linalg.cholesky(directions.T @ gram @ directions)
        whitening = torch.linalg.solve_triangular(root, directions.T, upper=False).T
        carried = whitening.T @ precise(self.kernel(distances(places - velocity, places))) @ whitening
        weights = (whitening * (self.log_weight / 2).exp()).to(places)
        loadings = [self.kernel(distances(part, places)) @ weights for part in nodes.place[:, :2].split(256)]
        return DenseBlock(
            carried * (-1 / self.log_lifetime.exp()).exp(), identity_like(carried), torch.cat(loadings)
        )
