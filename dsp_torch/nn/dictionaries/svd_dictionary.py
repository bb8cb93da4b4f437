"""The dictionary of the paper's Static2 baseline."""

import torch
from torch import Tensor

from dsp_torch._linalg import left_singular_vectors
from dsp_torch.nn.resettable import Resettable


class SVDDictionary(Resettable):
    """Takes the window's left singular vectors as atoms, without its null directions."""

    basis_invariant = True  # Up to the atoms' signs, which change no estimate.

    def forward(
        self, atoms: Tensor, codes: Tensor, window: Tensor, first: bool = False
    ) -> tuple[Tensor, Tensor]:
        """New atoms and codes, shaped as for `OnlineDictionary`."""
        cutoff = torch.finfo(window.dtype).eps ** (2 / 3)
        atoms = left_singular_vectors(window, cutoff)[0].to(window.dtype)
        return atoms, atoms.mT @ window
