"""A Matérn-like field with a short range and a long one."""

import math
from collections.abc import Iterable, Mapping
from typing import ClassVar, Self

import numpy as np
from typing_extensions import override

from loosjax.backend import Array, ArrayLike, Float, Scalar, xnp
from loosjax.domains import Domain
from loosjax.fields.field import MarkovField
from loosjax.fields.matern import Matern
from loosjax.fields.maths.anisotropy import Anisotropy
from loosjax.fields.maths.roots import Root, Spectral
from loosjax.fields.maths.spellings import Pair, known, one_of, value_as
from loosjax.fields.maths.subgrid import Roughness
from loosjax.fields.maths.two_range_parts import planar_sd, two_range_lengths
from loosjax.fields.maths.variograms import two_range_variogram
from loosjax.fields.point_matern import PointMatern
from loosjax.fields.spde import AMPLITUDE, LENGTH
from loosjax.parameters import Parameter

_LONG = ("long_kappa", "long_range")


class TwoRangeMatern(Matern):
    """The field with precision Q = τ² (κ₁²C + G) C⁻¹ (κ₂²C + G).

    It is as smooth as a `Matern` field with α = 2 below the short `range` √8/κ₁. From
    there to the `long_range` √8/κ₂ it is as rough as one with α = 1, so it keeps
    varying over long distances. With equal ranges it is that `Matern` field. In the
    plane,

        sd² = log(κ₁/κ₂) / (2π (κ₁² − κ₂²) τ²)

    Give κ₂ as `long_kappa` or `long_range`. The other arguments are those of `Matern`,
    and both ranges share one direction. Leave-one-out sees κ₁ and τ but hardly κ₂:
    fix it, use the likelihood, or let `fit_formula` take it from the variogram.

    >>> from loosjax import Lattice
    >>> grid = Lattice(range(5), range(4))
    >>> field = TwoRangeMatern(grid, range=2.0, long_range=20.0, tau=1.0)
    >>> round(float(field.sd), 4)
    0.4302
    """

    _pairs: ClassVar[tuple[Pair, ...]] = (LENGTH, AMPLITUDE, _LONG)

    def __init__(
        self,
        domain: Domain,
        kappa: Scalar | None = None,
        tau: Scalar | None = None,
        *,
        long_kappa: Scalar | None = None,
        range: Scalar | None = None,
        long_range: Scalar | None = None,
        sd: Scalar | None = None,
        anisotropic: bool = False,
        ratio: Scalar | None = None,
        angle: Scalar | None = None,
        stretch: ArrayLike | None = None,
        learn: str | Iterable[str] = (),
        surfaces: Mapping[str, ArrayLike] | None = None,
        barrier: object = None,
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
            learn=learn,
            surfaces=surfaces,
            barrier=barrier,
        )
        self._values |= one_of(long_kappa=long_kappa, long_range=long_range)

    @classmethod
    def of(cls, field: Matern, kappa: float, long_kappa: float) -> Self:
        """A field that `has_one_range`, with these two κ in place of its own."""
        # The constructor would build the same fixed matrices again.
        copy = object.__new__(cls).with_attributes(vars(field))
        return copy.with_values(
            {"kappa": np.asarray(kappa), "long_kappa": np.asarray(long_kappa)}
        )

    @property
    def long_kappa(self) -> Array | None:
        """κ₂, an inverse distance."""
        return value_as("long_kappa", _LONG, self._values, lambda: self.reach)

    @property
    def long_range(self) -> Array | None:
        """The range of a `Matern` field whose κ is κ₂."""
        return value_as("long_range", _LONG, self._values, lambda: self.reach)

    @override
    def sd_times_tau(self, kappa: Array | None) -> Array | None:
        """The square root of the spectrum's integral at τ = 1, with κ₁ = `kappa`."""
        if kappa is None or (other := self.long_kappa) is None:
            return None
        if self.domain.dimension == 1:
            return (2 * kappa * other * (kappa + other)) ** -0.5
        if self.domain.dimension == 3:
            return (4 * math.pi * (kappa + other)) ** -0.5
        return planar_sd(kappa, other)

    @override
    def _coefficients(self) -> list[Array]:
        short = known(self.kappa) ** 2
        long = known(self.long_kappa) ** 2
        return [short * long, short + long, xnp.ones(())]

    @override
    def _roughness(self) -> Roughness:
        """The field of one range in which G and GC⁻¹G have our weights in Q."""
        kappa = ((known(self.kappa) ** 2 + known(self.long_kappa) ** 2) / 2) ** 0.5
        short, tau = self.local_values()
        return self._whole_roughness(2, kappa * short / known(self.kappa), tau)

    @override
    def _unit_variogram(
        self, distances: Float[np.ndarray, "..."], step: float
    ) -> Float[np.ndarray, "..."]:
        kappas = self._confined(self.kappa), self._confined(self.long_kappa)
        return two_range_variogram(distances, *kappas, self.domain.dimension, step)

    @override
    def root(self) -> Root:
        has_fixed_modes = self.is_stationary and not self._anisotropy
        spectral = Spectral.of(self.host_domain()) if has_fixed_modes else None
        return spectral or MarkovField.root(self)

    @override
    def arguments(self) -> dict[str, object]:
        given = super().arguments()
        del given["alpha"], given["tau_profile"]
        return given

    @override
    def describe(self) -> str:
        return super().describe().replace("alpha = 2", "alpha = 2, two ranges")

    @override
    def advice(self, nodes: np.ndarray | None = None) -> list[str]:
        return []  # a short range of a few nodes, or a very long one, is its purpose

    @override
    def quantities(self) -> dict[str, Parameter]:
        found = super().quantities()
        long = self.long_kappa, self.long_range
        extent = self.domain.diameter, self.domain.spacing
        ordered = two_range_lengths(found, long, *extent, self.reach)
        if isinstance(self._anisotropy, Anisotropy):  # a refit still reports v
            ordered["anisotropy"] = self._anisotropy.as_vector()
        return ordered | {name: p for name, p in found.items() if name not in ordered}

    @override
    def _with_defaults(self) -> Self:
        field = super()._with_defaults()
        if self.long_kappa is not None:
            return field
        return field.with_values({"long_kappa": self.reach / self.domain.diameter})


OneRange = Matern | PointMatern
"""The kinds of field of which `has_one_range` can be true."""


def with_two_ranges(field: OneRange, kappa: float, long_kappa: float) -> OneRange:
    """The field with these two κ in place of its own."""
    if isinstance(field, Matern):
        return TwoRangeMatern.of(field, kappa, long_kappa)
    return field.with_values(
        {"kappa": np.asarray(kappa), "long_kappa": np.asarray(long_kappa)}
    )
