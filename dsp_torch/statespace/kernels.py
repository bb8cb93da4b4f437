"""Covariances in space. Each takes `Nodes` `[..., A]` and `[..., B]`, and gives `[..., A, B]`."""

import math

import torch
from torch import Tensor, nn

from dsp_torch._linalg import distances
from dsp_torch.statespace.climate import Nodes
from dsp_torch.statespace.hyperparameters import Hyperparameters

PARTS = 3
# Of the parts, the shapes and the correlations; a term starts with their product.
_FIRST_SHARES = (1.0, 2.0, 2.0), (4.0, 4.0, 4.0, 1.0, 1.0, 2.0), (4.0, 0.25, 8.0, 1.0, 1.0)
_FACTORS = (), (0,), (1,), (2,), (0, 1), (0, 2), (1, 2)


def log_parameter(*values: float) -> nn.Parameter:
    """A positive hyperparameter, held as its logarithm."""
    return nn.Parameter(torch.tensor(values if values[1:] else values[0], device="cpu").float().log())


class Matern(Hyperparameters):
    """k = (1 + a·r + ab·r²/3) exp(−r) at r = d/ℓ: a mixture of the Matérn kernels 1/2, 3/2 and 5/2."""

    def __init__(self, length: float) -> None:
        super().__init__()
        self.log_length = log_parameter(length)
        self.smoothness_logits = log_parameter(10.0, 0.5)

    def forward(self, distance: Tensor) -> Tensor:
        scaled, (a, b) = distance * -(-self.log_length).exp(), self.smoothness_logits.sigmoid().unbind()
        polynomial = (scaled * (a * b / 3)).sub_(a).mul(scaled).add_(1)
        return polynomial * scaled.clamp_min(-40).exp_()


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


class PatternKernel(Hyperparameters):
    """The covariance of each part p: K_p = Σ_s Σ_r w_psr · (F_s F_sᵀ) ∘ k_r.

    Each term is a shape F_s, trusted as far as a correlation k_r reaches. The shapes are a constant, each
    node's spread, and the history's patterns if it has any. The correlations are, in order: everywhere;
    the node alone; far and near on the map; and along the graph.

    Args:
        spacing: The length of an edge on the map, which the near correlation starts from.
    """

    def __init__(self, spacing: float) -> None:
        super().__init__()
        first = parts, shapes, reaches = [torch.tensor(shares, device="cpu") for shares in _FIRST_SHARES]
        self.register_buffer("_first_weights", parts.outer(shapes)[..., None] * reaches, persistent=False)
        # A factor for each part, shape and correlation, and for each pair of them. Shared factors are
        # learned from little data, and the others refine them.
        sizes = [
            [len(shares) if axis in axes else 1 for axis, shares in enumerate(first)] for axes in _FACTORS
        ]
        self.log_factors = nn.ParameterList(torch.zeros(size, device="cpu") for size in sizes)
        self.log_spread_power = log_parameter(0.25)
        self.map_distance = MapDistance()
        self.far, self.near = Matern(0.7), Matern(min(2 * spacing, math.sqrt(spacing) / 3))
        self.along = Matern(0.3)

    _first_weights: Tensor

    def forward(self, a: Nodes, b: Nodes) -> Tensor:
        """`[PARTS, ..., A, B]`."""
        on_map, along = self.map_distance(a, b), distances(a.embedding, b.embedding)
        reaches = torch.stack([self.far(on_map), self.near(on_map), self.along(along)]).flatten(1)
        weights, shapes = self._weights(a), self._shapes(a)
        own = (a.index[..., :, None] == b.index[..., None, :]).to(on_map)
        covariances = own * _variances(weights[..., 1], shapes, a)[..., None]
        for weight, left, right in zip(weights.unbind(1), shapes, self._shapes(b), strict=True):
            trust = torch.addmm(weight[:, :1], weight[:, 2:], reaches)
            covariances.addcmul_(trust.view_as(covariances), left @ right.mT)
        return covariances

    def diagonal(self, nodes: Nodes) -> Tensor:
        """`[PARTS, S]`. Every correlation is 1 there."""
        return _variances(self._weights(nodes).sum(-1), self._shapes(nodes), nodes)

    def _shapes(self, nodes: Nodes) -> list[Tensor]:
        # Lively nodes stay livelier, but by less than a short history suggests.
        spread = (nodes.variance[..., None] + 0.05) ** self.log_spread_power.exp()
        return [torch.ones_like(spread), spread, *nodes.patterns]

    def _weights(self, nodes: Nodes) -> Tensor:
        """Of the terms that apply, which start with a total variance of 1."""
        terms = (...,) if nodes.patterns else (slice(None), slice(2))
        factors = torch.stack(torch.broadcast_tensors(*self.log_factors)).sum(0).exp()
        return (self._first_weights * factors)[terms] / self._first_weights[terms].sum()


def _variances(weights: Tensor, shapes: list[Tensor], nodes: Nodes) -> Tensor:
    """Σ_s w_ps ‖F_s‖² at each node, with a share of what is unexplained and enough to outweigh rounding."""
    energies = torch.stack([torch.linalg.vecdot(shape, shape) for shape in shapes])
    nugget = nodes.unexplained / PARTS + 50 * torch.finfo(nodes.unexplained.dtype).eps
    return torch.tensordot(weights, energies, 1) + nugget
