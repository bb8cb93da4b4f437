"""The detail: the residual outside the low-rank basis. It lets a reading correct its own neighbourhood.

Only each node's own variance is kept (a mean-field approximation), so an update is local.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from dsp_torch._linalg import positive, rows_at

_SWEEPS, _MIN_REMAINING = 6, 1e-3


@dataclass(frozen=True)
class DetailPrior:
    """The residual of each AR(1) component, correlated among near nodes.

    Attributes:
        variance: `[..., P, N]`.
        persistence: `[..., P]`.
        neighbours: Each node itself, and then those nearest to it, `[..., N, J]`.
        correlation: With those nodes, `[..., N, P, J]`.
    """

    variance: Tensor
    persistence: Tensor
    neighbours: Tensor
    correlation: Tensor


@dataclass(frozen=True)
class Detail:
    """The detail given the readings so far.

    Attributes:
        mean: That of each component at each node, `[..., P, N]`.
        variance: Likewise.
        remaining: The share of each node's variance that remains after this step's readings, `[..., N]`.
            It stands in for the correlations among the components, which the variances cannot hold.
    """

    mean: Tensor
    variance: Tensor
    remaining: Tensor | None = None

    @classmethod
    def stationary(cls, prior: DetailPrior) -> "Detail":
        return cls(torch.zeros_like(prior.variance), prior.variance)

    def added_to(self, variance: Tensor) -> Tensor:
        """The field's variance `[..., N]`, given the variance within the basis."""
        total = variance + self.variance.sum(-2)
        return total if self.remaining is None else total * self.remaining

    def predict(self, prior: DetailPrior, steps: int) -> "Detail":
        """m ← ρᵏm and v ← ρ²ᵏv + (1 − ρ²ᵏ)v₀."""
        decay = (prior.persistence**steps)[..., None].to(self.mean.dtype)
        return Detail(decay * self.mean, prior.variance.lerp(self.variance, decay**2)) if steps else self

    def at(self, nodes: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance of the components' sum at nodes `[..., M]`."""
        return _per_component(self.mean, nodes).sum(-2), _per_component(self.variance, nodes).sum(-2)

    def variances_at(self, prior: DetailPrior, nodes: Tensor, steps: int = 0) -> Tensor:
        """Each component's variance at nodes `[..., M]`, that many steps on, `[..., P, M]`."""
        decay = (prior.persistence ** (2 * steps))[..., None].to(self.variance.dtype)
        return _per_component(prior.variance, nodes).lerp(_per_component(self.variance, nodes), decay)

    def covariances(self, prior: DetailPrior, nodes: Tensor, steps: int = 0) -> tuple[Tensor, Tensor]:
        """The nodes' neighbours `[..., M, J]`, and the covariances with them, `[..., P, M, J]`."""
        near = rows_at(prior.neighbours, nodes).long()
        correlation = rows_at(prior.correlation.flatten(-2), nodes)
        correlation = correlation.unflatten(-1, prior.correlation.shape[-2:]).movedim(-2, -3)
        std = positive(self.variances_at(prior, near.flatten(-2), steps)).sqrt().view(correlation.shape)
        return near, correlation * std * std[..., :1]

    def condition(self, prior: DetailPrior, nodes: Tensor, values: Tensor, noise: Tensor) -> "Detail":
        """Condition on `values` of the detail at `nodes`. An infinite `noise` marks a missing reading.

        The gain's system (C + σ²I) α = y − m is sparse, and is solved by Jacobi sweeps whose diagonal is
        the row sums. Those bound C from above, so neighbouring readings are not counted twice.
        """
        near, components = self.covariances(prior, nodes)
        observed, flat, total = noise.isfinite(), near.flatten(-2), components.sum(-3)
        touched, slot = near.unique(return_inverse=True)  # So that the sweeps cost nothing in N.
        noise, blank = noise.where(observed, 1), noise.new_zeros(*nodes.shape[:-1], len(touched))
        own_slot, slot = slot[..., 0], slot.flatten(-2)

        def at_readings(covariance: Tensor, weights: Tensor) -> Tensor:
            spread = blank.scatter_add(-1, slot, (covariance * weights[..., None]).flatten(-2))
            return spread.gather(-1, own_slot) + noise * weights

        innovation = values - self.at(nodes)[0]
        inverse = observed / at_readings(total.abs(), observed.to(noise)).where(observed, 1)
        weights = inverse * innovation
        for _ in range(_SWEEPS):
            weights = weights + inverse * (innovation - at_readings(total, weights))
        # The remaining residual updates only the nodes that were read, each on its own.
        repeats = blank.scatter_add(-1, own_slot, observed.to(noise)).gather(-1, own_slot)
        own_precision = observed / (repeats * total[..., 0] + noise)
        rest = own_precision * (innovation - at_readings(total, weights))
        own = torch.arange(near.shape[-1], device=near.device) == 0
        shift = components * (weights[..., None] + own * rest[..., None])[..., None, :, :]
        precision = torch.where(own, own_precision[..., None], inverse[..., None])
        drop = components * precision[..., None, :, :] * components  # Their square could overflow.

        index = flat[..., None, :].expand(*self.mean.shape[:-1], -1)
        variance = self.variance.scatter_add(-1, index, -drop.flatten(-2))
        variance.scatter_reduce_(-1, index, _MIN_REMAINING * self.variance.gather(-1, index), "amax")
        share = total * precision * total / self.at(flat)[1].view(near.shape)
        remaining = torch.ones_like(self.mean[..., 0, :]).scatter_reduce_(
            -1, flat, (1 - share).clamp_min(_MIN_REMAINING).flatten(-2), "amin"
        )
        return Detail(self.mean.scatter_add(-1, index, shift.flatten(-2)), variance, remaining)


def _per_component(table: Tensor, nodes: Tensor) -> Tensor:
    return table.gather(-1, nodes[..., None, :].expand(*table.shape[:-1], -1))
