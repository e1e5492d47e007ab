"""The prediction of an observation whose linear predictor is normal. On the host."""

import abc
import functools

import numpy as np
import scipy.special
from typing_extensions import override

from loosjax.backend import Float, Scalar
from loosjax.families.binomial import Binomial
from loosjax.families.response import Response, Values
from loosjax.predictive import Predictive
from loosjax.predictive.normal import normal_rule
from loosjax.predictive.panels import Rule

_DRAWS = 200
_NORMAL = np.array([-8.0, -4.5, -2.0, 0.0, 2.0, 4.5, 8.0])
_HEAVY = np.array([-100.0, -25.0, -7.0, -2.0, 2.0, 7.0, 25.0, 100.0])
"""The panels' edges, in widths of a normal peak and of the observation's own."""
_HALVINGS = 40

_Each = Float[np.ndarray, " values"]
_Drawn = Float[np.ndarray, "draws values"]


class Observed(Predictive):
    """Its distances and quantiles come from seeded draws. The rest is by quadrature."""

    y: _Each

    @abc.abstractmethod
    def draw(self, generator: np.random.Generator, count: int) -> _Drawn:
        """Observations."""

    @abc.abstractmethod
    def steps(self) -> tuple[_Each, _Each]:
        """P(X < y) and P(X ≤ y)."""

    @functools.cached_property
    def _errors(self) -> _Drawn:
        return self.draw(np.random.default_rng(0), _DRAWS) - self.y

    @override
    def hyvarinen(self) -> _Each:
        raise NotImplementedError("A count or a zero has no density to differentiate.")

    @override
    def distances(self, cap: Scalar | None = None) -> tuple[_Each, _Each]:
        errors = self._errors
        apart = np.concatenate([errors - np.roll(errors, k, 0) for k in (1, 2)])
        E, G = (np.abs(part).clip(0, cap).mean(axis=0) for part in (errors, apart))
        # If the draws are all equal, as for a rare event, G follows from the sd.
        sd = self.moments()[1]
        return E, np.where(G > 0, G, np.minimum(2 * sd**2, sd))

    @override
    def normal_score(self) -> _Each:
        """It is drawn from within any step at y: a randomised quantile residual."""
        low, high = self.steps()
        share = np.random.default_rng(0).random(len(low))
        return scipy.special.ndtri((low + share * (high - low)).clip(1e-300, 1 - 1e-16))

    @override
    def quantile(self, probability: float) -> _Each:
        return np.quantile(self._errors, probability, axis=0, method="weibull")


class OnePart(Observed):
    """For a family with one linear predictor, which has this mean and variance."""

    def __init__(
        self, family: Response, values: Values, mean: _Each, variance: _Each
    ) -> None:
        self.family = family
        self.values = family.counted(values)
        self.y = np.asarray(values.y)
        self.mean = mean
        self.sd = np.sqrt(np.maximum(variance, (1e-9 * family.unit) ** 2))

    @override
    def moments(self) -> tuple[_Each, _Each]:
        nodes, weights = normal_rule(40)
        m = self.mean + nodes[:, None] * self.sd
        means = np.asarray(self.family.mean(m))
        mean = weights @ means
        variance = weights @ (
            self.family.spread(m, self.values.weight) + (means - mean) ** 2
        )
        return mean - self.y, np.sqrt(variance)

    @override
    def draw(self, generator: np.random.Generator, count: int) -> _Drawn:
        m = self.mean + self.sd * generator.standard_normal((count, len(self.y)))
        return self.family.draw(generator, m, self.values.weight)

    @functools.cached_property
    def _rule(self) -> tuple[np.ndarray, np.ndarray]:
        """Values of m along a first axis, and the logarithms of their weights.

        A large count is far narrower than the normal prediction, and may lie far out in
        it. So the panels suit the prediction, the observation, and their product.
        """
        family, values = self.family, self.values
        own = np.asarray(family.linked(values, np.mean(self.y) or 1.0))
        width = np.asarray(family.steady_weight(values, own)) ** -0.5
        low = np.minimum(self.mean - 12 * self.sd, own)
        high = np.maximum(self.mean + 12 * self.sd, own)
        for _ in range(_HALVINGS):
            mode = (low + high) / 2
            rises = family.slopes(values, mode).g > (mode - self.mean) / self.sd**2
            low, high = np.where(rises, mode, low), np.where(rises, high, mode)
        narrowed = (family.steady_weight(values, low) + self.sd**-2.0) ** -0.5
        normal = np.vstack(
            [self.mean + _NORMAL[:, None] * self.sd, low + _NORMAL[:, None] * narrowed]
        )
        heavy = (own + _HEAVY[:, None] * width).clip(normal.min(0), normal.max(0))
        m, weights = Rule.between(np.sort(np.vstack([normal, heavy]).T, axis=1), 6)
        m = np.asarray(m).T
        logs = np.log(weights).T - ((m - self.mean) / self.sd) ** 2 / 2
        return m, logs - scipy.special.logsumexp(logs, axis=0)

    @override
    def log_density(self) -> _Each:
        m, logs = self._rule
        total = scipy.special.logsumexp(
            logs + self.family.kernel(self.values, m), axis=0
        )
        return np.asarray(total) + np.asarray(self.family.constant(self.values))

    @override
    def steps(self) -> tuple[_Each, _Each]:
        m, logs = self._rule
        high = (np.exp(logs) * self.family.cdf(self.values, m)).sum(axis=0)
        step = np.where(self.family.has_atom(self.y), np.exp(self.log_density()), 0.0)
        return np.maximum(high - step, 0.0), high


class TwoParts(Observed):
    """Whether the value is positive, and its size if so: any size, where it is zero."""

    def __init__(self, presence: OnePart, positive: OnePart) -> None:
        assert isinstance(presence.family, Binomial)
        self.presence = presence
        self.positive = positive
        self.y = presence.y * positive.y
        self._chance = presence.moments()[0] + presence.y

    @override
    def moments(self) -> tuple[_Each, _Each]:
        error, sd = self.positive.moments()
        size, chance = error + self.positive.y, self._chance
        return chance * size - self.y, np.sqrt(
            chance * (sd**2 + (1 - chance) * size**2)
        )

    @override
    def draw(self, generator: np.random.Generator, count: int) -> _Drawn:
        return self.presence.draw(generator, count) * self.positive.draw(
            generator, count
        )

    @override
    def log_density(self) -> _Each:
        return (
            self.presence.log_density() + self.presence.y * self.positive.log_density()
        )

    @override
    def steps(self) -> tuple[_Each, _Each]:
        high = 1 - self._chance * (1 - self.presence.y * self.positive.steps()[1])
        return self.presence.y * high, high
