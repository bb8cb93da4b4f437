"""A fast, a medium and a slow AR(1) field, with covariances built from the history's patterns."""

import math

import torch
from torch import Tensor, nn

from dsp_torch._linalg import distances
from dsp_torch.statespace.inputs import Nodes
from dsp_torch.statespace.terms.hyperparameters import Hyperparameters, log_parameter
from dsp_torch.statespace.terms.matern import Matern
from dsp_torch.statespace.terms.term import AR1Term

_LIFETIMES = 1.5, 8.0, 200.0
# The initial weight wₚₛᵣ is a product of these, for the component, the shape and the correlation.
_INITIAL_SHARES = (1.0, 2.0, 2.0), (4.0, 4.0, 4.0, 1.0, 1.0, 2.0), (4.0, 0.25, 8.0, 1.0, 1.0)
_USUAL_AUTOCORRELATION = 0.8  # About that of the initial weights and lifetimes.
_FACTORS = (), (0,), (1,), (2,), (0, 1), (0, 2), (1, 2)


class MapDistance(Hyperparameters):
    """d² = ‖M(p − p′)‖² + h²(m − m′)², for places p and means m.

    M stretches and shears the map. The means stand in for what the map omits, such as altitude.
    """

    def __init__(self) -> None:
        super().__init__()
        self.log_stretch = log_parameter(1.0)
        self.shear = log_parameter(1.0)
        self.log_height = log_parameter(0.1)

    def forward(self, a: Nodes, b: Nodes) -> Tensor:
        return distances(self._coordinates(a), self._coordinates(b))

    def _coordinates(self, nodes: Nodes) -> Tensor:
        east, north, up = nodes.place.unbind(-1)
        stretch = (self.log_stretch / 2).exp()
        mean = nodes.patterns[-1][..., 0] if nodes.patterns else nodes.mean
        columns = (east + self.shear / 2 * north) / stretch, north * stretch, up, mean * self.log_height.exp()
        return torch.stack(columns, -1)


class Patterns(AR1Term):
    """The spatial covariance of each component p is Kₚ = Σₛ Σᵣ wₚₛᵣ · (FₛFₛᵀ) ∘ kᵣ.

    Each summand is a low-rank shape Fₛ, tapered by a correlation kᵣ. The shapes are a constant, each
    node's spread, and the history's patterns if it has any. The correlations are, in order: everywhere;
    the node alone; far and near on the map; and along the graph.
    """

    def __init__(self, spacing: float) -> None:
        super().__init__()
        self.log_lifetimes = log_parameter(*_LIFETIMES)
        first = components, shapes, correlations = [
            torch.tensor(shares, device="cpu") for shares in _INITIAL_SHARES
        ]
        self.register_buffer(
            "_initial_weights", components.outer(shapes)[..., None] * correlations, persistent=False
        )
        # A factor for each component, shape and correlation, and for each pair of them. Shared factors are
        # learned from little data, and the others refine them.
        sizes = [
            [len(shares) if axis in axes else 1 for axis, shares in enumerate(first)] for axes in _FACTORS
        ]
        self.log_factors = nn.ParameterList(torch.zeros(size, device="cpu") for size in sizes)
        self.log_spread_power = log_parameter(0.25)
        self.map_distance = MapDistance()
        self.far, self.near = Matern(0.7), Matern(min(2 * spacing, math.sqrt(spacing) / 3))
        self.along = Matern(0.3)

    _initial_weights: Tensor

    def start_from(self, autocorrelation: float) -> None:
        """For a field with little memory, shorten the fast component and give it most of the variance."""
        r, usual = max(autocorrelation, 0.05), _USUAL_AUTOCORRELATION
        if r < usual:
            self.log_lifetimes.detach()[0] = math.log(min(_LIFETIMES[0], -1 / math.log(r)))
            shares = self.log_lifetimes.new_tensor([(1 - r) / (1 - usual), r / usual, r / usual])
            self.log_factors[_FACTORS.index((0,))].detach().copy_(shares.log()[:, None, None])

    def forward(self, a: Nodes, b: Nodes) -> Tensor:
        on_map, along = self.map_distance(a, b), distances(a.embedding, b.embedding)
        correlations = torch.stack([self.far(on_map), self.near(on_map), self.along(along)]).flatten(1)
        weights, shapes = self._weights(a), self._shapes(a)
        own = (a.index[..., :, None] == b.index[..., None, :]).to(on_map)
        covariances = own * _variances(weights[..., 1], shapes, a)[..., None]
        for weight, left, right in zip(weights.unbind(1), shapes, self._shapes(b), strict=True):
            taper = torch.addmm(weight[:, :1], weight[:, 2:], correlations)
            covariances.addcmul_(taper.view_as(covariances), left @ right.mT)
        return covariances

    def diagonal(self, nodes: Nodes) -> Tensor:
        return _variances(self._weights(nodes).sum(-1), self._shapes(nodes), nodes)

    def _shapes(self, nodes: Nodes) -> list[Tensor]:
        # A power below 1/2 shrinks the differences in variance that a short history shows.
        spread = (nodes.variance[..., None] + 0.05) ** self.log_spread_power.exp()
        return [torch.ones_like(spread), spread, *nodes.patterns]

    def _weights(self, nodes: Nodes) -> Tensor:
        """w for the shapes that these nodes have. The initial weights sum to 1."""
        terms = (...,) if nodes.patterns else (slice(None), slice(2))
        factors = torch.stack(torch.broadcast_tensors(*self.log_factors)).sum(0).exp()
        return (self._initial_weights * factors)[terms] / self._initial_weights[terms].sum()


def _variances(weights: Tensor, shapes: list[Tensor], nodes: Nodes) -> Tensor:
    """Σₛ wₚₛ ‖Fₛ‖² at each node, plus a nugget for the unexplained variance and for rounding."""
    energies = torch.stack([torch.linalg.vecdot(shape, shape) for shape in shapes])
    nugget = nodes.unexplained / len(_LIFETIMES) + 50 * torch.finfo(nodes.unexplained.dtype).eps
    return torch.tensordot(weights, energies, 1) + nugget
