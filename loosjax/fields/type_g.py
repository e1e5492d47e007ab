"""A Matérn field that is driven by noise with heavy tails and skew."""

from typing import ClassVar, Self

import equinox as eqx
import numpy as np
from typing_extensions import override

from loosjax.backend import (
    Array,
    ArrayLike,
    Float,
    Scalar,
    as_floats,
    erfc,
    is_traced,
    xnp,
)
from loosjax.domains import Domain
from loosjax.errors import InputError
from loosjax.fields.matern import Matern
from loosjax.fields.maths import polynomials
from loosjax.fields.maths.roots import Root
from loosjax.fields.maths.spellings import known
from loosjax.fields.terms.term import Randomness, normal, split
from loosjax.parameters import Limit, Parameter, Values, positive_scalar
from loosjax.predictive import nig
from loosjax.sparse import Basis

SHAPE = ("tails", "skew")
"""The parameters that a Gaussian field lacks."""
LIGHTEST = 1e-3
_HEAVIEST = 1e4
"""These two bound the tails, in multiples of a typical cell's area."""
_MOST_SKEW = 10.0

_DEGENERATE = (
    "tails ran to its upper bound: nearly all of the field's noise is in a few cells. "
    "The data may be too few to say how heavy the tails are: do not interpret tails, "
    "tau or sd. If a region is constant, as the sea is in a map of heights, set it to "
    "NaN."
)
_ONE_SIDED = (
    "skew ran to its bound: the noise is as lopsided as its tails allow. The estimate "
    "then only says which side the large values lie on."
)


class TypeG(Matern):
    """The normal inverse Gaussian field: a Matérn field with α = 2 that is not normal.

    With K = κ²C + G and the cells' areas h = diag C, it solves τKx = e, where

        eⱼ = (γ(Vⱼ − hⱼ) + √Vⱼ Zⱼ) / √(1 + γ²η)

    The Zⱼ are standard normal, and Vⱼ is inverse Gaussian with mean hⱼ and variance
    ηhⱼ. η is `tails`, an area: over smaller areas the noise is far from normal, and
    η → 0 gives `Matern`. γ is `skew`, in units of 1/√area: a positive one gives peaks,
    and a negative one pits. The covariance, and so `precision()`, is that of `Matern`
    whatever they are. The other arguments are those of `Matern`. The field must be
    observed by a `Direct` model.

    >>> from loosjax import Direct, Lattice
    >>> field = TypeG(Lattice(range(5), range(6)), 0.5, 0.4, tails=1.0, skew=0.5)
    >>> round(float(Direct(field).log_likelihood(np.sin(np.arange(30)))), 4)
    -20.2397
    """

    is_gaussian: ClassVar[bool] = False
    tails: Array | None
    skew: Array | None
    _operator: Basis
    """C and the parts of G."""
    _cell: Array
    """The typical h."""
    _width: int = eqx.field(static=True)

    def __init__(
        self,
        domain: Domain,
        kappa: Scalar | None = None,
        tau: Scalar | None = None,
        *,
        tails: Scalar | None = None,
        skew: Scalar | None = None,
        range: Scalar | None = None,
        sd: Scalar | None = None,
        anisotropic: bool = False,
        ratio: Scalar | None = None,
        angle: Scalar | None = None,
        stretch: ArrayLike | None = None,
    ) -> None:
        super().__init__(
            domain,
            kappa,
            tau,
            range=range,
            sd=sd,
            anisotropic=anisotropic,
            ratio=ratio,
            angle=angle,
            stretch=stretch,
        )
        self.tails = _check_tails(tails)
        self.skew = _check_skew(skew)
        stiffnesses = self._stiffnesses(domain)
        self._operator = Basis(polynomials.matrices(domain.areas, stiffnesses, 1))
        self._cell = np.asarray(np.median(domain.areas))
        self._width = int(np.diff(self._operator.pattern.starts).max())

    @override
    def _others(self) -> dict[str, Parameter]:
        unit = self._cell**-0.5
        tails = Parameter(
            self.tails,
            positive=True,
            lower=Limit(LIGHTEST * self._cell),
            upper=Limit(_HEAVIEST * self._cell, _DEGENERATE),
        )
        skew = Parameter(
            self.skew,
            lower=Limit(-_MOST_SKEW * unit, _ONE_SIDED),
            upper=Limit(_MOST_SKEW * unit, _ONE_SIDED),
            unit=unit,
        )
        return super()._others() | {"tails": tails, "skew": skew}

    @override
    def with_values(self, values: Values) -> Self:
        own = {name: values[name] for name in SHAPE if name in values}
        return super().with_values(values).with_attributes(own)

    @override
    def arguments(self) -> dict[str, object]:
        given = super().arguments()
        del given["alpha"], given["tau_profile"]
        return given | {"tails": self.tails, "skew": self.skew}

    @override
    def describe(self) -> str:
        return super().describe().replace("Matérn (alpha = 2)", "Type G (NIG) field")

    @override
    def realised(self, root: Root, z: Array, key: Randomness) -> Array:
        first, second = split(split(key)[1])
        uniform = erfc(normal(first, z.shape) * 0.5**0.5) / 2
        h = self.domain.areas[:, None]
        shape = h / known(self.tails)
        lean = known(self.skew) * known(self.tails) ** 0.5
        noise = nig.standardised(z, normal(second, z.shape), uniform, shape, lean)
        return root.colour(
            self, root.rotate(noise * h**0.5) if root.is_spectral else noise
        )


def operator_of(field: TypeG) -> Basis:
    """The fixed matrices of which τK is a weighted sum."""
    return field._operator  # noqa: SLF001 (every public member is promised to users)


def cell_of(field: TypeG) -> Array:
    """The area of a typical cell."""
    return field._cell  # noqa: SLF001 (as above)


def width_of(field: TypeG) -> int:
    """The most entries in a column of K."""
    return field._width  # noqa: SLF001 (as above)


def operator_weights(field: TypeG) -> Float[Array, " terms"]:
    """The weights that go with `operator_of`."""
    return known(field.tau) * xnp.stack([known(field.kappa) ** 2, *field.diffusion()])


def departure(field: TypeG) -> float:
    """Jarque and Bera's distance of a typical cell's noise from the normal."""
    ratio = float(known(field.tails) / cell_of(field))
    lean = float(known(field.skew) ** 2 * known(field.tails))
    tilt = lean / (1 + lean)
    skewness_squared, kurtosis = 9 * tilt * ratio, 3 * (1 + 4 * tilt) * ratio
    return skewness_squared / 6 + kurtosis**2 / 24


def _check_tails(tails: object) -> Array | None:
    if (
        tails is not None
        and not is_traced(tails)
        and np.all(as_floats(tails, "tails") == 0)
    ):
        raise InputError("With tails = 0 the field is Gaussian. Use Matern.")
    return positive_scalar(tails, "tails")


def _check_skew(skew: object) -> Array | None:
    if skew is None:
        return None
    number = as_floats(skew, "skew")
    if number.shape or not (is_traced(number) or np.isfinite(number)):
        raise InputError(
            f"skew must be one finite number, not {number}. Leave it out to start from "
            "the data."
        )
    return number
