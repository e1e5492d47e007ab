"""Covariance functions, for models that hold the whole covariance matrix."""

import abc
import functools
from collections.abc import Collection
from typing import Self

import equinox as eqx
import jax
import numpy as np
from typing_extensions import override

from loosjax.backend import Array, ArrayLike, Float, Scalar, in_numpy, is_traced, xnp
from loosjax.errors import InputError
from loosjax.fields.custom import Adapter
from loosjax.fields.field import Field
from loosjax.fields.maths import bessel
from loosjax.fields.maths.range_limits import range_limits
from loosjax.fields.maths.spellings import known
from loosjax.fields.maths.stretch import Stretch
from loosjax.parameters import Limit, Parameter, Values, positive_scalar

_SMOOTHNESS = (
    "nu ran to its bound, so the data does not determine the smoothness. Hold it at a "
    "usual value, such as 0.5, 1 or 2.5."
)


class Covariance(Field):
    """A zero-mean Gaussian field, given by its covariance function."""

    @abc.abstractmethod
    def __call__(self, a: Array, b: Array) -> Float[Array, ""]:
        """The covariance between the field at two points."""

    def matrix(self, a: Array, b: Array) -> Float[Array, "rows columns"]:
        """The covariance between two sets of points, each with a row for a point."""
        return jax.vmap(jax.vmap(self, (None, 0)), (0, None))(a, b)

    def placed(self, diameter: Array, spacing: Array) -> Self:
        """A copy that knows the extent of the data, from which its limits follow."""
        return self


class Isotropic(Covariance):
    """A covariance that depends on the distance alone."""

    @abc.abstractmethod
    def at_distance(self, distance: Array) -> Array:
        """The covariance between points that lie so far apart."""

    @override
    def __call__(self, a: ArrayLike, b: ArrayLike) -> Array:
        """The covariance between two points, whose coordinates are the last axis."""
        self.require_values()
        a, b = (xnp.atleast_1d(xnp.asarray(point)) for point in (a, b))
        return self._at_offsets([a[..., k] - b[..., k] for k in range(a.shape[-1])])

    @override
    def matrix(self, a: Array, b: Array) -> Array:
        if not (in_numpy() and a is b):
            return self(a[..., None, :], b[..., None, :, :])
        size = a.shape[-2]
        rows, columns, place = (_kept_triangle if size < 256 else _triangle)(size)
        axes = np.ascontiguousarray(np.moveaxis(np.asarray(a), -1, 0))
        found = self._at_offsets([x.take(rows, -1) - x.take(columns, -1) for x in axes])
        return found.take(place, -1)

    def _at_offsets(self, offsets: list[Array]) -> Array:
        squared = sum((x * x for x in offsets[1:]), offsets[0] * offsets[0])
        if in_numpy():
            return self.at_distance(np.sqrt(squared))
        # The square root has no derivative at zero, so it never sees one.
        distance = xnp.sqrt(xnp.where(squared > 0, squared, 1.0)) * (squared > 0)
        return self.at_distance(distance)


