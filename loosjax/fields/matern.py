"""Matérn fields, by the finite-element solution of their SPDE."""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import Self

import equinox as eqx
import numpy as np
import scipy.sparse as sp
from typing_extensions import override

from loosjax.backend import (
    Array,
    ArrayLike,
    Bool,
    Float,
    Host,
    Scalar,
    namespace,
    xnp,
)
from loosjax.domains import Domain, SphereDomain
from loosjax.errors import InputError
from loosjax.fields.linear import BasisField
from loosjax.fields.maths import polynomials
from loosjax.fields.maths.anisotropy import Anisotropy, tensor
from loosjax.fields.maths.energy import Energy
from loosjax.fields.maths.matern_arguments import (
    check_alpha,
    check_direction,
    require_room,
)
from loosjax.fields.maths.roots import Powers, Root, Spectral
from loosjax.fields.maths.spellings import known, one_of
from loosjax.fields.maths.stretch import Stretch
from loosjax.fields.maths.subgrid import Roughness
from loosjax.fields.maths.surfaces import Local, check_learn, mixture
from loosjax.fields.maths.varying import Chain, Trend, check_profile
from loosjax.fields.spde import SPDE, check_domain
from loosjax.parameters import Parameter, Values, with_attributes
from loosjax.sparse import Basis, Pattern


