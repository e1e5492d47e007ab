"""Lopsided predictions, held as their quantiles at a few normal scores."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.special

from loosjax.backend import Float

_SCORES = np.array([0.6, 1.2, 2.0, 2.7, 3.5])


def knots_for(level: float) -> Float[np.ndarray, " knots"]:
    """Normal scores, among which are the ends of an interval at this level."""
    end = scipy.special.ndtri((1 + level) / 2)
    upper = np.sort(np.append(np.delete(_SCORES, np.abs(_SCORES - end).argmin()), end))
    return np.concatenate([-upper[::-1], [0.0], upper])


class Quantiles(NamedTuple):
    """Between two knots, and beyond the last, a value is linear in its normal score."""

    knots: Float[np.ndarray, " knots"]
    values: Float[np.ndarray, "knots ..."]

    def at(self, z: float) -> np.ndarray:
        """The quantile at Φ(z)."""
        k = np.searchsorted(self.knots, z).clip(1, len(self.knots) - 1)
        share = (z - self.knots[k - 1]) / (self.knots[k] - self.knots[k - 1])
        return self.values[k - 1] + share * (self.values[k] - self.values[k - 1])

    def probability_above(self, limit: float) -> np.ndarray:
        """That of a value beyond the limit. The quantiles may all be equal."""
        k = (self.values <= limit).sum(axis=0).clip(1, len(self.knots) - 1)
        low, high = np.take_along_axis(self.values, np.stack([k - 1, k]), 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            z = self.knots[k - 1] + np.diff(self.knots)[k - 1] * (limit - low) / (
                high - low
            )
        return np.where(high == low, low > limit, scipy.special.ndtr(-z))

    def expected(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The mean of a function of the value."""
        z = np.linspace(-5, 5, 81)
        weights = scipy.special.softmax(-(z**2) / 2)
        terms = (w * function(self.at(one)) for w, one in zip(weights, z, strict=True))
        return sum(terms, np.zeros(self.values.shape[1:]))
