"""The top of the Laplacian's spectrum."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh

_DENSE_NODES = 64
_EXACT_NODES = 20_000


def top_eigenpair(laplacian: sparse.csr_array) -> tuple[float, np.ndarray]:
    """The largest eigenvalue and its unit eigenvector, the same on every call."""
    count = laplacian.shape[0]
    if not laplacian.count_nonzero():
        return 0.0, np.full(count, count**-0.5)
    if count <= _DENSE_NODES:
        values, vectors = np.linalg.eigh(laplacian.toarray())
    else:
        # A large regular grid has a crowd of eigenvalues at the top. Telling their vectors apart
        # takes thousands of products and moves the value by less than the tolerance.
        tolerance = 1e-12 if count <= _EXACT_NODES else 1e-4
        start = np.random.default_rng(0).standard_normal(count)
        values, vectors = eigsh(laplacian, k=1, which="LA", v0=start, tol=tolerance)
    return float(values[-1]), vectors[:, -1]
