"""The paper's online dictionary learning (its Algorithm 1)."""

from torch import Tensor, nn

from dsp_torch.nn.dictionaries.closed_form_update import ClosedFormUpdate
from dsp_torch.nn.dictionaries.unrolled_ista import UnrolledISTA
from dsp_torch.nn.resettable import Resettable


class OnlineDictionary(Resettable):
    """One round on ‖X − AD‖² + μ‖D‖₁ + η‖A − A_last‖²: a `ClosedFormUpdate`, then `UnrolledISTA`.

    Both layers give the same result in any orthonormal coordinates, so rows may be nodes or, far
    fewer, coordinates in a basis that spans the atoms and the window. The arguments are theirs.
    Rows of zeros, with which `to_dense_batch` pads the smaller graphs, stay zero and change nothing.
    """

    def __init__(
        self,
        gamma: float = 1e-4,
        eta: float = 3.0,
        mu: float = 1.0,
        ista_steps: int = 1000,
        ista_tol: float = 1e-6,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        self.closed_form = ClosedFormUpdate(eta, learnable)
        self.ista = UnrolledISTA(gamma, mu, ista_steps, ista_tol, learnable)

    @property
    def basis_invariant(self) -> bool:
        """True, unless one of the two layers has been replaced by one that is not."""
        return is_basis_invariant(self.closed_form) and is_basis_invariant(self.ista)

    def forward(
        self, atoms: Tensor, codes: Tensor, window: Tensor, first: bool = False
    ) -> tuple[Tensor, Tensor]:
        """New atoms `[..., N, D]` and codes `[..., D, W]` for a window `[..., N, W]`.

        On the `first` step the codes are only a guess, so the atoms are kept.
        """
        if not first:
            atoms = self.closed_form(atoms, codes, window)
        return atoms, self.ista(atoms, codes, window)


def is_basis_invariant(dictionary: nn.Module) -> bool:
    """Whether the dictionary's own class declares `basis_invariant = True`.

    That promises that for Q with orthonormal columns, atoms QA and a window QX give the atoms QA′ where
    A and X give A′, and the same codes. It is not inherited, since a subclass may well break the promise.
    """
    return "basis_invariant" in vars(type(dictionary)) and bool(dictionary.basis_invariant)
