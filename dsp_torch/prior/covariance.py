"""The covariances of the fast, medium and slow parts of a field."""

from typing import NamedTuple

import torch
from torch import Tensor

from dsp_torch.prior.patterns import Patterns
from dsp_torch.prior.sites import Sites

# Each part's covariance is a sum of terms FᵀF ∘ kernel: a pattern, trusted as far as a kernel reaches.
# The numbers are the weights that calibration starts from; docs/tracker.md says where they come from.
_TERMS = {
    #                          fast   medium slow
    ("anomaly", "global"):    (0.09,  0.06,  0.025),
    ("change", "global"):     (0.03,  0.006, 0.003),
    ("drift", "global"):      (0.005, 0.012, 0.05),
    ("cycle", "global"):      (0.003, 0.008, 0.02),
    ("mean", "global"):       (0.002, 0.008, 0.025),
    ("flat", "global"):       (0.006, 0.12,  0.14),
    ("anomaly", "taper"):     (0.01,  0.012, 0.007),
    ("change", "taper"):      (0.012, 0.004, 0.002),
    ("drift", "taper"):       (0.002, 0.012, 0.015),
    ("anomaly", "alike"):     (0.12,  0.04,  0.01),
    ("change", "alike"):      (0.03,  0.007, 0.003),
    ("spread", "alike"):      (0.009, 0.1,   0.025),
    ("anomaly", "near"):      (0.06,  0.1,   0.04),
    ("spread", "near"):       (0.02,  0.14,  0.18),
    ("spread", "smooth"):     (0.004, 0.02,  0.025),
    ("cycle", "smooth"):      (0.003, 0.06,  0.025),
    ("mean", "smooth"):       (0.002, 0.004, 0.01),
    ("spread", "rough"):      (0.014, 0.004, 0.005),
    ("spread", "own"):        (0.009, 0.003, 0.003),
}  # fmt: skip
_DRIFT_TERMS, _LEAST_DRIFT = {("flat", "global"), ("spread", "near")}, 0.03
_SMOOTHNESS = {"taper": 2.0, "smooth": 3.0, "rough": 1.5}


class Knobs(NamedTuple):
    """The numbers that calibration fits, all as logarithms.

    Attributes:
        weights: Of each term in each part, `[terms, 3]`.
        lifetimes: Steps in which each part, and last the cycle's strength, fades by a factor of e.
        widths: Of the taper, smooth, rough and alike kernels.
        ranges: Of the near kernel: east-west, north-south and in the mean.
        cycle_variance: How far the cycle's strength wanders from 1.
    """

    weights: Tensor
    lifetimes: Tensor
    widths: Tensor
    ranges: Tensor
    cycle_variance: Tensor

    @classmethod
    def initial(cls) -> "Knobs":
        values = list(_TERMS.values()), [1.0, 3.0, 180.0, 80.0], [2.5, 5.0, 0.25, 1.9], [1.6, 0.8, 5.0], 0.09
        return cls(*(torch.tensor(value, dtype=torch.float64).log() for value in values))

    @classmethod
    def drift_only(cls) -> "Knobs":
        """Knobs that leave only the smooth drift under every `mixture`."""
        initial = cls.initial()
        return initial._replace(weights=torch.full_like(initial.weights, -torch.inf))

    @property
    def mixture(self) -> Tensor:
        """The terms' weights. However steady the history was, the mean may yet drift smoothly."""
        floor = [(0, 0, _LEAST_DRIFT * (term in _DRIFT_TERMS)) for term in _TERMS]
        return self.weights.exp() + self.weights.new_tensor(floor)

    @property
    def persistence(self) -> Tensor:
        """The share of each part, and last of the cycle's wander, that outlasts a step."""
        return (-1 / self.lifetimes.exp()).exp()


def graph_kernels(knobs: Knobs, sites: Sites, columns: Tensor) -> dict[str, Tensor]:
    """The correlations that come from the graph, between all sites and those in `columns`."""
    shapes = zip(_SMOOTHNESS.items(), knobs.widths.exp(), strict=False)
    return {name: sites.matern(width, smoothness, columns) for (name, smoothness), width in shapes}


def site_covariances(knobs: Knobs, sites: Sites, patterns: Patterns, columns: Tensor) -> Tensor:
    """Each part's covariance between all sites and those in `columns`, `[3, S, len(columns)]`."""
    kernels = graph_kernels(knobs, sites, columns) | {"own": torch.arange(len(sites))[:, None] == columns}
    products, reach = _ingredients(knobs, patterns, patterns.at(columns), kernels)
    terms = torch.stack([products[pattern] * reach[kernel] for pattern, kernel in _TERMS])
    return torch.tensordot(knobs.mixture.T, terms, 1)


def total_covariance(knobs: Knobs, rows: Patterns, columns: Patterns, kernels: dict[str, Tensor]) -> Tensor:
    """The sum of the parts between any two sets of nodes, built in place: it is made for every node."""
    products, reach = _ingredients(knobs, rows, columns, kernels)
    total = torch.zeros_like(products["flat"])
    for (pattern, kernel), weight in zip(_TERMS, knobs.mixture.sum(1).tolist(), strict=True):
        total.addcmul_(products[pattern], reach[kernel], value=weight)
    return total


def variances(knobs: Knobs, patterns: Patterns) -> Tensor:
    """The diagonal of the parts' summed covariance. Every kernel is 1 there."""
    energy = {name: factor.square().sum(0) for name, factor in patterns.factors.items()}
    return knobs.mixture.sum(1) @ torch.stack([energy[pattern] for pattern, _ in _TERMS])


def _ingredients(
    knobs: Knobs, rows: Patterns, columns: Patterns, kernels: dict[str, Tensor]
) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """FᵀF for every pattern, and every kernel, `[rows, columns]` each."""
    products = {name: factor.T @ columns.factors[name] for name, factor in rows.factors.items()}
    alike = ((rows.profile.T @ columns.profile - 1) / knobs.widths[-1].exp()).exp()
    ranges = knobs.ranges.exp()[[0, 0, 1, 2], None]
    distance = 3**0.5 * torch.cdist((rows.traits / ranges).T, (columns.traits / ranges).T)
    near = (1 + distance) * (-distance).exp()  # Matérn 3/2
    if not columns.traits[:-1].any():  # Without coordinates, the graph says what is near.
        near = near * kernels["taper"]
    return products, kernels | {"near": near, "global": alike.new_ones(()), "alike": alike}
