"""Square roots of a field's covariance: matrices R with Q⁻¹ = RRᵀ.

They give the log-determinant and samples, each kind of field by its cheapest route.
"""

import abc
import functools
from collections.abc import Sequence
from typing import Any, Generic, Protocol, TypeVar

import equinox as eqx
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from typing_extensions import override

from loosjax.backend import Array, Float, Module, in_numpy, namespace, remembered, xnp
from loosjax.domains import Domain, Lattice
from loosjax.sparse import AnyFactor, Factoriser, plan

F = TypeVar("F")


class Root(Module, Generic[F]):
    """A matrix R with Q⁻¹ = RRᵀ, prepared on the host for one field of type F.

    Its methods take that field, which may have any values of its parameters.
    """

    @property
    def is_spectral(self) -> bool:
        """Whether `half` only scales the rows of its argument."""
        return self.modes() is not None

    @property
    def operations(self) -> float:
        """About how many products a factorisation takes, if there is one."""
        return 0.0

    def modes(self) -> Float[Array, " nodes"] | None:
        """The eigenvalue that goes with each column of R, if they are eigenvectors."""
        return None

    @abc.abstractmethod
    def log_determinant(self, field: F) -> Float[Array, ""]:
        """The logarithm of det Q."""

    @abc.abstractmethod
    def colour(self, field: F, z: Float[Array, "nodes k"]) -> Float[Array, "nodes k"]:
        """Rz: a draw of the field, if z is standard normal."""

    @abc.abstractmethod
    def half(self, field: F, b: Float[Array, "nodes k"]) -> Float[Array, "nodes k"]:
        """Rᵀb, where b has passed through `rotate`."""

    def blocks(self, field: F) -> "list[tuple[Root, Any]]":
        """The roots along its diagonal, each with its own part of the field."""
        return [(self, field)]

    def rotate(self, b: Float[Array, "nodes k"]) -> Float[Array, "nodes k"]:
        """The part of Rᵀb that does not depend on the parameters."""
        return b


class _HasEntries(Protocol):
    def entries(self) -> Array: ...


class Factored(Root[_HasEntries]):
    """R = L⁻ᵀ, from the Cholesky factor of Q itself."""

    factoriser: Factoriser

    @property
    @override
    def operations(self) -> float:
        return self.factoriser.operations

    @override
    def log_determinant(self, field: _HasEntries) -> Array:
        return self.factoriser.factorise(field.entries()).log_determinant()

    @override
    def colour(self, field: _HasEntries, z: Array) -> Array:
        return self.factoriser.factorise(field.entries()).backward(z)

    @override
    def half(self, field: _HasEntries, b: Array) -> Array:
        return self.factoriser.factorise(field.entries()).forward(b)


class _HasOperator(Protocol):
    def local_values(self) -> tuple[Array, Array]: ...
    def diffusion(self) -> Sequence[Array | float]: ...


