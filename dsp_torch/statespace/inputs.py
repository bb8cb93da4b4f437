"""What the terms of the process are evaluated on, and what they take as given."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from dsp_torch._tree import map_tensors
from dsp_torch.statespace.cycle import WAVES
from dsp_torch.statespace.geometry import Geometry


@dataclass(frozen=True)
class Nodes:
    """The kernels' inputs at S nodes. Values of the field are in units of its usual anomaly.

    Attributes:
        index: `[S]`.
        place: From `Geometry`, `[S, 3]`.
        embedding: From `Geometry`, `[S, D]`.
        mean: The node's mean less the field's, `[S]`.
        variance: That of its anomalies, `[S]`.
        unexplained: Extra variance at a node that was never read, or was constant, `[S]`.
        cycle: The coefficients of `waves`, `[S, WAVES]`.
        modes: The leading principal components, which follow an `Autoregression`, `[S, r]`.
        patterns: Factors F, `[S, k]` each, of covariances FFᵀ whose diagonal averages about 1: anomalies,
            step-to-step changes, slow averages, and the mean with the cycle. A sparse log has none.
        variable: The variable of each, if there are several, `[S]`.
    """

    index: Tensor
    place: Tensor
    embedding: Tensor
    mean: Tensor
    variance: Tensor
    unexplained: Tensor
    cycle: Tensor
    modes: Tensor
    patterns: tuple[Tensor, ...]
    variable: Tensor | None = None

    @classmethod
    def bare(cls, geometry: Geometry, index: Tensor, variance: Tensor) -> "Nodes":
        """Nodes with no mean, cycle or patterns of their own."""
        place = geometry.places[index]
        zero = place.new_zeros(())
        each, cycle, modes = (zero.expand(len(index), *size) for size in ((), (WAVES,), (0,)))
        embedding, variable = geometry.embedding[index], geometry.variable_at(index)
        return cls(index, place, embedding, each, variance.to(place), each, cycle, modes, (), variable)

    @property
    def site(self) -> Tensor:
        """A number that the variables of one node share."""
        return self.index if self.variable is None else self.index - self.variable

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, rows: Tensor | slice | tuple) -> "Nodes":
        return map_tensors(lambda x: x[rows], self)


@dataclass(frozen=True)
class Points:
    """P points in space and time.

    Attributes:
        nodes: The distinct nodes among them.
        node: Each point's row in `nodes`, `[P]`.
        time: Its step, `[P]`.
        regressors: Its row of D, if there are covariates, `[P, V·F]`.
    """

    nodes: Nodes
    node: Tensor
    time: Tensor
    regressors: Tensor | None = None

    def lags(self, other: "Points") -> Tensor:
        return self.time[:, None] - other.time


@dataclass(frozen=True)
class Autoregression:
    """A stationary process s(t) = A s(t − 1) + noise, whose first r entries are the modes' amplitudes.

    Attributes:
        transition: A, `[E, E]`.
        covariance: Σ, that of s, `[E, E]`.
        centre: The stationary mean of the amplitudes, `[r]`. It is not 0 if the history ends in mid-cycle.
    """

    transition: Tensor
    covariance: Tensor
    centre: Tensor

    def autocovariances(self, lags: int, modes: int) -> Tensor:
        """Cov(s(t + l), s(t)) = AˡΣ among the first `modes` entries, for l = 0, 1, ..., `[lags, r, r]`."""
        columns = [self.covariance[:, :modes]]
        for _ in range(lags - 1):
            columns.append(self.transition @ columns[-1])
        return torch.stack(columns)[:, :modes]


class Setting(NamedTuple):
    """The statistics of a history that calibration does not change.

    Attributes:
        level: The field's mean.
        unit: The standard deviation of its anomalies. The process describes (x − level) / unit.
        noise_std: That of a reading's noise, in the field's own units, or `None` if it is to be fitted.
        frequency: Cycles per step, or 0.
        autoregression: The dynamics of the nodes' modes, if they have any.
        sizes: The variances of the nodes' means and of their cycles.
        selected: The names of the optional terms that are in use.
        slopes: The first estimate of the covariates' coefficients, in the process's units, `[V·F]`.
        variables: V.
    """

    level: float
    unit: float
    noise_std: float | None
    frequency: Tensor
    autoregression: Autoregression | None = None
    sizes: tuple[float, float] = (0.0, 0.0)
    selected: frozenset[str] = frozenset()
    slopes: Tensor | None = None
    variables: int = 1
