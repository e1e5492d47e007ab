"""Generalised least squares for a few hundred values, whose covariance is unknown.

The covariance is a Matérn one with a nugget. The estimates are averaged over a grid of
them, each weighted by its restricted likelihood (REML), so that their variance allows
for not knowing which is right.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from loosjax import robust
from loosjax.domains.near import nearest

_RANGES = 6
_NUGGETS = np.geomspace(1e-3, 30, 12)
"""In multiples of the field's variogram between neighbours."""
_NEAR = 24
"""The local spread is that of this many values."""


class Regression(NamedTuple):
    """Coefficients as a linear function of the values."""

    weights: Float[np.ndarray, "coefficients values"]
    covariance: Float[np.ndarray, "coefficients coefficients"]
    outlying: Float[np.ndarray, " values"]
    """Each value's leave-one-out residual, in robust sds."""


class _Candidate(NamedTuple):
    """One covariance V diag(variances) Vᵀ, and the regression under it."""

    log_likelihood: float
    vectors: np.ndarray
    variances: np.ndarray
    weights: np.ndarray
    """From the whitened values to the coefficients."""
    residuals: np.ndarray
    """Whitened."""


class SpatialRegression:
    """The candidate covariances of some points, ready for any response."""

    def __init__(self, points: Float[np.ndarray, "values axes"]) -> None:
        distances = np.linalg.norm(points[:, None] - points, axis=2)
        apart = np.median(np.where(distances > 0, distances, np.inf).min(axis=1))
        self._near = nearest(points, points, range(1, min(_NEAR, len(points)) + 1))[1]
        self._spectra = []
        for length in np.geomspace(apart / 2, 1.5 * distances.max(), _RANGES):
            for correlation in (_exponential, _once_differentiable):
                matrix = correlation(distances / length)
                values, vectors = scipy.linalg.eigh(matrix, driver="evd")
                unit = 1 - correlation(apart / length)
                self._spectra.append((values.clip(min=0) / unit, vectors))

    def fit(
        self, X: Float[np.ndarray, "values coefficients"], y: np.ndarray
    ) -> Regression:
        """Regress y on X, which has full rank."""
        basis, triangle = np.linalg.qr(X)
        candidates = [
            _candidate(vectors, values + nugget, turned)
            for values, vectors in self._spectra
            for turned in [vectors.T @ np.column_stack([basis, y])]
            for nugget in _NUGGETS
        ]
        logs = np.array([candidate.log_likelihood for candidate in candidates])
        shares = np.exp(logs - logs.max())
        kept = np.flatnonzero(shares > 1e-3)
        shares = shares[kept] / shares[kept].sum()
        weights, covariances = zip(
            *(self._solve(candidates[k]) for k in kept), strict=True
        )
        estimates = np.array(weights) @ y
        deviations = estimates - shares @ estimates
        covariance = np.tensordot(shares, covariances, 1)
        covariance += (deviations.T * shares) @ deviations
        back = np.linalg.inv(triangle)
        return Regression(
            back @ np.tensordot(shares, weights, 1),
            back @ covariance @ back.T,
            _leave_one_out(candidates[logs.argmax()]),
        )

    def _solve(self, candidate: _Candidate) -> tuple[np.ndarray, np.ndarray]:
        """The weights on the values, and a covariance that lets the spread vary.

        The symmetric root of the covariance keeps each whitened value at its place.
        """
        V, (count, size) = candidate.vectors, candidate.weights.shape
        squares = (V @ candidate.residuals) ** 2 * size / max(size - count - 2, 1)
        local = squares[self._near].mean(axis=1)
        levers = candidate.weights @ V.T
        weights = candidate.weights / np.sqrt(candidate.variances) @ V.T
        return weights, (levers * local) @ levers.T


def _exponential(x: np.ndarray) -> np.ndarray:
    """The Matérn correlation with ν = ½."""
    return np.exp(-x)


def _once_differentiable(x: np.ndarray) -> np.ndarray:
    """The Matérn correlation with ν = 3/2, and about the same range."""
    return (1 + 2 * x) * np.exp(-2 * x)


def _candidate(
    vectors: np.ndarray, variances: np.ndarray, turned: np.ndarray
) -> _Candidate:
    """From Vᵀ[X, y]. The overall scale is profiled out."""
    whitened = turned / np.sqrt(variances)[:, None]
    X, y = whitened[:, :-1], whitened[:, -1]
    information = X.T @ X
    weights = np.linalg.solve(information, X.T)
    residuals = y - X @ (weights @ y)
    squares = max(residuals @ residuals, np.finfo(float).tiny)
    twice = np.log(variances).sum() + np.linalg.slogdet(information)[1]
    twice += (len(y) - X.shape[1]) * np.log(squares)
    return _Candidate(-twice / 2, vectors, variances, weights, residuals)


def _leave_one_out(candidate: _Candidate) -> np.ndarray:
    V, variances = candidate.vectors, candidate.variances
    z = V @ (candidate.residuals / np.sqrt(variances)) / np.sqrt(V**2 @ (1 / variances))
    return z / (robust.scale(z) or 1.0)
