"""Principal directions that autograd can follow."""

from torch import Tensor

_TIE = 1e-3  # Eigenvalues nearer than this share count as equal.


def leading_directions(matrix: Tensor, eigenpairs: tuple[Tensor, Tensor], rank: int) -> Tensor:
    """The last `rank` of a matrix's detached eigenvectors, with the gradient of their span alone.

    Turning them within the span changes no estimate, and has no stable gradient at equal eigenvalues.
    """
    values, vectors = eigenpairs
    kept, rest = vectors[:, -rank:], vectors[:, :-rank]
    if not matrix.requires_grad:
        return kept
    gaps = values[-rank:] - values[:-rank, None]
    damped = gaps / (gaps**2 + (_TIE * values[-rank:]) ** 2)
    return kept + rest @ (rest.T @ (matrix - matrix.detach()) @ kept * damped)
