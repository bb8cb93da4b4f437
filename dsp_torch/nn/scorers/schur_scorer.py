"""The paper's D-optimal score."""

import torch
from torch import Tensor, nn

from dsp_torch._linalg import identity_like, rows_at
from dsp_torch.nn.interfaces import Belief, Candidates


class SchurScorer(nn.Module):
    """Ψ(y) = νᵀν − νᵀB (BᵀB + R)⁻¹ Bᵀν: what a reading at y holds that the other sensors' do not.

    ν is the belief's atom vector at y, B has those of the other K − 1 sensors as columns, and R is
    their noise. For the paper's estimator R is a vanishing ridge: Ψ is then the paper's wherever that
    is above zero, and still ranks the nodes when the other sensors span all the atoms.
    """

    def forward(self, belief: Belief, positions: Tensor, candidates: Candidates) -> Tensor:
        """The score of each candidate, `[..., M]`."""
        sensors, atoms = belief.atoms_at(positions), belief.atoms_at(candidates.nodes)
        # Ψ is the squared distance of (ν, 0) from the columns of (B; √R). Measuring that distance
        # keeps the digits that the difference of two norms would cancel.
        noise = torch.diag_embed(belief.noise_at(positions).sqrt()).to(sensors.dtype)
        span, triangle = torch.linalg.qr(torch.cat([sensors.mT, noise], dim=-2))
        top = span[..., : atoms.shape[-1], :]
        residual = nn.functional.pad(identity_like(atoms), (0, positions.shape[-1])) - top @ span.mT
        distance = (atoms @ residual).square().sum(-1)

        # Row i of the inverse is the direction that sensor i alone spans; leaving i out frees it.
        inverse = torch.linalg.solve_triangular(triangle, identity_like(triangle), upper=True)
        freed = rows_at(inverse @ top.mT / inverse.norm(dim=-1, keepdim=True), candidates.sensor)
        return (distance + torch.linalg.vecdot(atoms, freed).square()).to(belief.estimate.dtype)
