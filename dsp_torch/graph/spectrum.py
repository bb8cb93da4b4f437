"""The top of the Laplacian's spectrum."""

import numpy as np
import scipy
from scipy import sparse

_TOLERANCE = 1e-8  # On the residual; the value's error is of the order of its square.
_LEAST_STEPS, _WORK = 200, 200_000_000


def largest_eigenvalue(matrix: sparse.csr_array) -> float:
    """The largest eigenvalue of a symmetric matrix, by the Lanczos recurrence. It is deterministic.

    SciPy's `eigsh` insists on the eigenvector too, which takes minutes on a large grid, where the top of
    the spectrum is crowded. There this stops after a bounded amount of work, with a value low by
    about 1e-4 or less. Elsewhere it is exact to rounding.
    """
    count = matrix.shape[0]
    before, vector = np.zeros(count), np.random.default_rng(0).standard_normal(count)
    vector /= np.linalg.norm(vector)
    diagonal: list[float] = []
    beside = [0.0]
    for step in range(1, max(_LEAST_STEPS, min(_WORK // count, 2 * count, 2000)) + 1):
        rest = matrix @ vector - beside[-1] * before
        diagonal.append(rest @ vector)
        rest -= diagonal[-1] * vector
        (value,), mix = scipy.linalg.eigh_tridiagonal(
            diagonal, beside[1:], select="i", select_range=(step - 1, step - 1)
        )
        beside.append(float(np.linalg.norm(rest)))
        if beside[-1] * abs(mix[-1, 0]) <= _TOLERANCE * value:
            break
        before, vector = vector, rest / beside[-1]
    return float(value)
