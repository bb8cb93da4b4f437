"""The dictionary half of online dictionary learning."""

import torch
from torch import Tensor, nn

from dsp_torch._checks import real_number
from dsp_torch._linalg import identity_like, precise


class ClosedFormUpdate(nn.Module):
    """A ← (ηA + XDᵀ)(ηI + DDᵀ)⁻¹, which minimises ‖X − A′D‖² + η‖A′ − A‖² over A′.

    Args:
        eta: η, how firmly the atoms hold on to their last value.
        learnable: Whether η is trained, as a factor that starts at 1.
    """

    def __init__(self, eta: float = 3.0, learnable: bool = False) -> None:
        super().__init__()
        self.eta = real_number("eta", eta, positive=True)
        self.log_eta = nn.Parameter(torch.zeros(())) if learnable else None

    def forward(self, atoms: Tensor, codes: Tensor, window: Tensor) -> Tensor:
        """New atoms from atoms A `[..., N, D]`, codes D `[..., D, W]` and a window X `[..., N, W]`."""
        dtype = atoms.dtype
        atoms, codes, window = precise(atoms), precise(codes), precise(window)
        eta = self.eta if self.log_eta is None else self.eta * precise(self.log_eta).exp()
        gram = codes @ codes.mT + eta * identity_like(atoms)
        return torch.linalg.solve_ex(gram, eta * atoms + window @ codes.mT, left=False)[0].to(dtype)
