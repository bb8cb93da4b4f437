"""The A-optimal score."""

import torch
from torch import Tensor

from dsp_torch.nn.interfaces import Belief
from dsp_torch.nn.scorers.atom_scorer import AtomScorer
from dsp_torch.nn.scorers.information_spectrum import information_spectrum


class AOptimalScorer(AtomScorer):
    """m / Σᵢ (λᵢ + r)⁻¹ − r: highest where the atoms' coefficients have the least total variance.

    λ₁ … λₘ are the eigenvalues of the information matrix after the move, and r is the noise variance (see
    `Spectrum`). As r vanishes this is their harmonic mean: for the K sensors' atom vectors B it is
    K / tr (BᵀB)⁻¹ if K ≤ D, and D / tr (BBᵀ)⁻¹ otherwise. It is never negative, so `move_cost` applies.

    It is called like `SchurScorer`, and takes an SVD of a K × D matrix for each candidate.
    `VarianceScorer` is the tracker's own, which minimises the variance of the field instead.
    """

    def criterion(self, belief: Belief, positions: Tensor, nodes: Tensor, mover: Tensor | None) -> Tensor:
        values, rank, noise = information_spectrum(belief, positions, nodes, mover)
        # The same number as a weighted mean of the λᵢ, which does not cancel when r is large.
        weights = (torch.arange(values.shape[-1], device=values.device) < rank) / (values + noise)
        return (weights * values).sum(-1) / weights.sum(-1)