def _triangle(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows and columns of a triangle, and where in it each entry of a square is."""
    rows, columns = np.triu_indices(size)
    place = np.empty((size, size), dtype=np.intp)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    return rows, columns, place


_kept_triangle = functools.lru_cache(maxsize=4)(_triangle)


class MaternCovariance(Isotropic):
    """The Matérn covariance sd² 2^(1−ν)/Γ(ν) (κd)ᵛ K_ν(κd), with κ = √(8ν)/range.

    `range` is in the coordinates' units and `sd` in the data's; what is left out gets a
    start from the data. ν = 0.5 is the exponential covariance, and ν = 1 matches
    `Matern` with α = 2 in the plane. A fit holds `nu` unless `estimate_nu` is true.
    With a `stretch`, as in `Matern`, each of three axes has its own range.

    >>> covariance = MaternCovariance(range=2.0, sd=1.0, nu=0.5)
    >>> round(float(covariance([0.0, 0.0], [0.6, 0.8])), 6)
    0.367879
    """

    range: Float[Array, ""] | None
    sd: Float[Array, ""] | None
    _nu: Float[Array, ""] | None
    _held_nu: float | None = eqx.field(static=True)
    """ν if it cannot vary, so that its table is built once. Then `_nu` is None."""
    estimate_nu: bool = eqx.field(static=True)
    _extent: tuple[Array, Array] | None
    _stretch: Stretch | None

    def __init__(
        self,
        range: Scalar | None = None,
        sd: Scalar | None = None,
        nu: Scalar | None = 1.0,
        *,
        estimate_nu: bool = False,
        stretch: ArrayLike | None = None,
    ) -> None:
        self._stretch = None if stretch is None else Stretch.of(stretch)
        self.range = positive_scalar(range, "range")
        self.sd = positive_scalar(sd, "sd")
        nu = known(positive_scalar(1.0 if nu is None else nu, "nu"))
        varies = estimate_nu or is_traced(nu)
        self._nu = nu if varies else None
        self._held_nu = None if varies else float(nu)
        self.estimate_nu = estimate_nu
        self._extent = None

    @property
    def nu(self) -> Array | float:
        """The smoothness."""
        return known(self._held_nu if self._nu is None else self._nu)

    @property
    def kappa(self) -> Array | None:
        """κ, an inverse distance."""
        return None if self.range is None else (8 * self.nu) ** 0.5 / self.range

    @override
    def at_distance(self, distance: Array) -> Array:
        correlation = bessel.correlation(known(self.kappa) * distance, self.nu)
        return known(self.sd) ** 2 * correlation

    @override
    def _at_offsets(self, offsets: list[Array]) -> Array:
        if self._stretch is None:
            return super()._at_offsets(offsets)
        if len(offsets) != 3:
            raise InputError(
                "stretch needs points with three coordinates. Leave it out."
            )
        factors = self._stretch.factors()
        return super()._at_offsets([x / factors[k] for k, x in enumerate(offsets)])

    @override
    def arguments(self) -> dict[str, object]:
        along = self._stretch.arguments() if self._stretch else {}
        return along | {
            "range": self.range,
            "sd": self.sd,
            "nu": self.nu,
            "estimate_nu": self.estimate_nu,
        }

    @override
    def variogram(self, offsets: Float[np.ndarray, "... axes"]) -> np.ndarray | None:
        if self._stretch is not None:
            offsets = self._stretch.unstretched(offsets)
        scaled = float(known(self.kappa)) * np.linalg.norm(offsets, axis=-1)
        # The Bessel function is slow, so it is tabulated.
        table = np.geomspace(1e-5, 100, 200)
        drops = 1 - bessel.host_correlation(table, float(self.nu))
        log_drops = np.log(np.maximum(drops, 1e-15))
        found = np.interp(np.log(np.maximum(scaled, 1e-5)), np.log(table), log_drops)
        return np.square(np.asarray(self.sd)) * np.exp(found) * (scaled > 0)

    @override
    def describe(self) -> str:
        held = "" if self.estimate_nu else f" (nu = {self.nu:g})"
        return f"{'Anisotropic ' * bool(self._stretch)}Matérn covariance{held}"

    @override
    def placed(self, diameter: Array, spacing: Array) -> Self:
        return self.with_attributes({"_extent": (diameter, spacing)})

    @override
    def parameters(self) -> dict[str, Parameter]:
        shortest, longest = (
            range_limits(*self._extent) if self._extent else (None, None)
        )
        found = {
            "range": Parameter(
                self.range, positive=True, lower=shortest, upper=longest
            ),
            "sd": Parameter(self.sd, positive=True),
        }
        if self.estimate_nu:
            found["nu"] = Parameter(
                self._nu,
                positive=True,
                lower=Limit(0.05, _SMOOTHNESS),
                upper=Limit(20.0, _SMOOTHNESS),
            )
        return found | (self._stretch.parameters() if self._stretch else {})

    @override
    def quantities(self) -> dict[str, Parameter]:
        along = self._stretch.quantities(self.range) if self._stretch else {}
        kappa = Parameter(self.kappa, positive=True)
        return self.parameters() | {"kappa": kappa} | along

    @override
    def with_values(self, values: Values) -> Self:
        own = {
            "_nu" if k == "nu" else k: v for k, v in values.items() if k != "stretch"
        }
        stretch = self._stretch and self._stretch.with_values(values)
        return self.with_attributes(own | {"_stretch": stretch})

    @override
    def respelled(self, names: Collection[str]) -> Self:
        if "kappa" in names:
            raise InputError("kappa follows from the range here. Name range instead.")
        return self

    @override
    def scaling(self) -> dict[str, float] | None:
        return {"sd": 1.0}

    @override
    def smoothness(self) -> float:
        return self._held_nu or 1.0

    @override
    def guessed(self, sd: Scalar, reach: Scalar) -> Self:
        return self.filled({"range": reach, "sd": sd})


class CustomCovariance(Adapter, Covariance):
    """A user's function of two points: an Equinox module, if it has parameters."""

    @override
    def __call__(self, a: Array, b: Array) -> Array:
        value = self.module(a, b)
        if np.shape(value):
            raise InputError(
                f"The covariance function returned shape {np.shape(value)}. It must "
                "take two points, each a vector of coordinates, and return one number."
            )
        return xnp.asarray(value, dtype=float)

    @override
    def describe(self) -> str:
        name = getattr(self.module, "__name__", self.module_name)
        return f"Covariance {name}{self._describe_data()}"

    @override
    def advice(self, nodes: np.ndarray | None = None) -> list[str]:
        return self._held_advice(np.inf)


def as_covariance(covariance: object) -> Covariance:
    """The covariance itself, or a view of a user's function as one."""
    if isinstance(covariance, Covariance):
        return covariance
    if not callable(covariance) or isinstance(covariance, type):
        raise InputError(
            f"A {type(covariance).__name__} is not a covariance. Give "
            "MaternCovariance(), or a function of two points. For a Matern field on a "
            "mesh, use Latent."
        )
    return CustomCovariance(covariance)
