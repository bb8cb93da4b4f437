"""A fast, a medium and a slow AR(1) field, with covariances built from the history's patterns."""

import math

import torch
from torch import Tensor, nn

from dsp_torch._linalg import distances
from dsp_torch.statespace.inputs import Nodes
from dsp_torch.statespace.terms.coregionalisation import Coregionalisation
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
    the node alone; far and near on the map; and along the graph. Between variables, each summand
    also has a factor from a `Coregionalisation`.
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

    def resize(self, variables: int, features: int) -> None:
        if variables > 1:
            components, shapes, correlations = map(len, _INITIAL_SHARES)
            self.coregionalisation = Coregionalisation(components, shapes, correlations, variables)

    def start_from(self, autocorrelation: float) -> None:
        """For a field with little memory, shorten the fast component and give it most of the variance."""
        r, usual = max(autocorrelation, 0.05), _USUAL_AUTOCORRELATION
        if r < usual:
            self.log_lifetimes.detach()[0] = math.log(min(_LIFETIMES[0], -1 / math.log(r)))
            shares = self.log_lifetimes.new_tensor([(1 - r) / (1 - usual), r / usual, r / usual])
            self.log_factors[_FACTORS.index((0,))].detach().copy_(shares.log()[:, None, None])

    def forward(self, a: Nodes, b: Nodes) -> Tensor:
        on_map, along = self.map_distance(a, b), distances(a.embedding, b.embedding)
        own = (a.site[..., :, None] == b.site[..., None, :]).to(on_map)
        kernels = [torch.ones_like(own), own, self.far(on_map), self.near(on_map), self.along(along)]
        correlations = torch.stack(kernels)
        if a.variable is not None and b.variable is not None:
            rows, columns = (self.coregionalisation.scales(each)[2] for each in (a.variable, b.variable))
            correlations = correlations * rows[..., :, None] * columns[..., None, :]
        tapers = (weight @ correlations.flatten(1) for weight in self._weights(a).unbind(1))
        summands = [
            (taper.view(-1, *own.shape), left @ right.mT)
            for taper, left, right in zip(tapers, self._shapes(a), self._shapes(b), strict=True)
        ]
        if a.variable is None or b.variable is None:
            return _sum_of_products(summands).addcmul_(own, _nugget(a)[..., None])
        of_kernels, of_patterns = self.coregionalisation(a.variable, b.variable)
        covariances = of_kernels * _sum_of_products(summands[:2])
        if a.patterns:
            covariances.addcmul_(of_patterns, _sum_of_products(summands[2:]))
        return covariances + (a.index[..., :, None] == b.index[..., None, :]) * _nugget(a)[..., None]

    def diagonal(self, nodes: Nodes) -> Tensor:
        energies = torch.stack([torch.linalg.vecdot(shape, shape) for shape in self._shapes(nodes)])
        if nodes.variable is None:
            return torch.tensordot(self._weights(nodes).sum(-1), energies, 1) + _nugget(nodes)
        components, _, correlations = self.coregionalisation.scales(nodes.variable)
        variances = torch.tensordot(self._weights(nodes), energies[:, None] * correlations**2, 2)
        return components**2 * variances + _nugget(nodes)

    def _shapes(self, nodes: Nodes) -> list[Tensor]:
        # A power below 1/2 shrinks the differences in variance that a short history shows.
        spread = (nodes.variance[..., None] + 0.05) ** self.log_spread_power.exp()
        shapes = [torch.ones_like(spread), spread, *nodes.patterns]
        if nodes.variable is None:
            return shapes
        scales = self.coregionalisation.scales(nodes.variable)[1]
        return [shape * scale[..., None] for shape, scale in zip(shapes, scales, strict=False)]

    def _weights(self, nodes: Nodes) -> Tensor:
        """w for the shapes that these nodes have. The initial weights sum to 1."""
        terms = (...,) if nodes.patterns else (slice(None), slice(2))
        factors = torch.stack(torch.broadcast_tensors(*self.log_factors)).sum(0).exp()
        return (self._initial_weights * factors)[terms] / self._initial_weights[terms].sum()


def _sum_of_products(pairs: list[tuple[Tensor, Tensor]]) -> Tensor:
    total = torch.mul(*pairs[0])
    for pair in pairs[1:]:
        total.addcmul_(*pair)
    return total


def _nugget(nodes: Nodes) -> Tensor:
    """Each component's share of the unexplained variance, and a little for rounding."""
    return nodes.unexplained / len(_LIFETIMES) + 50 * torch.finfo(nodes.unexplained.dtype).eps
