"""A range of its own along each of three axes, such as the vertical."""

from collections.abc import Collection
from typing import cast

import numpy as np
import scipy.sparse as sp

from loosjax.backend import Array, Float, Module, as_floats, is_traced, namespace
from loosjax.domains import Domain, Lattice, axis_stiffnesses
from loosjax.errors import InputError
from loosjax.fields.maths.spellings import known
from loosjax.parameters import Limit, Parameter, Values

_WIDEST = 1e8
_FLAT = (
    "The stretch ran to its bound: the data hardly changes along one of the axes, or "
    "is unrelated from one step to the next. Fit without that coordinate, or take it "
    "as the replicates."
)


class Stretch(Module):
    """The ranges along the second and the third axis, over that along the first.

    The field's own range is the geometric mean of the three.
    """

    values: Float[Array, " 2"] | None

    @staticmethod
    def of(given: object) -> "Stretch":
        """Check the user's values."""
        if given is None:
            return Stretch(None)
        values = as_floats(given, "stretch")
        is_sound = is_traced(values) or np.all((values > 0) & np.isfinite(values))
        if values.shape != (2,) or not is_sound:
            raise InputError(
                "stretch must be two positive numbers: the ranges along the second and "
                f"the third axis, over that along the first. It is {given!r:.60}."
            )
        return Stretch(values)

    def factors(self) -> Float[Array, " 3"]:
        """The range along each axis, over their geometric mean."""
        xp = namespace(self)
        along = xp.concatenate([xp.ones(1), known(self.values)])
        return along / along.prod() ** (1 / 3)

    def weights(self) -> list[Array]:
        """The diagonal of the diffusion tensor."""
        return list(self.factors() ** 2)

    def stiffnesses(self, domain: Domain) -> list[sp.csr_array]:
        """The matrices that those weigh."""
        return axis_stiffnesses(domain)

    def unstretched(self, offsets: Float[np.ndarray, "... axes"]) -> np.ndarray:
        """Offsets in the coordinates in which the field is isotropic, on the host."""
        if offsets.shape[-1] != 3:  # it is only being asked whether there is a formula
            return offsets
        return offsets / np.asarray(self.factors())

    def neutral(self, domain: Domain) -> Values:
        """A start, if there is none: a range of as many steps along every axis."""
        steps = np.ptp(domain.nodes, axis=0)
        if isinstance(domain, Lattice):
            steps = steps / (np.array(domain.shape) - 1)
        return {"stretch": steps[1:] / steps[0]}

    def arguments(self) -> dict[str, object]:
        """Those of the field's constructor."""
        return {"stretch": self.values}

    def parameters(self) -> dict[str, Parameter]:
        """What a fit estimates."""
        lower, upper = Limit(1 / _WIDEST, _FLAT), Limit(_WIDEST, _FLAT)
        found = Parameter(
            self.values, positive=True, lower=lower, upper=upper, shape=(2,)
        )
        return {"stretch": found}

    def quantities(self, mean_range: Array | None) -> dict[str, Parameter]:
        """Those, and the range along each axis."""
        ranges = None
        if mean_range is not None and self.values is not None:
            ranges = mean_range * self.factors()
        return self.parameters() | {
            "ranges": Parameter(ranges, positive=True, shape=(3,))
        }

    def with_values(self, values: Values) -> "Stretch":
        """A copy with new values."""
        return Stretch(cast(Array, values["stretch"])) if "stretch" in values else self

    def respelled(self, names: Collection[str]) -> "Stretch":
        """It has only one spelling."""
        return self
