"""Counts whose variance is their mean."""

from typing import ClassVar

import numpy as np
import scipy.special
from typing_extensions import override

from loosjax.backend import Array, Scalar, gammaln, xnp
from loosjax.families.response import (
    Response,
    Slopes,
    Values,
    is_whole,
)


class Counts(Response):
    """What the families of counts share. A weight multiplies the log density."""

    @override
    def unsuited(self, values: Values) -> tuple[np.ndarray, str]:
        needs = (
            "counts: 0, 1, 2, …. For a rate, fit the count with offset(log(exposure)); "
            "for amounts with zeros, use the family tweedie"
        )
        return np.asarray(values.y < 0) | ~is_whole(values.y), needs

    @override
    def linked(self, values: Values, typical: Scalar) -> Array:
        return xnp.log(values.y + xnp.minimum(typical, 0.5))

    @override
    def has_atom(self, y: np.ndarray) -> np.ndarray:
        return np.ones(y.shape, dtype=bool)

    @override
    def counted(self, values: Values) -> Values:
        return Values(values.y, np.ones(values.weight.shape))


class Poisson(Counts):
    """The mean is exp m."""

    name: ClassVar[str] = "poisson"

    @override
    def kernel(self, values: Values, m: Array) -> Array:
        return values.weight * (values.y * m - xnp.exp(m))

    @override
    def constant(self, values: Values) -> Array:
        return -values.weight * gammaln(values.y + 1)

    @override
    def slopes(self, values: Values, m: Array) -> Slopes:
        w = values.weight * xnp.exp(m)
        return Slopes(values.weight * values.y - w, w, w)

    @override
    def spread(self, m: Array, weight: Array) -> Array:
        return xnp.exp(m)

    @override
    def cdf(self, values: Values, m: np.ndarray) -> np.ndarray:
        return scipy.special.gammaincc(values.y + 1, np.exp(m))

    @override
    def draw(
        self, generator: np.random.Generator, m: np.ndarray, weight: Array
    ) -> np.ndarray:
        return counts(generator, np.exp(m))


def counts(generator: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    """Poisson draws. One too large for an integer is its mean, to nine digits."""
    return np.where(mean < 1e18, generator.poisson(np.minimum(mean, 1e18)), mean)
