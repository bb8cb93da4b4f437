"""The dictionary half of online dictionary learning."""

from torch import Tensor

from dsp_torch._checks import real_number
from dsp_torch._linalg import precise
from dsp_torch.nn.dictionaries.hyperparameters import LearnableHyperparameters, hyperparameter
from dsp_torch.nn.functional import dictionary_update


class ClosedFormUpdate(LearnableHyperparameters):
    """A ← (ηA + XDᵀ)(ηI + DDᵀ)⁻¹, which minimises ‖X − A′D‖² + η‖A′ − A‖² over A′.

    Args:
        eta: η, the weight of the penalty on changing the atoms.
        learnable: Whether η is trained, as a factor that starts at 1. The attribute `eta` is its
            current value.
    """

    basis_invariant = True
    eta = hyperparameter("eta")

    def __init__(self, eta: float = 3.0, learnable: bool = False) -> None:
        super().__init__(learnable, (), eta=real_number("eta", eta, positive=True))

    def forward(self, atoms: Tensor, codes: Tensor, window: Tensor) -> Tensor:
        """New atoms from atoms A `[..., N, D]`, codes D `[..., D, W]` and a window X `[..., N, W]`."""
        exact = precise(atoms)
        return dictionary_update(exact, codes, window, self._value("eta", exact.dtype)).to(atoms.dtype)
