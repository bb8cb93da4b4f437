"""What a term of the process provides: its covariance, and its block of the hidden state."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from dsp_torch._linalg import at_least
from dsp_torch.statespace.inputs import Nodes, Points, Setting
from dsp_torch.statespace.terms.hyperparameters import Hyperparameters


class AR1Block(NamedTuple):
    """P independent fields x(t) = ρ x(t − 1) + noise, which the filter advances elementwise.

    Attributes:
        persistence: Each field's ρ, `[P]`.
        kernel: Their spatial covariances between nodes `[..., A]` and `[..., B]`, `[P, ..., A, B]`.
        diagonal: Their variances at nodes `[S]`, `[P, S]`.
    """

    persistence: Tensor
    kernel: Callable[[Nodes, Nodes], Tensor]
    diagonal: Callable[[Nodes], Tensor]

    def preceded_by(self, other: "AR1Block") -> "AR1Block":
        return AR1Block(
            torch.cat([other.persistence, self.persistence]),
            lambda a, b: torch.cat([other.kernel(a, b), self.kernel(a, b)]),
            lambda nodes: torch.cat([other.diagonal(nodes), self.diagonal(nodes)]),
        )


class DenseBlock(NamedTuple):
    """E hidden states s(t) = A s(t − 1) + noise, which add L s(t) to the field.

    Attributes:
        transition: A, `[E, E]`.
        covariance: The stationary covariance of s, `[E, E]`.
        loadings: L at all nodes, `[N, E]`; or if L is periodic, the patterns that the basis should span.
        periodic: If L changes with the cycle, its coefficients of `waves` at the inducing points,
            `[S, WAVES, E]`.
    """

    transition: Tensor
    covariance: Tensor
    loadings: Tensor
    periodic: Tensor | None = None


class CoefficientBlock(NamedTuple):
    """As a `DenseBlock`, but its `loadings` `[V·F, E]` give the coefficients of the covariates."""

    transition: Tensor
    covariance: Tensor
    loadings: Tensor


class Term(Hyperparameters, ABC):
    """A zero-mean Gaussian process. Its constructor takes the usual length of an edge on the map.

    Attributes:
        optional: Whether it is used only if it clearly beats its own `switch_off` on held-out data.
    """

    optional = False

    def resize(self, variables: int, features: int) -> None:
        """Add any hyperparameters for that many variables, and features of the covariates."""

    def applies(self, setting: Setting) -> bool:
        return True

    def switch_off(self) -> None:
        """Turn an optional term, in place, into the null model that it has to beat."""
        raise NotImplementedError

    @abstractmethod
    def covariance(self, a: Points, b: Points, setting: Setting) -> Tensor:
        """`[A, B]`."""

    @abstractmethod
    def variance(self, points: Points, setting: Setting) -> Tensor:
        """The diagonal of that covariance, or one number for all points."""

    @abstractmethod
    def state_block(
        self, nodes: Nodes, inducing: Nodes, setting: Setting, rank: int
    ) -> AR1Block | DenseBlock | CoefficientBlock:
        """The state-space form on all `nodes`. An approximation may use `inducing` and `rank` states."""


class AR1Term(Term):
    """Σₚ Kₚ(n, n′) exp(−|t − t′| / τₚ). A subclass sets log τ, and writes `forward` and `diagonal`."""

    log_lifetimes: Tensor

    @abstractmethod
    def diagonal(self, nodes: Nodes) -> Tensor:
        """As in `AR1Block`, whose `kernel` is `forward`."""

    def covariance(self, a: Points, b: Points, setting: Setting) -> Tensor:
        spatial = self(a.nodes, b.nodes).flatten(0, 1).index_select(1, b.node).split(len(a.nodes))
        times, slot = a.time.unique(return_inverse=True)
        rates = (-self.log_lifetimes).exp()[:, None, None]
        decay = at_least((times[:, None] - b.time).abs() * -rates, -30).exp()
        # One field at a time stays in the cache.
        pairs = zip(spatial, decay, strict=True)
        return reduce(Tensor.add_, (k.index_select(0, a.node) * d.index_select(0, slot) for k, d in pairs))

    def variance(self, points: Points, setting: Setting) -> Tensor:
        return self.diagonal(points.nodes).sum(0)[points.node]

    def state_block(self, nodes: Nodes, inducing: Nodes, setting: Setting, rank: int) -> AR1Block:
        return AR1Block((-(-self.log_lifetimes).exp()).exp(), self, self.diagonal)
