"""From a history to a state-space model whose size does not grow with the graph."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dsp_torch._progress import if_slow
from dsp_torch.prior.calibration import calibrate
from dsp_torch.prior.covariance import Knobs, graph_kernels, site_covariances, total_covariance, variances
from dsp_torch.prior.noise import estimate_noise_std
from dsp_torch.prior.patterns import PatternFinder, Patterns
from dsp_torch.prior.sites import Sites

_NODES_PER_BLOCK = 512  # Small enough for the covariance's terms to stay near the CPU.
_LEAST_NOISE = 1e-3  # Of the field's variation. Exact readings would make the filter singular.


@dataclass(frozen=True)
class Prior:
    """x(t) = mean + basis · (fast + medium + slow + (1 + wander) · cycle(t)) + residual.

    The three parts and the wander are independent AR(1) processes; the residual is white. The first
    three attributes have a row for each node, and the rest work in the basis's R coordinates.

    Attributes:
        mean: `[N]`.
        basis: Orthonormal columns, `[N, R]`.
        residual_variance: What the basis cannot express, `[N]`.
        covariances: Of the three parts, `[3, R, R]`.
        novelty: The covariance of a smooth drift that owes nothing to the history's patterns, `[R, R]`.
        persistence: The AR(1) coefficients of the parts and the wander, `[4]`.
        cycle: The coefficients of `waves`, `[2 × HARMONICS, R]`; zero if there is no cycle.
        frequency: Cycles per step.
        cycle_variance: Of the wander.
        noise_variance: Of a reading.
    """

    mean: Tensor
    basis: Tensor
    residual_variance: Tensor
    covariances: Tensor
    novelty: Tensor
    persistence: Tensor
    cycle: Tensor
    frequency: Tensor
    cycle_variance: Tensor
    noise_variance: Tensor


def fit_prior(
    history: Tensor, sites: Sites, sensors: int, noise_std: float | None, rank: int, calibration_steps: int
) -> Prior:
    """Calibrate on a complete history `[H, N]` at the sites, and extend the model to all nodes."""
    # Standard units make every constant below and in the calibration a pure number.
    x = history[:, sites.nodes].double()
    level = float(x.mean())
    sizes = x.var(0).mean().sqrt(), x.std(), x.abs().max(), 1.0
    unit = next(float(size) for size in sizes if size > 1e-12 * abs(level))
    x = (x - level) / unit
    noise = max(estimate_noise_std(x, sites) if noise_std is None else noise_std / unit, _LEAST_NOISE)

    knobs, frequency = calibrate(x, sites, sensors, noise, calibration_steps)
    finder = PatternFinder(x, torch.arange(len(x), dtype=x.dtype), frequency, noise)
    patterns = finder(x, sites.places[:, sites.nodes])
    parts = site_covariances(knobs, sites, patterns, torch.arange(len(sites)))
    novelty = site_covariances(Knobs.drift_only(), sites, patterns, torch.arange(len(sites)))[-1]
    strengths, directions = (part[..., -rank:] for part in torch.linalg.eigh(parts.sum(0)))

    extension = _Extension(knobs, sites, finder, patterns, directions / strengths.sqrt())
    mean, residual = (history.new_empty(history.shape[1]) for _ in range(2))
    # Stored pattern by pattern, which halves the time that writing an estimate takes.
    basis, gram = history.new_empty(len(strengths), history.shape[1]).T, x.new_zeros(())
    starts = range(0, len(basis), _NODES_PER_BLOCK)
    for nodes in (slice(i, i + _NODES_PER_BLOCK) for i in if_slow(starts, "Extending to all nodes")):
        centre, rows, rest = extension(nodes, (history[:, nodes].double() - level) / unit)
        mean[nodes], basis[nodes], residual[nodes] = level + unit * centre, rows, rest
        gram = gram + rows.T @ rows

    # In an orthonormal basis a field's error is the error of its coordinates.
    root = torch.linalg.cholesky(gram, upper=True)
    inverse = torch.linalg.inv(root)
    for block in basis.split(16 * _NODES_PER_BLOCK):
        block.copy_(block.double() @ inverse)
    coordinates, variance = root @ extension.whitening.T, finder.variance * unit**2
    return Prior(
        mean=mean,
        basis=basis,
        residual_variance=variance * residual,
        covariances=variance * coordinates @ parts @ coordinates.T,
        novelty=variance * coordinates @ novelty @ coordinates.T,
        persistence=knobs.persistence,
        cycle=unit * patterns.cycle @ coordinates.T,
        frequency=x.new_tensor(frequency),
        cycle_variance=knobs.cycle_variance.exp(),
        noise_variance=x.new_tensor((noise * unit) ** 2),
    )


class _Extension:
    """Regresses any node on the sites' leading principal components (the Nyström extension)."""

    def __init__(
        self, knobs: Knobs, sites: Sites, finder: PatternFinder, patterns: Patterns, whitening: Tensor
    ) -> None:
        self.knobs, self.sites, self.finder, self.whitening = knobs, sites, finder, whitening
        self.patterns = patterns
        self.kernels = graph_kernels(knobs, sites, torch.arange(len(sites)))

    def __call__(self, nodes: slice, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean, the regression coefficients and the variance left over, for a range of nodes."""
        patterns = self.finder(x, self.sites.places[:, nodes])
        kernels = {name: self.sites.extend(kernel, nodes) for name, kernel in self.kernels.items()}
        kernels["own"] = ((nodes.start + torch.arange(x.shape[1]))[:, None] == self.sites.nodes).to(x)
        rows = total_covariance(self.knobs, patterns, self.patterns, kernels) @ self.whitening
        return patterns.mean, rows, (variances(self.knobs, patterns) - rows.square().sum(1)).clamp_min(0)
