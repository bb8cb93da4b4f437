"""The E-optimal score."""

from torch import Tensor

from dsp_torch.nn.interfaces import Belief
from dsp_torch.nn.scorers.atom_scorer import AtomScorer
from dsp_torch.nn.scorers.information_spectrum import information_spectrum


class EOptimalScorer(AtomScorer):
    """λₘ: highest where the worst of the directions that the sensors can measure has the least variance.

    λₘ is the smallest eigenvalue of the information matrix that the move can make positive (see
    `Spectrum`). For the K sensors' atom vectors B it is λmin(BᵀB) if K ≤ D, and λmin(BBᵀ) otherwise.
    It is never negative, so `move_cost` applies.

    It is called like `SchurScorer`, and takes an SVD of a K × D matrix for each candidate.
    """

    def criterion(self, belief: Belief, positions: Tensor, nodes: Tensor, mover: Tensor | None) -> Tensor:
        values, rank, _ = information_spectrum(belief, positions, nodes, mover)
        return values.gather(-1, rank.clamp_max(values.shape[-1]) - 1)[..., 0]
