"""Penalised-complexity priors (Fuglstad, Simpson, Lindgren and Rue, 2019)."""

import math
from collections.abc import Mapping, Sequence

import equinox as eqx
import numpy as np

from loosjax.backend import Array, Module, as_floats, xnp
from loosjax.errors import InputError, unknown
from loosjax.models import Model

PriorsArgument = Mapping[str, Sequence[float]]
"""By name: (r, a) for P(range < r) = a, or (s, b) for P(sd > s) = b."""


class Priors(Module):
    """Each makes a power of its quantity exponential: the sd, or range^(−d/2)."""

    names: tuple[str, ...] = eqx.field(static=True)
    powers: tuple[float, ...] = eqx.field(static=True)
    rates: Array
    text: str = eqx.field(static=True)
    """What they say, for the summary."""

    @staticmethod
    def of(given: PriorsArgument | None, model: Model) -> "Priors | None":
        """A user's argument, checked. "range" stands for that of every field."""
        if given is None or (isinstance(given, Mapping) and not given):
            return None
        if not isinstance(given, Mapping):
            raise InputError("priors must be a dict, such as {'range': (5, 0.05)}.")
        known = [name for name in model.quantities() if name.endswith(("range", "sd"))]
        domains = model.term.field.spatial_domains()
        dimension = domains[0].dimension if domains else model.term.location_width()
        found: dict[str, tuple[float, float, str]] = {}
        # A prior for one part, as for "long.range", overrides one for all.
        for key in sorted(given, key=lambda key: len(str(key))):
            value, chance = _pair(key, given[key])
            names = [name for name in known if key in (name, name.rpartition(".")[2])]
            if not names:
                raise unknown("quantity for a prior", key, known)
            for name in names:
                power = -dimension / 2 if name.endswith("range") else 1.0
                said = f"P({name} {'<' if power < 0 else '>'} {value:g}) = {chance:g}"
                found[name] = power, -math.log(chance) / value**power, said
        powers, rates, said = zip(*found.values(), strict=True)
        return Priors(tuple(found), powers, np.array(rates), ", ".join(said))

    def log_density(self, model: Model) -> Array:
        """That of the quantities' logarithms, which falls away on both sides."""
        quantities = model.quantities()
        pairs = zip(self.names, self.powers, strict=True)
        x = self.rates * xnp.stack(
            [xnp.asarray(quantities[name].value) ** power for name, power in pairs]
        )
        return (xnp.log(np.abs(np.array(self.powers)) * x) - x).sum()


def _pair(name: object, given: object) -> tuple[float, float]:
    pair = as_floats(given, f"The prior of {name}")
    if pair.shape != (2,) or not (0 < pair[0] < np.inf and 0 < pair[1] < 1):
        raise InputError(
            f"The prior of {name} is a positive value and a probability, not "
            f"{given!r}. "
            "{'range': (5, 0.05), 'sd': (2, 0.05)} says that a range under 5 and an sd "
            "over 2 each have a chance of 5%."
        )
    return float(pair[0]), float(pair[1])
