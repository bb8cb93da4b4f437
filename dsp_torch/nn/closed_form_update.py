"""The dictionary half of online dictionary learning."""

import torch
from torch import Tensor, nn

from dsp_torch._checks import real_number
from dsp_torch.nn._linalg import identity_like, precise


class ClosedFormUpdate(nn.Module):
    """A ← (ηA + XDᵀ)(ηI + DDᵀ)⁻¹, which minimises ‖X − A′D‖² + η‖A′ − A‖² over A′.

    Args:
        eta: η, how firmly the atoms hold on to their last value.
    """

    def __init__(self, eta: float = 3.0) -> None:
        super().__init__()
        self.eta = real_number("eta", eta, positive=True)

    def forward(self, atoms: Tensor, codes: Tensor, window: Tensor) -> Tensor:
        """New atoms from atoms A `[..., N, D]`, codes D `[..., D, W]` and a window X `[..., N, W]`."""
        dtype = atoms.dtype
        atoms, codes, window = precise(atoms), precise(codes), precise(window)
        gram = codes @ codes.mT + self.eta * identity_like(atoms)
        return torch.linalg.solve(gram, self.eta * atoms + window @ codes.mT, left=False).to(dtype)
