"""Counts that vary more than Poisson ones."""

from typing import ClassVar, Self

import numpy as np
import scipy.special
from typing_extensions import override

from loosjax.backend import Array, Scalar, betaln, xnp
from loosjax.families.poisson import Counts, counts
from loosjax.families.response import (
    Slopes,
    Values,
    known,
    positive,
    relative_spread,
)
from loosjax.parameters import Limit, Parameter

_SMALLEST = Limit(
    1e-4,
    "size ran to its lower bound: nearly all counts are zero, and a few are huge. "
    "Check the largest.",
)
_LARGEST = Limit(
    1e6,
    "size ran to its upper bound: the counts vary no more than Poisson ones. Use the "
    "family poisson.",
    drops_out=True,
)


class NegativeBinomial(Counts):
    """The mean is μ = exp m, and the variance is μ + μ²/size."""

    name: ClassVar[str] = "negative_binomial"
    size: Array | None = None

    @override
    def parameters(self) -> dict[str, Parameter]:
        return {"size": positive(self.size, _SMALLEST, _LARGEST)}

    @override
    def kernel(self, values: Values, m: Array) -> Array:
        size = known(self.size)
        odds = m - xnp.log(size)
        total = size * xnp.logaddexp(0.0, odds) + values.y * xnp.logaddexp(0.0, -odds)
        return -values.weight * total

    @override
    def constant(self, values: Values) -> Array:
        y, size = values.y, known(self.size)
        return -values.weight * (betaln(y + 1, size) + xnp.log(y + size))

    @override
    def slopes(self, values: Values, m: Array) -> Slopes:
        size, mean = known(self.size), xnp.exp(m)
        rest = size / (size + mean)
        w = values.weight * (values.y + size) * rest * mean / (size + mean)
        return Slopes(values.weight * (values.y - mean) * rest, w, w * (2 * rest - 1))

    @override
    def spread(self, m: Array, weight: Array) -> Array:
        return xnp.exp(m) + xnp.exp(2 * m) / known(self.size)

    @override
    def started(self, values: Values, m: Array, share: Scalar) -> Self:
        excess = share * relative_spread(values, m, 2) - xnp.nanmean(xnp.exp(-m))
        return self.filled({"size": 1 / xnp.clip(excess, 0.1, 3.0)})

    @override
    def cdf(self, values: Values, m: np.ndarray) -> np.ndarray:
        size = known(self.size)
        return scipy.special.betainc(size, values.y + 1, size / (size + np.exp(m)))

    @override
    def draw(
        self, generator: np.random.Generator, m: np.ndarray, weight: Array
    ) -> np.ndarray:
        size = float(known(self.size))
        return counts(generator, np.exp(m) * generator.gamma(size, 1 / size, m.shape))
