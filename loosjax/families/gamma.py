"""Positive amounts, whose sd is in proportion to their mean."""

from typing import ClassVar, Self

import numpy as np
import scipy.special
from typing_extensions import override

from loosjax.backend import Array, Scalar, gammaln, xnp
from loosjax.families.response import (
    Response,
    Slopes,
    Values,
    known,
    positive,
    relative_spread,
)
from loosjax.parameters import Limit, Parameter

_SMALLEST = Limit(
    1e-3, "shape ran to its lower bound. Look for values that are all but zero."
)
_LARGEST = Limit(
    1e5,
    "shape ran to its upper bound: the field alone explains the data.",
    drops_out=True,
)


class Amounts(Response):
    """What the families of positive amounts share. A weight divides the dispersion."""

    @override
    def unsuited(self, values: Values) -> tuple[np.ndarray, str]:
        needs = "positive ones. For amounts with zeros, use tweedie or delta_gamma"
        return np.asarray(values.y <= 0), needs

    @override
    def linked(self, values: Values, typical: Scalar) -> Array:
        return xnp.log(values.y)


class Gamma(Amounts):
    """The mean is μ = exp m, and the variance is μ²/shape."""

    name: ClassVar[str] = "gamma"
    shape: Array | None = None

    @override
    def parameters(self) -> dict[str, Parameter]:
        return {"shape": positive(self.shape, _SMALLEST, _LARGEST)}

    @override
    def kernel(self, values: Values, m: Array) -> Array:
        log_ratio = xnp.log(values.y) - m
        return known(self.shape) * values.weight * (log_ratio - xnp.expm1(log_ratio))

    @override
    def constant(self, values: Values) -> Array:
        shape = known(self.shape) * values.weight
        return shape * (xnp.log(shape) - 1) - gammaln(shape) - xnp.log(values.y)

    @override
    def slopes(self, values: Values, m: Array) -> Slopes:
        shape = known(self.shape) * values.weight
        w = shape * values.y * xnp.exp(-m)
        return Slopes(w - shape, w, -w)

    @override
    def spread(self, m: Array, weight: Array) -> Array:
        return xnp.exp(2 * m) / (known(self.shape) * weight)

    @override
    def started(self, values: Values, m: Array, share: Scalar) -> Self:
        spread = share * relative_spread(values, m, 2)
        return self.filled({"shape": 1 / xnp.clip(spread, 1e-4, 2.0)})

    @override
    def cdf(self, values: Values, m: np.ndarray) -> np.ndarray:
        shape = known(self.shape) * values.weight
        return scipy.special.gammainc(shape, shape * values.y * np.exp(-m))

    @override
    def draw(
        self, generator: np.random.Generator, m: np.ndarray, weight: Array
    ) -> np.ndarray:
        shape = known(self.shape) * weight
        return generator.gamma(shape, np.exp(m) / shape).clip(np.finfo(float).tiny)
