"""Geometric anisotropy: a range that depends on the direction."""

from collections.abc import Collection
from typing import cast

import numpy as np
import scipy.sparse as sp

from loosjax.backend import (
    Array,
    Float,
    Module,
    Scalar,
    as_floats,
    is_traced,
    namespace,
    xnp,
)
from loosjax.domains import Domain
from loosjax.errors import InputError
from loosjax.fields.maths.spellings import known
from loosjax.parameters import Limit, Parameter, Values, positive_scalar

_STRIPES = (
    "The anisotropy ran to its bound, a ratio of a hundred or more. Check that both "
    "coordinates are in the same units. If they are, the range is probably too few "
    "nodes to resolve a ratio: the angle holds, but fix the ratio, say at 2."
)


class Anisotropy(Module):
    """The diffusion tensor H = exp [[v₁, v₂], [v₂, −v₁]], which has determinant 1.

    v = log(ratio) (cos 2·angle, sin 2·angle). A fit works with v, since the angle means
    nothing at a ratio of 1, unless the ratio or the angle is constrained.
    """

    values: Values
    """Either v, under the name "anisotropy", or the "ratio" and the "angle" by name."""

    @staticmethod
    def of(ratio: object, angle: Scalar | None) -> "Anisotropy":
        """Check the user's values."""
        if angle is not None:
            angle = as_floats(angle, "angle")
            if angle.shape or not (is_traced(angle) or np.isfinite(angle)):
                raise InputError("angle must be one finite number of degrees.")
        return Anisotropy({"ratio": positive_scalar(ratio, "ratio"), "angle": angle})

    @property
    def vector(self) -> Array | None:
        """v, or None while the ratio or the angle has no value."""
        if "anisotropy" in self.values:
            return cast(Array, self.values["anisotropy"])
        if any(value is None for value in self.values.values()):
            return None
        xp = namespace(self)
        turn = known(self.values["angle"]) * (np.pi / 90)  # twice the angle, in radians
        return xp.log(self.values["ratio"]) * xp.stack([xp.cos(turn), xp.sin(turn)])

    def polar(self) -> dict[str, Scalar | None]:
        """The ratio, and the angle in degrees."""
        if "anisotropy" not in self.values:
            return {name: self.values[name] for name in ("ratio", "angle")}
        xp = namespace(self)
        a, b = known(self.vector)
        return {
            "ratio": xp.exp(xp.hypot(a, b)),
            "angle": xp.arctan2(b, a) * (90 / np.pi) % 180,
        }

    def weights(self) -> list[Array]:
        """Hxx, Hyy and Hxy."""
        return tensor(*known(self.vector))

    def stiffnesses(self, domain: Domain) -> list[sp.csr_array]:
        """The matrices that those weigh."""
        return list(domain.directional_stiffness())

    def neutral(self, domain: Domain) -> Values:
        """A start, if there is none."""
        if self.vector is not None:
            return {}
        return {"ratio": np.ones(()), "angle": np.zeros(())}

    def arguments(self) -> dict[str, object]:
        """Those of the field's constructor."""
        return dict(self.polar())

    def unstretched(
        self, offsets: Float[np.ndarray, "... 2"]
    ) -> Float[np.ndarray, "... 2"]:
        """Offsets in the coordinates in which the field is isotropic, on the host."""
        ratio, angle = (float(known(value)) for value in self.polar().values())
        cos = np.cos(np.radians(angle))
        sin = np.sin(np.radians(angle))
        return offsets @ [[cos, -sin], [sin, cos]] * [ratio**-0.5, ratio**0.5]

    def quantities(self) -> dict[str, Parameter]:
        """The ratio and the angle, and v if a fit works with that."""
        ratio, angle = self.polar().values()
        found = {
            "ratio": Parameter(
                ratio,
                positive=True,
                lower=Limit(0.01, _STRIPES),
                upper=Limit(100.0, _STRIPES),
            ),
            "angle": Parameter(angle, unit=45.0),
        }
        if "anisotropy" not in self.values:
            return found
        return {"anisotropy": self.as_vector()} | found

    def as_vector(self) -> Parameter:
        """v as a parameter, even if the ratio and the angle are what is held."""
        return Parameter(
            self.vector,
            lower=Limit(-np.log(100), _STRIPES),
            upper=Limit(np.log(100), _STRIPES),
            shape=(2,),
            unit=1.0,
        )

    def parameters(self) -> dict[str, Parameter]:
        """What a fit estimates."""
        return {k: p for k, p in self.quantities().items() if k in self.values}

    def with_values(self, values: Values) -> "Anisotropy":
        """A copy with new values, held under the names that they are given by."""
        if "anisotropy" in values:
            return Anisotropy({"anisotropy": values["anisotropy"]})
        if "ratio" not in values and "angle" not in values:
            return self
        return Anisotropy({k: values.get(k, v) for k, v in self.polar().items()})

    def respelled(self, names: Collection[str]) -> "Anisotropy":
        """The same tensor: as a ratio and an angle if either is named, or else as v."""
        if "ratio" in names or "angle" in names or self.vector is None:
            return Anisotropy(self.polar())
        return Anisotropy({"anisotropy": self.vector})


def tensor(a: Array, b: Array) -> list[Array]:
    """Hxx, Hyy and Hxy for v = (a, b), of cosh|v| I + sinh|v|/|v| [[a, b], [b, −a]]."""
    square = a * a + b * b
    # The square root has no derivative at zero, where the series takes over.
    near = square < 1e-4
    size = xnp.sqrt(xnp.maximum(square, 1e-5))
    even = xnp.where(
        near, 1 + square * (1 + square * (1 + square / 30) / 12) / 2, xnp.cosh(size)
    )
    odd = xnp.where(
        near,
        1 + square * (1 + square * (1 + square / 42) / 20) / 6,
        xnp.sinh(size) / size,
    )
    return [even + odd * a, even - odd * a, odd * b]
