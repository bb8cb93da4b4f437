"""How several variables vary together."""

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

from dsp_torch._linalg import identity_like
from dsp_torch.statespace.terms.hyperparameters import Hyperparameters

_LENGTH = 3.0  # Of the rows of A. The longer they are, the less an optimiser's step turns them.


class Coregionalisation(Hyperparameters):
    """Factors on the covariance between variables v and v′, for each of P components.

    Plain kernels take sᵥsᵥ′ (AAᵀ)ᵥᵥ′, for a matrix A with rows of length 1: the linear model of
    coregionalisation. The history's patterns span the variables already, and take sᵥsᵥ′ (τ + (1 − τ) δᵥᵥ′),
    which shrinks the chance correlations of unrelated variables. Each variable also has its own weight
    for each shape and each correlation, since one may be smooth where another is local.
    """

    def __init__(self, components: int, shapes: int, correlations: int, variables: int) -> None:
        super().__init__()
        self.mixing = nn.Parameter(_LENGTH * torch.eye(variables, device="cpu").repeat(components, 1, 1))
        self.log_scales = nn.Parameter(torch.zeros(components, variables, device="cpu"))
        self.log_shape_scales = nn.Parameter(torch.zeros(shapes, variables, device="cpu"))
        self.log_correlation_scales = nn.Parameter(torch.zeros(correlations, variables, device="cpu"))
        self.taper_logits = nn.Parameter(torch.ones(components, 1, 1, device="cpu"))

    def start_from(self, correlation: Tensor) -> None:
        values, vectors = torch.linalg.eigh(correlation)
        self.mixing.detach().copy_(_LENGTH * (vectors * values.clamp_min(1e-3).sqrt()) @ vectors.T)

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        """For variables `[..., A]` and `[..., B]`, those of kernels and of patterns, `[2, P, ..., A, B]`."""
        rows, scales = normalize(self.mixing, dim=-1), self.log_scales.exp()
        eye = identity_like(rows)
        tables = torch.stack([rows @ rows.mT, eye + (1 - eye) * self.taper_logits.sigmoid()])
        tables = (tables * scales[:, :, None] * scales[:, None]).flatten(-2)
        pair = a[..., :, None] * len(eye) + b[..., None, :]
        # A product with indicators has a far quicker gradient than indexing has.
        indicators = torch.arange(len(eye) ** 2, device=a.device)[:, None] == pair.flatten()
        return (tables @ indicators.to(tables)).unflatten(-1, pair.shape)

    def scales(self, variable: Tensor) -> list[Tensor]:
        """Those of the components, the shapes and the correlations, each with its kinds in front."""
        tables = self.log_scales, self.log_shape_scales, self.log_correlation_scales
        return [table.exp()[:, variable] for table in tables]
