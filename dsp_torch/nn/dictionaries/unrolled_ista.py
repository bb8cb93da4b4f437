"""The sparse-coding half of online dictionary learning."""

from collections.abc import Iterable
from itertools import repeat

import torch
from torch import Tensor, nn

from dsp_torch._checks import real_number, whole_number
from dsp_torch._linalg import identity_like, plus_product

_LAYERS_PER_CHECK = 25  # Asking whether every run has stopped makes a GPU wait.


class UnrolledISTA(nn.Module):
    """Layers of D ← soft(D − 2γAᵀ(AD − X), γμ), which descend on ‖X − AD‖² + μ‖D‖₁.

    Args:
        gamma: The step γ. It is capped at 1 / (2 λmax(AᵀA)), up to which every layer descends.
        mu: μ, the weight on sparsity.
        ista_steps: The number of layers.
        ista_tol: A run stops once a layer's squared change is below this. With 0 all layers run.
        learnable: Whether each layer trains its own γ and μ, as factors that start at 1.
    """

    def __init__(
        self,
        gamma: float = 1e-4,
        mu: float = 1.0,
        ista_steps: int = 1000,
        ista_tol: float = 1e-6,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        self.gamma = real_number("gamma", gamma, positive=True)
        self.mu = real_number("mu", mu)
        self.ista_steps = whole_number("ista_steps", ista_steps, 1)
        self.ista_tol = real_number("ista_tol", ista_tol)
        self.log_gamma = nn.Parameter(torch.zeros(ista_steps)) if learnable else None
        self.log_mu = nn.Parameter(torch.zeros(ista_steps)) if learnable else None

    def forward(self, atoms: Tensor, codes: Tensor, window: Tensor) -> Tensor:
        """New codes from atoms A `[..., N, D]`, codes D `[..., D, W]` and a window X `[..., N, W]`."""
        running = torch.ones_like(codes[..., :1, :1], dtype=torch.bool)
        for layer, (mix, shift, low, high) in enumerate(self._layers(atoms, window), 1):
            descended = plus_product(shift, mix, codes)
            shrunk = descended - descended.clamp(low, high)
            if not self.ista_tol:
                codes = shrunk
                continue
            change = (shrunk - codes).detach().square().sum((-2, -1), keepdim=True)
            codes = torch.where(running, shrunk, codes)
            running = running & (change >= self.ista_tol)
            if layer % _LAYERS_PER_CHECK == 0 and not running.any():
                break
        return codes

    def _layers(self, atoms: Tensor, window: Tensor) -> Iterable[tuple[Tensor, ...]]:
        """Each layer as D ← soft(mix · D + shift), with the interval that soft sends to 0."""
        gram, target = atoms.mT @ atoms, atoms.mT @ window
        curvature = 2 * torch.linalg.eigvalsh(gram)[..., -1, None, None]

        def layer(gamma: Tensor | float, mu: Tensor | float) -> tuple[Tensor, ...]:
            step = 1 / curvature.clamp_min(1 / gamma)
            return identity_like(gram) - 2 * step * gram, 2 * step * target, -step * mu, step * mu

        if self.log_gamma is None or self.log_mu is None:
            return repeat(layer(self.gamma, self.mu), self.ista_steps)
        return map(layer, self.gamma * self.log_gamma.to(gram).exp(), self.mu * self.log_mu.to(gram).exp())
