"""Amounts with exact zeros, such as catches and rain: a Poisson sum of gammas."""

from typing import ClassVar, Self

import numpy as np
import scipy.special
from typing_extensions import override

from loosjax.backend import Array, Scalar, gammaln, stop_gradient, xnp
from loosjax.families.poisson import counts
from loosjax.families.response import (
    Response,
    Slopes,
    Values,
    known,
    negatives,
    positive,
)
from loosjax.parameters import Limit, Parameter, Role

_TERMS = 104
"""Enough for every term of the series that counts, or else for evenly spaced ones."""
_SMALLEST = Limit(1e-200)
_AS_COUNTS = Limit(
    1.01,
    "power ran to its lower bound: the values are like multiples of a count. Try the "
    "family poisson or negative_binomial.",
)
_AS_GAMMA = Limit(
    1.99,
    "power ran to its upper bound: there are too few zeros. Try the family gamma, or "
    "delta_gamma.",
)


class Tweedie(Response):
    """The mean is μ = exp m, and the variance is dispersion × μ^power.

    The power lies between 1 and 2. A weight divides the dispersion.
    """

    name: ClassVar[str] = "tweedie"
    dispersion: Array | None = None
    power: Array | None = None

    @override
    def parameters(self) -> dict[str, Parameter]:
        power = Parameter(
            self.power,
            False,
            _AS_COUNTS,
            _AS_GAMMA,
            between=(1.0, 2.0),
            role=Role.FAMILY,
        )
        return {"dispersion": positive(self.dispersion, _SMALLEST), "power": power}

    @override
    def unsuited(self, values: Values) -> tuple[np.ndarray, str]:
        return negatives(values)

    def _parts(self, values: Values, m: Array) -> tuple[Array, Array]:
        """y μ^(1−p)/φ and μ^(2−p)/φ."""
        first = (
            values.weight
            / known(self.dispersion)
            * xnp.exp((1 - known(self.power)) * m)
        )
        return values.y * first, first * xnp.exp(m)

    @override
    def kernel(self, values: Values, m: Array) -> Array:
        first, second = self._parts(values, m)
        return first / (1 - known(self.power)) - second / (2 - known(self.power))

    @override
    def constant(self, values: Values) -> Array:
        p, phi = known(self.power), known(self.dispersion) / values.weight
        y = xnp.where(values.y > 0, values.y, 1.0)
        shape = (2 - p) / (p - 1)
        log_z = shape * xnp.log(y / (phi * (p - 1))) - xnp.log(phi * (2 - p))
        peak = y ** (2 - p) / (phi * (2 - p))
        j, stride = _spaced(*stop_gradient((peak, (peak * (p - 1)) ** 0.5)))
        logs = j * log_z[None] - gammaln(j + 1) - gammaln(j * shape)
        top = stop_gradient(logs.max(axis=0))
        total = top + xnp.log(stride * xnp.exp(logs - top[None]).sum(axis=0) / y)
        return xnp.where(values.y > 0, total, 0.0)

    @override
    def slopes(self, values: Values, m: Array) -> Slopes:
        first, second = self._parts(values, m)
        a, b = known(self.power) - 1, 2 - known(self.power)
        return Slopes(
            first - second, a * first + b * second, b * b * second - a * a * first
        )

    @override
    def spread(self, m: Array, weight: Array) -> Array:
        return known(self.dispersion) / weight * xnp.exp(known(self.power) * m)

    @override
    def linked(self, values: Values, typical: Scalar) -> Array:
        return xnp.log(values.y + 0.1 * typical)

    @override
    def started(self, values: Values, m: Array, share: Scalar) -> Self:
        p = 1.5 if self.power is None else self.power
        # The mean deviance is steadier than Pearson's statistic.
        y, mu = values.y, xnp.exp(m)
        half = y * (y + (y == 0)) ** (1 - p) / ((1 - p) * (2 - p)) - y * mu ** (
            1 - p
        ) / (1 - p)
        deviance = 2 * values.weight * (half + mu ** (2 - p) / (2 - p))
        dispersion = xnp.nanmean(deviance) * xnp.maximum(share, 0.5)
        return self.filled({"power": xnp.asarray(p), "dispersion": dispersion})

    @override
    def has_atom(self, y: np.ndarray) -> np.ndarray:
        return y == 0

    def _compound(
        self, m: np.ndarray, weight: Array
    ) -> tuple[np.ndarray, float, np.ndarray]:
        """The mean number of gammas, and their shape and scale."""
        p, phi = float(known(self.power)), np.asarray(known(self.dispersion) / weight)
        rate = np.exp((2 - p) * m) / (phi * (2 - p))
        return rate, (2 - p) / (p - 1), phi * (p - 1) * np.exp((p - 1) * m)

    @override
    def cdf(self, values: Values, m: np.ndarray) -> np.ndarray:
        rate, shape, scale = self._compound(m, values.weight)
        x = values.y / scale
        found = np.exp(-rate)
        # Far to either side of the mean, the sum has nothing to add.
        is_open = (x > 0) & (
            np.abs(rate**0.5 - (x / shape) ** 0.5) < 7 * (1 + 1 / shape) ** 0.5
        )
        found[~is_open & (x > shape * rate)] = 1.0
        rate, x = rate[is_open], x[is_open]
        j, stride = _spaced(rate, rate**0.5)
        chances = stride * np.exp(
            j * np.log(rate) - rate - scipy.special.gammaln(j + 1)
        )
        matters = chances > 1e-14
        chances[matters] *= scipy.special.gammainc(
            (j * shape)[matters], (0 * j + x)[matters]
        )
        found[is_open] += (chances * matters).sum(axis=0)
        return found

    @override
    def draw(
        self, generator: np.random.Generator, m: np.ndarray, weight: Array
    ) -> np.ndarray:
        rate, shape, scale = self._compound(m, weight)
        return generator.gamma(shape * counts(generator, rate), scale)


def _spaced(peak: Array, sd: Array) -> tuple[Array, Array]:
    """Values of j from 1 up around a peak, along a first axis, and their spacing."""
    reach = 9 * sd + 15
    first = xnp.maximum(xnp.floor(peak - reach), 1.0)
    stride = xnp.maximum((peak + reach - first) / (_TERMS - 1), 1.0)
    steps = np.arange(_TERMS).reshape(-1, *[1] * peak.ndim)
    return first[None] + steps * stride[None], stride
