"""A prediction that is an even mixture of normal ones, as a sampler gives it."""

import math

import numpy as np
import scipy.special
from typing_extensions import override

from loosjax.backend import Float, Scalar, using_numpy
from loosjax.predictive.distribution import Each, Predictive
from loosjax.predictive.normal import capped_distance, distance

_PAIRINGS = 5
_HALVINGS = 30

_Parts = Float[np.ndarray, "parts values"]


class Mixture(Predictive):
    """Each part has a mean and an sd for each value. All of it is on the host."""

    def __init__(self, means: _Parts, sds: _Parts) -> None:
        self.means = means
        self.sds = sds

    def about(self, y: np.ndarray | float) -> "Mixture":
        """The distribution of X − y, if this is that of X."""
        return Mixture(self.means - y, self.sds)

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
        def mean_distance(r: _Parts, sd: _Parts) -> Each:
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

    def probability_below(self) -> Each:
        """P(X ≤ y)."""
        with np.errstate(divide="ignore", invalid="ignore"):
            z = np.where(
                self.sds + np.abs(self.means) == 0, np.inf, -self.means / self.sds
            )
        return scipy.special.ndtr(z).mean(axis=0)

    @override
    def normal_score(self) -> Each:
        return scipy.special.ndtri(self.probability_below())

    @override
    def quantile(self, probability: float) -> Each:
        own = self.means + scipy.special.ndtri(probability) * self.sds
        low, high = own.min(axis=0), own.max(axis=0)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            is_past = self.about(middle).probability_below() > probability
            low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
        return (low + high) / 2