class Powers(Root[_HasOperator]):
    """For Q = T K (C⁻¹K)^(α−1) T, from the factor of K: sparser and better conditioned.

    Here K = κ(s)²C + G and T = diag(τ(s)), with κ and τ from `field.local_values()`.
    G is a sum of fixed matrices, weighted by `field.diffusion()`. Then

        R = T⁻¹ (K⁻¹C)^⌊α/2⌋ × (a root of K⁻¹ for odd α, or of C⁻¹ for even α)
        log|Q| = α log|K| − (α − 1) log|C| + 2 log|T|
    """

    factoriser: Factoriser
    mass: Float[Array, " nodes"]
    stiffnesses: tuple[Array, ...]
    alpha: int = eqx.field(static=True)

    @staticmethod
    def of(domain: Domain, stiffnesses: Sequence[sp.csr_array], alpha: int) -> "Powers":
        """Plan the factorisation of K."""
        parts = [G.tocoo() for G in stiffnesses]
        nodes = np.arange(domain.size)
        given = [(nodes, nodes), *(G.coords for G in parts)]
        factoriser = plan(domain.size, given, domain.coordinates()).factoriser
        return Powers(factoriser, domain.areas, tuple(G.data for G in parts), alpha)

    @property
    @override
    def operations(self) -> float:
        return self.factoriser.operations

    @override
    def log_determinant(self, field: _HasOperator) -> Array:
        factor, C, T = self._factors(field)
        diagonal = 2 * xnp.log(T) - (self.alpha - 1) * xnp.log(C)
        return self.alpha * factor.log_determinant() + diagonal.sum()

    @override
    def colour(self, field: _HasOperator, z: Array) -> Array:
        factor, C, T = self._factors(field)
        x = factor.backward(z) if self.alpha % 2 else z * C**-0.5
        for _ in range(self.alpha // 2):
            x = factor.solve(C * x)
        return x / T

    @override
    def half(self, field: _HasOperator, b: Array) -> Array:
        factor, C, T = self._factors(field)
        x = b / T
        for _ in range(self.alpha // 2):
            x = C * factor.solve(x)
        return factor.forward(x) if self.alpha % 2 else x * C**-0.5

    def _factors(self, field: _HasOperator) -> tuple[AnyFactor, Array, Array]:
        """The Cholesky factor of K, and the diagonals of C and T as columns."""
        kappa, tau = field.local_values()
        weighted = zip(field.diffusion(), self.stiffnesses, strict=True)
        factor = self.factoriser.factorise(
            kappa**2 * self.mass, *(h * G for h, G in weighted)
        )
        return factor, self.mass[:, None], tau[:, None]


class _HasSpectrum(Protocol):
    def spectrum(self, eigenvalues: Array) -> Array: ...


class Spectral(Root[_HasSpectrum]):
    """R = S V diag(q)^(−1/2) with fixed S and V, so no factorisation is needed.

    S = diag(scales). V holds the eigenvectors of C^(−1/2) G C^(−1/2), on a lattice as a
    Kronecker product over the axes. `field.spectrum(eigenvalues)` gives q, and
    log|Q| = Σ log q − 2 Σ log S.
    """

    eigenvalues: Float[Array, " nodes"]
    vectors: tuple[Array, ...]
    scales: Float[Array, " nodes"]

    @staticmethod
    def of(domain: Domain, profile: Array | None = None) -> "Spectral | None":
        """The root for τ(s) ∝ `profile`, if the domain's eigenvectors are cheap."""
        # The stiffness of a subclass, such as the sphere's, is no sum over its axes.
        axes = (
            [Lattice(a) for a in domain.axes] if type(domain) is Lattice else [domain]
        )
        if not _has_cheap_spectrum(max(axis.size for axis in axes), domain.size):
            return None
        values, vectors = zip(*map(_eigen, axes), strict=True)
        total = functools.reduce(np.add.outer, values).ravel()
        factor = 1.0 if profile is None else profile
        return Spectral(total, vectors, 1 / (np.sqrt(domain.areas) * factor))

    @staticmethod
    def of_matrix(matrix: sp.csr_array, scales: Array) -> "Spectral | None":
        """The root with V from a sparse symmetric matrix, if that is small."""
        if not _has_cheap_spectrum(len(scales), len(scales)):
            return None
        values, vectors = _eigh(matrix.toarray())
        return Spectral(values, (vectors,), scales)

    @override
    def modes(self) -> Float[Array, " nodes"]:
        return self.eigenvalues

    @override
    def log_determinant(self, field: _HasSpectrum) -> Array:
        return xnp.log(field.spectrum(self.eigenvalues) / self.scales**2).sum()

    @override
    def colour(self, field: _HasSpectrum, z: Array) -> Array:
        return self.scales[:, None] * _kronecker(self.vectors, self.half(field, z))

    @override
    def half(self, field: _HasSpectrum, b: Array) -> Array:
        return b * field.spectrum(self.eigenvalues)[:, None] ** -0.5

    @override
    def rotate(self, b: Array) -> Array:
        return _kronecker([V.T for V in self.vectors], self.scales[:, None] * b)


def _has_cheap_spectrum(longest: int, nodes: int) -> bool:
    """Whether eigenvectors along an axis this long beat sparse factors of the whole."""
    # A factor that is traced must also be compiled.
    return longest <= 1600 and (not in_numpy() or longest**3 < 1.5e5 * nodes)


@remembered
def _eigh(matrix: Array) -> tuple[Array, Array]:
    return scipy.linalg.eigh(matrix, driver="evd")


def _eigen(domain: Domain) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of C^(−1/2) G C^(−1/2)."""
    scale = np.asarray(domain.areas) ** -0.5
    scaled = scale[:, None] * domain.host_stiffness().toarray() * scale
    values, vectors = _eigh(scaled)
    # The constants' zero must be exact: κ² can be smaller than its rounding error.
    return np.where(values > 1e-14 * values[-1], values, 0.0), vectors


def _kronecker(factors: Sequence[Array], x: Array) -> Array:
    """(V₁ ⊗ V₂ ⊗ …) x."""
    xp = namespace(factors, x)
    cube = x.reshape(*(len(V) for V in factors), -1)
    for axis, V in enumerate(factors):
        cube = xp.moveaxis(xp.tensordot(V, cube, (1, axis)), 0, axis)
    return cube.reshape(x.shape)
