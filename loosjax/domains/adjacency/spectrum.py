"""The two ends of a sparse symmetric matrix's spectrum.

On a large map the extreme eigenvalues lie very close to the next ones. ARPACK's
restarts then take minutes, where the plain Lanczos recurrence takes seconds: it needs
only three vectors, and its loss of orthogonality does no harm to the extreme values.
"""

import math

import numpy as np
import scipy.sparse as sp

from loosjax.sparse import is_definite, shape_of

_DENSE = 400
_TOLERANCE = 1e-9
"""How far outside the spectrum an answer may be, relative to the largest row sum."""


def extreme_eigenvalues(matrix: sp.csr_array) -> tuple[float, float]:
    """The smallest and largest eigenvalue: exact, or very slightly outside them."""
    if not matrix.nnz:
        return 0.0, 0.0
    if shape_of(matrix)[0] <= _DENSE:
        values = np.linalg.eigvalsh(matrix.toarray())
        return float(values[0]), float(values[-1])
    scale = float(abs(matrix).sum(axis=1).max())
    matrix = sp.csr_array(matrix / scale)
    # Enough for a square map. What needs more is long and thin, and cheap to factor.
    steps = 500 + 8 * math.isqrt(shape_of(matrix)[0])
    (low, low_error), (high, high_error) = _lanczos(matrix, steps)
    return (
        -scale * _upper_bound(-matrix, -low, low_error),
        scale * _upper_bound(matrix, high, high_error),
    )


def _lanczos(matrix: sp.csr_array, steps: int) -> list[tuple[float, float]]:
    """For each end, an estimate from within and a bound on its error, the residual."""
    from scipy.linalg import eigh_tridiagonal

    vector = np.random.default_rng(0).normal(size=shape_of(matrix)[0])
    vector /= np.linalg.norm(vector)
    previous = np.zeros_like(vector)
    beta = 0.0
    alphas, betas = [], []  # the tridiagonal matrix's diagonal, and what is beside it
    ends = [(0.0, math.inf)] * 2
    for step in range(steps):
        following = matrix @ vector
        following -= np.multiply(previous, beta, out=previous)
        # einsum, unlike BLAS, gives the same sum with any number of threads.
        alphas.append(np.einsum("i,i", following, vector))
        following -= np.multiply(vector, alphas[-1], out=previous)
        beta = math.sqrt(np.einsum("i,i", following, following))
        if step % 20 == 19 or step == steps - 1 or beta <= _TOLERANCE:
            for end, rank in enumerate((0, step)):
                if ends[end][1] > _TOLERANCE:
                    values, vectors = eigh_tridiagonal(
                        alphas, betas, select="i", select_range=(rank, rank)
                    )
                    ends[end] = float(values[0]), beta * abs(float(vectors[-1, 0]))
            if max(residual for _, residual in ends) <= _TOLERANCE:
                break
        betas.append(beta)
        following *= 1 / beta
        previous, vector = vector, following
    return ends


def _upper_bound(matrix: sp.csr_array, estimate: float, residual: float) -> float:
    """Just above the largest eigenvalue, by bisection if the estimate is unsettled."""
    low, high = estimate, estimate + residual + 1e-14
    if residual > _TOLERANCE:
        while not _exceeds(high, matrix):
            low, high = high, high + 2 * (high - low)
        while high - low > _TOLERANCE:
            middle = (low + high) / 2
            low, high = (low, middle) if _exceeds(middle, matrix) else (middle, high)
    return high


def _exceeds(shift: float, matrix: sp.csr_array) -> bool:
    """Whether shift·I − matrix is positive definite."""
    return is_definite(shift * sp.eye_array(shape_of(matrix)[0]) - matrix)
