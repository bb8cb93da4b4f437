"""The sparse-coding half of online dictionary learning."""

from collections.abc import Iterable
from itertools import repeat

import torch
from torch import Tensor

from dsp_torch._checks import real_number, whole_number
from dsp_torch._linalg import identity_like, plus_product
from dsp_torch._transforms import is_transformed
from dsp_torch.nn.dictionaries.hyperparameters import LearnableHyperparameters, hyperparameter
from dsp_torch.nn.functional import soft_threshold

_LAYERS_PER_CHECK = 25  # Asking whether every run has stopped makes a GPU wait.


class UnrolledISTA(LearnableHyperparameters):
    """Layers of D ← soft(D − 2γAᵀ(AD − X), γμ), which descend on ‖X − AD‖² + μ‖D‖₁.

    Args:
        gamma: The step γ. It is capped at 1 / (2 λmax(AᵀA)), up to which every layer descends.
        mu: μ, the weight on sparsity.
        ista_steps: The number of layers.
        ista_tol: A run stops once a layer's squared change is below this. With 0 all layers run.
        learnable: Whether each layer trains its own γ and μ, as factors that start at 1. The attributes
            `gamma` and `mu` are then the layers' current values, `[ista_steps]`.
    """

    basis_invariant = True
    gamma = hyperparameter("gamma")
    mu = hyperparameter("mu")

    def __init__(
        self,
        gamma: float = 1e-4,
        mu: float = 1.0,
        ista_steps: int = 1000,
        ista_tol: float = 1e-6,
        learnable: bool = False,
    ) -> None:
        gamma, mu = real_number("gamma", gamma, positive=True), real_number("mu", mu)
        ista_steps = whole_number("ista_steps", ista_steps, 1)
        super().__init__(learnable, (ista_steps,), gamma=gamma, mu=mu)
        self.ista_steps = ista_steps
        self.ista_tol = real_number("ista_tol", ista_tol)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, ista_steps={self.ista_steps}, ista_tol={self.ista_tol:g}"

    def forward(self, atoms: Tensor, codes: Tensor, window: Tensor) -> Tensor:
        """New codes from atoms A `[..., N, D]`, codes D `[..., D, W]` and a window X `[..., N, W]`."""
        running = torch.ones_like(codes[..., :1, :1], dtype=torch.bool)
        # Traced code cannot branch on a value, so it runs every layer. A stopped run keeps its codes.
        may_break = not is_transformed()
        for layer, (mix, shift, threshold) in enumerate(self._layers(atoms, window), 1):
            shrunk = soft_threshold(plus_product(shift, mix, codes), threshold)
            if not self.ista_tol:
                codes = shrunk
                continue
            change = (shrunk - codes).detach().square().sum((-2, -1), keepdim=True)
            codes = torch.where(running, shrunk, codes)
            running = running & (change >= self.ista_tol)
            if may_break and layer % _LAYERS_PER_CHECK == 0 and not running.any():
                break
        return codes

    def _layers(self, atoms: Tensor, window: Tensor) -> Iterable[tuple[Tensor, ...]]:
        """Each layer as D ← soft(mix · D + shift), with the threshold of soft."""
        gram, target = atoms.mT @ atoms, atoms.mT @ window
        curvature = 2 * torch.linalg.eigvalsh(gram)[..., -1, None, None]

        def layer(gamma: Tensor | float, mu: Tensor | float) -> tuple[Tensor, ...]:
            step = 1 / curvature.clamp_min(1 / gamma)
            return identity_like(gram) - 2 * step * gram, 2 * step * target, step * mu

        gamma, mu = self._value("gamma", gram.dtype), self._value("mu", gram.dtype)
        if isinstance(gamma, Tensor) and isinstance(mu, Tensor):
            return map(layer, gamma.unbind(), mu.unbind())
        return repeat(layer(gamma, mu), self.ista_steps)
