"""The paper's D-optimal score."""

from torch import Tensor

from dsp_torch.nn.functional import schur_complement
from dsp_torch.nn.interfaces import Belief
from dsp_torch.nn.scorers.atom_scorer import AtomScorer


class SchurScorer(AtomScorer):
    """Ψ(y) = νᵀν − νᵀB (BᵀB + R)⁻¹ Bᵀν: the variance of a reading at y, given the other sensors' readings.

    ν is the atom vector at y, B has those of the other sensors as columns, and R is their noise. For a
    tensor and for the paper's estimator R is a vanishing ridge: Ψ is then the paper's wherever that
    is above zero, and still ranks the nodes when the other sensors span all the atoms.

    `SchurScorer()(atoms, positions)` equals `functional.schur_score(atoms, positions)`.
    """

    def criterion(self, belief: Belief, positions: Tensor, nodes: Tensor, mover: Tensor | None) -> Tensor:
        sensors, noise = belief.atoms_at(positions), belief.noise_at(positions)
        return schur_complement(belief.atoms_at(nodes), sensors, noise, mover)
