"""An observation that is not Gaussian, given its linear predictor m."""

import abc
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import numpy as np
from typing_extensions import override

from loosjax.backend import Array, Bool, Float, Scalar, xnp
from loosjax.errors import InputError
from loosjax.families.family import Family
from loosjax.parameters import Limit, Parameter, Role


class Values(NamedTuple):
    """Observations and their weights, which broadcast against m."""

    y: Array
    weight: Array


class Slopes(NamedTuple):
    """g = ∂ℓ/∂m, w = −∂²ℓ/∂m² and ∂w/∂m, for the log density ℓ."""

    g: Array
    w: Array
    bend: Array


class Other(Family):
    """Any family that is fitted by the Laplace approximation."""

    is_gaussian: ClassVar[bool] = False
    name: ClassVar[str]
    """The `family` argument."""
    link: ClassVar[str] = "log"
    """"log", "logit" or "identity"."""
    weights: Float[Array, " sites"] | None
    noise_sd: Array | None = eqx.field(default=None, kw_only=True)
    """Always None."""

    @override
    def describe(self) -> str:
        return f"by the family {self.name}, with the {self.link} link"

    @override
    def arguments(self) -> dict[str, object]:
        values = {
            k: p.value for k, p in self.parameters().items() if p.value is not None
        }
        return {"family": self.name, "family_params": values, "weights": self.weights}

    @abc.abstractmethod
    def unsuited(self, values: Values) -> tuple[Bool[np.ndarray, "..."], str]:
        """Which values it cannot have, and what it needs, with a remedy."""

    def check(self, y: np.ndarray, weight: np.ndarray) -> None:
        """Refuse values that it cannot have. NaN is missing."""
        with np.errstate(invalid="ignore"):
            bad, needs = self.unsuited(Values(y, weight))
        if (bad := bad & ~np.isnan(y)).any():
            raise InputError(
                f"The response has values such as {y[bad][0]:g} ({bad.sum():,} in "
                f"all), but the family {self.name} needs {needs}."
            )


class Response(Other):
    """One with a single linear predictor.

    The methods that take a generator, and `cdf`, run on the host. The others are
    written in `xnp`.
    """

    is_concave: ClassVar[bool] = True
    """Whether w is never negative."""

    @abc.abstractmethod
    def kernel(self, values: Values, m: Array) -> Array:
        """The part of ℓ that depends on m."""

    @abc.abstractmethod
    def constant(self, values: Values) -> Array:
        """The rest of ℓ."""

    @abc.abstractmethod
    def slopes(self, values: Values, m: Array) -> Slopes:
        """The derivatives of ℓ."""

    def information(self, values: Values, m: Array) -> Slopes:
        """`slopes`, with the w that goes into the Laplace approximation."""
        return self.slopes(values, m)

    def steady_weight(self, values: Values, m: Array) -> Array:
        """A positive w, for steps that are far from the mode."""
        return self.slopes(values, m).w

    @property
    def unit(self) -> Scalar:
        """A large change in m."""
        return 1.0

    def mean(self, m: Array) -> Array:
        """The observation's."""
        return xnp.exp(m)

    @abc.abstractmethod
    def spread(self, m: Array, weight: Array) -> Array:
        """The observation's variance."""

    @abc.abstractmethod
    def linked(self, values: Values, typical: Scalar) -> Array:
        """A finite m that is near each value. `typical` is their mean."""

    def started(self, values: Values, m: Array, share: Scalar) -> Self:
        """With starting values, if this share of the spread about m is noise."""
        return self

    @abc.abstractmethod
    def cdf(self, values: Values, m: np.ndarray) -> np.ndarray:
        """P(Y ≤ y)."""

    def has_atom(self, y: np.ndarray) -> Bool[np.ndarray, "..."]:
        """Where exp ℓ is a probability, and no density."""
        return np.zeros(y.shape, dtype=bool)

    @abc.abstractmethod
    def draw(
        self, generator: np.random.Generator, m: np.ndarray, weight: Array
    ) -> np.ndarray:
        """Observations."""

    def counted(self, values: Values) -> Values:
        """As single observations, if a weight only says how much each counts."""
        return values


def positive(
    value: Array | None, lower: Limit, upper: Limit | None = None
) -> Parameter:
    """A family's parameter."""
    return Parameter(value, True, lower, upper, role=Role.FAMILY)


def known(value: Array | None) -> Array:
    """A parameter's value, once it has one."""
    assert value is not None
    return value


def relative_spread(values: Values, m: Array, power: float) -> Array:
    """The weighted mean of (y − μ)²/μ^power, where μ = exp m. NaN is missing."""
    squares = (values.y - xnp.exp(m)) ** 2 * xnp.exp(-power * m)
    return xnp.nanmean(values.weight * squares)


def negatives(values: Values) -> tuple[Bool[np.ndarray, "..."], str]:
    """`unsuited`, for a family of amounts with zeros."""
    needs = "values from 0 up. Correct them, or set them to NaN"
    return np.asarray(values.y < 0), needs


def is_whole(y: Array) -> Bool[np.ndarray, "..."]:
    """Whether each is a whole number, but for rounding."""
    return np.abs(y - np.round(y)) < 1e-6 * np.maximum(np.abs(y), 1.0)