class Matern(SPDE, BasisField):
    """The field x that solves (κ² − Δ)^(α/2) τx = white noise.

    With lumped mass C, stiffness G and K = κ²C + G, the precision is τ²K for α = 1,
    τ²KC⁻¹K for α = 2, and so on. In d dimensions the smoothness is ν = α − d/2, and

        range = √(8ν)/κ        sd² = Γ(ν) / (Γ(α) (4π)^(d/2) κ^(2ν) τ²)

    Give `kappa` or `range` (in the coordinates' units), and `tau` or `sd` (in the
    data's). What is left out gets a start from the data when the model is fitted. An α
    between 1 and 2 is approximated by one field with the neighbours of α = 2, whose own
    sd is reported; `FractionalMatern` is more accurate, and slower.

    An anisotropic field reaches `ratio` times further along the direction `angle`, in
    degrees from the first coordinate's axis towards the second's, than across it. The
    range is the geometric mean of the two. Give either, or `anisotropic=True`. In three
    dimensions each axis has its own range: `stretch` holds those along the second and
    the third, over that along the first.

    A non-stationary field has Q = T K C⁻¹ K T, with T = diag(τ(s)), K = κ(s)²C + G and

        log κ(s) = log κ + kappa_covariates @ kappa_slopes
        log τ(s) = log τ + tau_covariates @ tau_slopes + log tau_profile

    The covariates and the profile have a row for each node. Centre the covariates: κ,
    τ, the range and the sd are the values where they are zero.

    `learn` names what `fit` should estimate as smooth surfaces: "spread", "direction"
    and "range". The fitted field has them as its `surfaces`, which may also be given.
    "spread" is a factor on 1/τ at each node, and "range" one on the range. "direction"
    has the row log(ratio) (cos 2·angle, sin 2·angle) for each node. Correlation does
    not cross a `barrier`: polygons as rows of corners, or shapely's polygons and lines.

    >>> from loosjax import Lattice
    >>> field = Matern(Lattice(range(5), range(4)), range=2.0, sd=3.0)
    >>> field.precision().shape, round(float(field.kappa), 4)
    ((20, 20), 1.4142)
    """

    alpha: float = eqx.field(static=True)
    _anisotropy: Anisotropy | Stretch | None
    _profile: Float[Array, " nodes"] | None
    _trends: dict[str, Trend]
    """The trends in κ and τ, under the names of their slopes."""
    _chain: Chain | None
    """With a trend, `basis` holds the terms of K, and this multiplies out Q."""
    learn: tuple[str, ...] = eqx.field(static=True)
    _local: Host | None
    """The surfaces and the barrier as a `Local`, and the spread's `mixture`."""

    def __init__(
        self,
        domain: Domain,
        kappa: Scalar | None = None,
        tau: Scalar | None = None,
        alpha: float = 2,
        *,
        range: Scalar | None = None,
        sd: Scalar | None = None,
        anisotropic: bool = False,
        ratio: Scalar | None = None,
        angle: Scalar | None = None,
        tau_profile: ArrayLike | None = None,
        kappa_covariates: ArrayLike | None = None,
        kappa_slopes: ArrayLike | None = None,
        tau_covariates: ArrayLike | None = None,
        tau_slopes: ArrayLike | None = None,
        stretch: ArrayLike | None = None,
        learn: str | Iterable[str] = (),
        surfaces: Mapping[str, ArrayLike] | None = None,
        barrier: object = None,
    ) -> None:
        self.domain = check_domain(domain, "Matern")
        self.alpha = check_alpha(alpha)
        self._values = one_of(kappa=kappa, range=range) | one_of(tau=tau, sd=sd)
        if self.nu <= 0 and (range is not None or sd is not None):
            raise InputError(
                f"With alpha = {self.alpha} in {domain.dimension} dimensions the field "
                "has no range or sd. Give kappa and tau, or raise alpha."
            )
        self._anisotropy = check_direction(domain, anisotropic, ratio, angle, stretch)
        directed = self._anisotropy is not None
        self._profile = check_profile(tau_profile, domain.size)
        trends = {
            "kappa_slopes": Trend.of(
                "kappa", kappa_covariates, kappa_slopes, domain.size
            ),
            "tau_slopes": Trend.of("tau", tau_covariates, tau_slopes, domain.size),
        }
        self._trends = {name: trend for name, trend in trends.items() if trend}
        operators = domain.areas, self._stiffnesses(domain)
        degree = math.ceil(alpha)
        if self._trends and self.alpha % 1:
            raise InputError(
                "kappa and tau can follow covariates only for a whole alpha."
            )
        self.learn = check_learn(learn)
        self._local = self._chain = None
        local = Local.of(surfaces, barrier, domain)
        if local or self.learn:
            names = [*self.learn, *(local.surfaces if local else ())]
            has_trend = not self._has_no_trend
            require_room(names, domain, self.alpha, self._anisotropy, has_trend)
        if local:
            logs = local.logs(domain.size)
            self._local = Host((local, mixture(np.exp(logs[0]), domain)))
            is_directed = directed or "direction" in local.surfaces
            energy = Energy(domain, self.alpha, is_directed, local.barrier)
            self.basis = Basis(energy.matrices(logs, directed))
        elif self._trends:
            self.basis = Basis(polynomials.matrices(*operators, 1))
            self._chain = Chain(self.basis.pattern, degree)
        else:
            self.basis = Basis(polynomials.matrices(*operators, degree, self._profile))
        self._structure = Host((self._pattern, domain, self._profile))

    @property
    def surfaces(self) -> dict[str, np.ndarray]:
        """Those that were learned or given, with a row for each node."""
        local = local_of(self)
        return {name: values.copy() for name, values in local.surfaces.items()}

    @property
    @override
    def nu(self) -> float:
        return self.alpha - self.domain.dimension / 2

    @property
    def ratio(self) -> Scalar | None:
        """The longest range over the shortest."""
        return self._polar()["ratio"]

    @property
    def angle(self) -> Scalar | None:
        """The direction of the longest range, in degrees."""
        return self._polar()["angle"]

    def _polar(self) -> Mapping[str, Scalar | None]:
        if isinstance(self._anisotropy, Stretch):
            return {"ratio": None, "angle": None}
        return (
            self._anisotropy.polar()
            if self._anisotropy
            else {"ratio": 1.0, "angle": 0.0}
        )

    def isotropic(self) -> Self:
        """A copy without the anisotropy. Only its variogram is valid, and not its Q."""
        return self.with_attributes({"_anisotropy": None})

    @property
    @override
    def _has_range(self) -> bool:
        return self.nu > 0

    @property
    def is_stationary(self) -> bool:
        """Whether the field is the same at every node."""
        return self._has_no_trend and self._local is None

    @property
    def _has_no_trend(self) -> bool:
        return not self._trends and self._profile is None

    @property
    @override
    def has_one_range(self) -> bool:
        # A subclass, which may be a user's, would be lost in the change to two ranges.
        is_plain = self._has_no_trend and not isinstance(self._anisotropy, Stretch)
        return type(self) is Matern and self.alpha == 2 and is_plain

    @property
    @override
    def _unit_sd(self) -> float:
        return polynomials.unit_sd(self.alpha, self.domain.dimension)

    @property
    @override
    def _pattern(self) -> Pattern:
        return (self._chain or self.basis).pattern

    def _stiffnesses(self, domain: Domain) -> list[sp.csr_array]:
        """The fixed matrices of which G is a weighted sum, on the host."""
        if self._anisotropy:
            return self._anisotropy.stiffnesses(domain)
        return [domain.host_stiffness()]

    def diffusion(self) -> list[Array] | list[float]:
        """The weights of the stiffness matrices in G: Hxx, Hyy and Hxy, or just 1."""
        return self._anisotropy.weights() if self._anisotropy else [1.0]

    def _coefficients(self) -> list[Array]:
        """The bₖ in Q = τ² Σₖ bₖ C (C⁻¹G)ᵏ."""
        at_unit_kappa = enumerate(polynomials.coefficients(self.alpha))
        return [
            b * known(self.kappa) ** (2 * (self.alpha - k)) for k, b in at_unit_kappa
        ]

    @override
    def weights(self) -> Float[Array, " terms"]:
        weights = polynomials.weights(self._coefficients(), self.diffusion())
        return known(self.tau) ** 2 * xnp.stack(weights)

    @override
    def linear_basis(self) -> Basis | None:
        return None if self._trends else self.basis

    @override
    def entries(self) -> Float[Array, " entries"]:
        if self._chain is None:
            return super().entries()
        kappa, tau = self.local_values()
        H = self.diffusion()
        C = self.basis.combine(np.eye(1 + len(H))[0])
        G = self.basis.combine(xnp.array([0.0, *H]))
        K = kappa[self.basis.pattern.columns] ** 2 * C + G
        return self._chain(K, self.domain.areas, tau)

    def local_values(self) -> tuple[Float[Array, " nodes"], Float[Array, " nodes"]]:
        """κ(s) and τ(s) at the nodes."""
        factors = {name: trend.factor() for name, trend in self._trends.items()}
        kappa = known(self.kappa) * factors.get("kappa_slopes", 1.0)
        tau = known(self.tau) * factors.get("tau_slopes", 1.0)
        if self._local is not None:
            spread, reach = np.exp(local_of(self).logs(self.size)[:2])
            return kappa / reach, tau / spread
        ones = xnp.ones(self.size)
        return kappa * ones, tau * (ones if self._profile is None else self._profile)

    @override
    def _roughness(self) -> Roughness:
        """The field of whole α whose two highest powers of G have our weights in Q."""
        b = polynomials.coefficients(self.alpha)
        degree = len(b) - 1
        kappa, tau = self.local_values()
        tau = tau * b[-1] ** 0.5 * kappa ** (self.alpha - degree)
        kappa = kappa * (b[-2] / b[-1] / degree) ** 0.5
        return self._whole_roughness(degree, kappa, tau)

    def _whole_roughness(self, alpha: int, kappa: Array, tau: Array) -> Roughness:
        """The field with this whole α, κ and τ, and our anisotropy."""
        nu = alpha - self.domain.dimension / 2
        sd = polynomials.unit_sd(alpha, self.domain.dimension) * kappa**-nu / tau
        H = self._anisotropy.weights() if self._anisotropy else None
        direction = local_of(self).surfaces.get("direction")
        if direction is not None and not isinstance(self.domain, SphereDomain):
            H = tensor(*direction.T)
        return Roughness(sd, kappa, nu, H)

    @override
    def locate(self, locations: ArrayLike) -> tuple[Array, Array]:
        if (barrier := local_of(self).barrier) is None:
            return super().locate(locations)
        return barrier.locate(self.host_domain(), locations)

    @override
    def variogram(self, offsets: Float[np.ndarray, "... axes"]) -> np.ndarray | None:
        if not self._has_no_trend:
            return None
        if self._anisotropy:
            offsets = self._anisotropy.unstretched(offsets)
        found = super().variogram(offsets)
        if self._local is None or found is None:
            return found
        distances = np.linalg.norm(offsets, axis=-1)
        return found * np.interp(distances, *self._local.value[1])

    @override
    def host_domain(self) -> Domain:
        return self._structure.value[1]

    @override
    def root(self) -> Root:
        if self._local is not None:
            return super().root()
        _, domain, profile = self._structure.value
        has_fixed_modes = not self._trends and not self._anisotropy
        if has_fixed_modes and (root := Spectral.of(domain, profile)):
            return root
        if self.alpha % 1:
            return super().root()
        return Powers.of(domain, self._stiffnesses(domain), int(self.alpha))

    @override
    def arguments(self) -> dict[str, object]:
        given: dict[str, object] = {
            "domain": self.domain,
            "alpha": self.alpha,
            "tau_profile": self._profile,
        }
        for name, trend in self._trends.items():
            given[name.replace("slopes", "covariates")] = trend.covariates
            given[name] = trend.slopes
        if self._anisotropy:
            given |= {"anisotropic": True} | self._anisotropy.arguments()
        if self.learn:
            given["learn"] = self.learn
        return given | local_of(self).arguments() | self._values

    @override
    def describe(self) -> str:
        local = local_of(self)
        kind = "" if self._has_no_trend and not local.surfaces else "non-stationary "
        kind += "anisotropic " if self._anisotropy else ""
        where = f"{self.domain.kind()} of {self.size:,} nodes"
        where += "" if local.barrier is None else " with a barrier"
        return f"{kind.capitalize()}Matérn (alpha = {self.alpha:g}) on a {where}"

    @override
    def redundant(self) -> Bool[Array, " nodes"]:
        return self.host_domain().redundant(math.ceil(self.alpha) - 1)

    @override
    def interior_nodes(self) -> Bool[Array, " nodes"]:
        domain = self.host_domain()
        near = domain.on_boundary()
        if "direction" in local_of(self).surfaces:
            return np.asarray(self.links() @ near) == 0
        links = [abs(G) for G in self._stiffnesses(domain)]
        steps = sum(links[1:], links[0])
        for _ in range(math.ceil(self.alpha) - 1):
            near = steps @ near > 0
        return ~near

    @override
    def _others(self) -> dict[str, Parameter]:
        directed = self._anisotropy.parameters() if self._anisotropy else {}
        slopes = {name: trend.parameter() for name, trend in self._trends.items()}
        return directed | slopes

    @override
    def quantities(self) -> dict[str, Parameter]:
        if isinstance(self._anisotropy, Stretch):
            return super().quantities() | self._anisotropy.quantities(self.range)
        directed = self._anisotropy.quantities() if self._anisotropy else {}
        return super().quantities() | directed

    @override
    def with_values(self, values: Values) -> Self:
        trends = {
            name: with_attributes(trend, {"slopes": values.get(name, trend.slopes)})
            for name, trend in self._trends.items()
        }
        anisotropy = self._anisotropy.with_values(values) if self._anisotropy else None
        field = super().with_values(values)
        return field.with_attributes({"_trends": trends, "_anisotropy": anisotropy})

    @override
    def respelled(self, names: Collection[str]) -> Self:
        anisotropy = self._anisotropy.respelled(names) if self._anisotropy else None
        return super().respelled(names).with_attributes({"_anisotropy": anisotropy})

    @override
    def _with_defaults(self) -> Self:
        neutral: dict[str, Scalar | None] = {
            name: np.zeros(trend.covariates.shape[1])
            for name, trend in self._trends.items()
        }
        if self._anisotropy:
            neutral |= self._anisotropy.neutral(self.host_domain())
        return self.filled(neutral)

    @override
    def _typical_profile(self) -> Array | float:
        return 1.0 if self._profile is None else namespace(self).median(self._profile)

    @override
    def smoothness(self) -> float:
        return max(self.nu, 0.25)


def local_of(field: Matern) -> Local:
    """The field's surfaces and its barrier, on the host."""
    local = field._local  # noqa: SLF001 (every public member is promised to users)
    return Local({}, None) if local is None else local.value[0]


def isotropic_weights(field: Matern) -> list[float]:
    """The aₖ in Q = Σ aₖ C (C⁻¹G)ᵏ."""
    b = field._coefficients()  # noqa: SLF001 (as above)
    return [float(known(field.tau) ** 2 * part) for part in b]
