"""Which dictionaries may run on coordinates in place of nodes."""

from typing import Any


def is_basis_invariant(dictionary: Any) -> bool:
    """Whether the dictionary's own class declares `basis_invariant = True`.

    That promises that for Q with orthonormal columns, atoms QA and a window QX give the atoms QA′ where
    A and X give A′, and the same codes. It is not inherited, since a subclass may well break the promise.
    """
    return "basis_invariant" in vars(type(dictionary)) and bool(dictionary.basis_invariant)
