"""A prediction that is an even mixture of normal ones, as a sampler gives it."""

import math
from typing import Any

import numpy as np
import scipy.special
from typing_extensions import override

from loosjax.backend import Float, Scalar, using_numpy
from loosjax.predictive.distribution import Each, Predictive
from loosjax.predictive.normal import capped_distance, distance

_PAIRINGS = 5
_MOST_STEPS = 40
_NEAR = 0.02
"""From this near its normal score, one more step leaves an error of its square."""

_Parts = Float[np.ndarray, "parts values"]


class Mixture(Predictive):
    """Each part has a mean and an sd for each value. All of it is on the host."""

    def __init__(self, means: _Parts, sds: _Parts) -> None:
        self.means = means
        self.sds = sds

    def about(self, y: np.ndarray, factor: np.ndarray | float = 1.0) -> "Mixture":
        """That of X − y if this is that of X, once X is widened about its mean."""
        centre = self.means.mean(axis=0)
        return Mixture((self.means - centre) * factor + (centre - y), self.sds * factor)

    @override
    def moments(self) -> tuple[Each, Each]:
        variance = self.means.var(axis=0) + (self.sds**2).mean(axis=0)
        return self.means.mean(axis=0), np.sqrt(variance)

    def _logs(self) -> _Parts:
        return -((self.means / self.sds) ** 2) / 2 - np.log(self.sds)

    @override
    def log_density(self) -> Each:
        total = np.asarray(scipy.special.logsumexp(self._logs(), axis=0))
        return total - math.log(len(self.means) * math.sqrt(2 * math.pi))

    @override
    def hyvarinen(self) -> Each:
        shares = scipy.special.softmax(self._logs(), axis=0)
        slopes = self.means / self.sds**2
        first = (shares * slopes).sum(axis=0)
        second = (shares * ((slopes - first) ** 2 - self.sds**-2.0)).sum(axis=0)
        return -second - first**2 / 2

    @override
    def distances(self, cap: Scalar | None = None) -> tuple[Each, Each]:
        def mean_distance(r: Any, sd: Any) -> Each:
            with using_numpy():
                found = distance(r, sd) if cap is None else capped_distance(r, sd, cap)
            return np.asarray(found).mean(axis=0)

        def between(lag: int) -> Each:
            means, sds = (np.roll(part, lag, 0) for part in (self.means, self.sds))
            return mean_distance(self.means - means, np.hypot(self.sds, sds))

        # A sampler's successive parts are alike, so distant ones are paired.
        lags = np.linspace(0.25, 0.5, _PAIRINGS) * len(self.means)
        G = np.mean([between(round(lag)) for lag in lags], axis=0)
        return mean_distance(self.means, self.sds), G

    @override
    def normal_score(self) -> Each:
        return scipy.special.ndtri(
            scipy.special.ndtr(-self.means / self.sds).mean(axis=0)
        )

    @override
    def quantile(self, probability: float) -> Each:
        # Newton's method on the normal score, which is nearly linear, within a bracket.
        wanted = scipy.special.ndtri(probability)
        own = self.means + wanted * self.sds
        low, high, x = own.min(axis=0), own.max(axis=0), own.mean(axis=0)
        is_open = low < high
        for _ in range(_MOST_STEPS):
            if not is_open.any():
                break
            at = x[is_open]
            some = Mixture(self.means[:, is_open] - at, self.sds[:, is_open])
            z = some.normal_score()
            low[is_open] = lower = np.where(z < wanted, at, low[is_open])
            high[is_open] = upper = np.where(z < wanted, high[is_open], at)
            with np.errstate(all="ignore"):
                slope = np.exp(some.log_density() + z * z / 2) * math.sqrt(2 * math.pi)
                moved = at + (wanted - z) / slope
            is_inside = (lower <= moved) & (moved <= upper)
            x[is_open] = np.where(is_inside, moved, (lower + upper) / 2)
            is_open[is_open] = ~(is_inside & (np.abs(z - wanted) < _NEAR))
        return x
