"""Positive amounts whose logarithm is normal."""

from typing import ClassVar, Self

import numpy as np
import scipy.special
from typing_extensions import override

from loosjax.backend import Array, Scalar, xnp
from loosjax.families.gamma import Amounts
from loosjax.families.response import (
    Slopes,
    Values,
    known,
    positive,
)
from loosjax.parameters import Limit, Parameter

_SMALLEST = Limit(
    1e-3,
    "log_sd ran to its lower bound: the field alone explains the data.",
    drops_out=True,
)


class Lognormal(Amounts):
    """The mean is exp m, and the logarithm has the sd `log_sd`."""

    name: ClassVar[str] = "lognormal"
    log_sd: Array | None = None

    @override
    def parameters(self) -> dict[str, Parameter]:
        return {"log_sd": positive(self.log_sd, _SMALLEST)}

    def _variance(self, weight: Array) -> Array:
        return known(self.log_sd) ** 2 / weight

    def _error(self, values: Values, m: Array) -> Array:
        return xnp.log(values.y) - m + self._variance(values.weight) / 2

    @override
    def kernel(self, values: Values, m: Array) -> Array:
        return -(self._error(values, m) ** 2) / (2 * self._variance(values.weight))

    @override
    def constant(self, values: Values) -> Array:
        return -xnp.log(2 * np.pi * self._variance(values.weight)) / 2 - xnp.log(
            values.y
        )

    @override
    def slopes(self, values: Values, m: Array) -> Slopes:
        error = self._error(values, m)
        w = xnp.broadcast_to(1 / self._variance(values.weight), error.shape)
        return Slopes(w * error, w, 0 * w)

    @override
    def spread(self, m: Array, weight: Array) -> Array:
        return xnp.exp(2 * m) * xnp.expm1(self._variance(weight))

    @override
    def started(self, values: Values, m: Array, share: Scalar) -> Self:
        sd = xnp.nanstd(xnp.log(values.y) - m) * share**0.5
        return self.filled({"log_sd": xnp.maximum(sd, 1e-2)})

    @override
    def cdf(self, values: Values, m: np.ndarray) -> np.ndarray:
        return scipy.special.ndtr(
            self._error(values, m) / self._variance(values.weight) ** 0.5
        )

    @override
    def draw(
        self, generator: np.random.Generator, m: np.ndarray, weight: Array
    ) -> np.ndarray:
        variance = self._variance(weight)
        return generator.lognormal(m - variance / 2, variance**0.5)
