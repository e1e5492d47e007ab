"""Noise with heavy tails, which keeps outliers out of the map."""

from typing import ClassVar, Self

import numpy as np
import scipy.special
from typing_extensions import override

from loosjax.backend import Array, Scalar, gammaln, robust, xnp
from loosjax.families.response import (
    Response,
    Slopes,
    Values,
    known,
    positive,
)
from loosjax.parameters import Limit, Parameter

_NO_NOISE = Limit(
    1e-4,
    "scale ran to its bound, a ten-thousandth of the data's spread: the field alone "
    "explains the data.",
    relative=True,
    drops_out=True,
)
_HEAVIEST = Limit(
    2.1,
    "df stayed at its lower bound, 2.1, where the noise still has a variance. That is "
    "usual with gross outliers.",
    drops_out=True,
)
_NORMAL = Limit(
    200.0,
    "df ran to its upper bound: the noise is as good as Gaussian.",
    drops_out=True,
)


class Student(Response):
    """The value is m plus `scale` times Student's t. A weight divides the variance."""

    name: ClassVar[str] = "student"
    link: ClassVar[str] = "identity"
    is_concave: ClassVar[bool] = False
    scale: Array | None = None
    df: Array | None = None

    @override
    def parameters(self) -> dict[str, Parameter]:
        return {
            "scale": positive(self.scale, _NO_NOISE),
            "df": positive(self.df, _HEAVIEST, _NORMAL),
        }

    @override
    def unsuited(self, values: Values) -> tuple[np.ndarray, str]:
        return np.zeros(values.y.shape, dtype=bool), ""

    def _width(self, weight: Array) -> Array:
        """νσ²."""
        return known(self.df) * known(self.scale) ** 2 / weight

    @override
    def kernel(self, values: Values, m: Array) -> Array:
        squares = (values.y - m) ** 2 / self._width(values.weight)
        return -(known(self.df) + 1) / 2 * xnp.log1p(squares)

    @override
    def constant(self, values: Values) -> Array:
        half = known(self.df) / 2
        width = xnp.log(np.pi * self._width(values.weight)) / 2
        return gammaln(half + 0.5) - gammaln(half) - width

    @override
    def slopes(self, values: Values, m: Array) -> Slopes:
        r, width = values.y - m, self._width(values.weight)
        steady, total = self.steady_weight(values, m), width + r * r
        bend = 2 * steady * r * (3 * width - r * r) / total**2
        return Slopes(steady * r, steady * (width - r * r) / total, bend)

    @override
    def information(self, values: Values, m: Array) -> Slopes:
        """The mean of w, since w itself is negative for an outlier."""
        df, g = known(self.df), self.slopes(values, m).g
        w = df * (df + 1) / (df + 3) / self._width(values.weight)
        return Slopes(g, xnp.broadcast_to(w, g.shape), 0 * g)

    @override
    def steady_weight(self, values: Values, m: Array) -> Array:
        return (known(self.df) + 1) / (self._width(values.weight) + (values.y - m) ** 2)

    @property
    @override
    def unit(self) -> Scalar:
        return known(self.scale)

    @override
    def mean(self, m: Array) -> Array:
        return m

    @override
    def spread(self, m: Array, weight: Array) -> Array:
        return 0 * m + self._width(weight) / xnp.maximum(known(self.df) - 2, 0.0)

    @override
    def linked(self, values: Values, typical: Scalar) -> Array:
        return values.y

    @override
    def started(self, values: Values, m: Array, share: Scalar) -> Self:
        errors = (values.y - m) * values.weight**0.5
        return self.filled(
            {"scale": robust.scale(errors) * share**0.5, "df": np.asarray(4.0)}
        )

    @override
    def cdf(self, values: Values, m: np.ndarray) -> np.ndarray:
        t = (values.y - m) * values.weight**0.5 / known(self.scale)
        return scipy.special.stdtr(known(self.df), t)

    @override
    def draw(
        self, generator: np.random.Generator, m: np.ndarray, weight: Array
    ) -> np.ndarray:
        t = generator.standard_t(known(self.df), m.shape)
        return m + known(self.scale) * weight**-0.5 * t
