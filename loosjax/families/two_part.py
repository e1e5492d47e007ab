"""Amounts with zeros, in two parts: whether there is any, and if so how much."""

from collections.abc import Collection
from typing import ClassVar, Self

import numpy as np
from typing_extensions import override

from loosjax.backend import Array, Float
from loosjax.families import response
from loosjax.families.response import Other
from loosjax.parameters import Limit, Parameter, Parametric, Role, Values

PREFIX = "positive."


class TwoPart(Other):
    """The model's own mean and field give the chance of a positive value, by a logit.

    That value has a model of its own, with the same covariates and the same kind of
    field. Its parameters' names start with "positive.".
    """

    positive: Parametric
    units: Float[Array, " coefficients"]
    """A large change in each of its coefficients."""

    @override
    def describe(self) -> str:
        return f"by the family {self.name}, with logit and log links"

    @override
    def unsuited(self, values: response.Values) -> tuple[np.ndarray, str]:
        return response.negatives(values)

    @override
    def parameters(self) -> dict[str, Parameter]:
        return self._named(self.positive.parameters())

    @override
    def quantities(self) -> dict[str, Parameter]:
        return self._named(self.positive.quantities())

    def _named(self, found: dict[str, Parameter]) -> dict[str, Parameter]:
        def named(limit: Limit | None) -> Limit | None:
            return limit and limit._replace(advice=f"positive: {limit.advice}")

        return {
            PREFIX + name: p._replace(
                role=Role.FAMILY,
                lower=named(p.lower),
                upper=named(p.upper),
                unit=self.units if p.role is Role.MEAN else p.unit,
            )
            for name, p in found.items()
        }

    @override
    def with_values(self, values: Values) -> Self:
        own = {name.removeprefix(PREFIX): value for name, value in values.items()}
        return self.with_attributes({"positive": self.positive.with_values(own)})

    @override
    def respelled(self, names: Collection[str]) -> Self:
        own = [name.removeprefix(PREFIX) for name in names if name.startswith(PREFIX)]
        return self.with_attributes({"positive": self.positive.respelled(own)})


class DeltaGamma(TwoPart):
    """The positive values are gamma."""

    name: ClassVar[str] = "delta_gamma"


class DeltaLognormal(TwoPart):
    """The positive values are lognormal."""

    name: ClassVar[str] = "delta_lognormal"
