"""What the parts of a `Rollout` hand to each other."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from torch import Tensor, nn

from dsp_torch.nn.cheb_filter import ChebFilter


@dataclass(frozen=True)
class Belief:
    """What an estimator knows after a step. Each estimator extends it with its own tensors.

    Attributes:
        estimate: The field at the step just read, `[..., N]`.
    """

    estimate: Tensor

    @property
    def std(self) -> Tensor | None:
        """The standard deviation of the estimate, `[..., N]`, if the estimator has one."""
        return None

    def atoms_at(self, nodes: Tensor) -> Tensor:
        """A vector ν for each node, `[..., M, D]`; inner products are the next readings' covariances."""
        raise NotImplementedError(f"{type(self).__name__} has no atoms for a SchurScorer to score")

    def noise_at(self, nodes: Tensor) -> Tensor:
        """The variance of a reading's noise at each node, `[..., M]`, above zero."""
        raise NotImplementedError(f"{type(self).__name__} has no noise for a SchurScorer to use")


BeliefT = TypeVar("BeliefT", bound=Belief)


class Estimator(nn.Module, ABC, Generic[BeliefT]):
    """Turns readings into beliefs. It keeps nothing between calls."""

    @abstractmethod
    def start(self, history: Tensor, sensing: ChebFilter) -> BeliefT:
        """The belief before any reading, from a history `[..., H, N]` in which NaN marks gaps."""

    @abstractmethod
    def forward(self, belief: BeliefT, positions: Tensor, readings: Tensor) -> BeliefT:
        """The belief after `readings` `[..., K]` taken at `positions`. NaN is no reading."""


class Candidates(NamedTuple):
    """The legal moves of all sensors, `[..., M]` each. Cells are disjoint, so M is at most N.

    Attributes:
        nodes: Where a move leads.
        sensor: Which sensor can make it.
        hops: How long it is.
        valid: False for the padding that gives the runs of a batch one length.
    """

    nodes: Tensor
    sensor: Tensor
    hops: Tensor
    valid: Tensor
