"""The log density, −½(log|Σ| + eᵀWe + N log 2π), a replicate at a time."""

import abc
import dataclasses
import math
from typing import ClassVar, NamedTuple

import jax
from typing_extensions import override

from loosjax.backend import (
    Array,
    Bool,
    Float,
    is_traced,
    namespace,
    portable,
    xnp,
)
from loosjax.fields import LinearBasis, Root
from loosjax.models.prepared import Free, Prepared
from loosjax.models.specification import Specification
from loosjax.models.taylor import Expandable, Expansion, expand
from loosjax.solvers import Answer, Replicates, Request, Solver, any_in_batch, reading


class Moments(NamedTuple):
    """eᵀWe, eᵀWX, XᵀWX and log|Σ|: all that the density needs, at any β.

    The first axis is for the replicates, and has length one where they all agree.
    """

    ee: Array
    eX: Array
    XX: Array
    log_determinant: Array

    def squares(self, shift: Float[Array, " coefficients"]) -> Array:
        """eᵀWe, once β has moved by this much."""
        return self.ee + (self.XX @ shift - 2 * self.eX) @ shift


class Joint(Prepared):
    """Data prepared for its density."""

    @abc.abstractmethod
    def logarithms(self, model: Specification) -> Float[Array, " replicates"]:
        """Each replicate's log density, at the model's parameters."""


class Density(Joint):
    """That of Gaussian data. The errors e were formed at β = `origin`."""

    counts: Float[Array, " replicates"]
    origin: Float[Array, " coefficients"]
    moments: Expandable[Moments]
    is_rough_linear: ClassVar[bool] = False

    @staticmethod
    def of(
        model: Specification,
        y: Float[Array, "replicates sites"],
        basis: LinearBasis | None = None,
    ) -> "Density":
        """Prepare the data. With a `basis`, W is Σ a_k M_k if there are no gaps."""
        replicates = model.centred(y)
        observed = replicates.observed

        def solved() -> _Solved:
            request = Request.about(y)._replace(determinant=True)
            return _Solved(model.solver_for(request), replicates)

        traced = is_traced(observed)
        if basis is not None and (traced or observed.all()):
            sums = _sums(basis, replicates.errors, replicates.design)
            root = model.markov_field.root()
            moments = _Summed(sums, root, solved() if traced else None)
        else:
            moments = solved()
        return Density.from_moments(model, observed, moments)

    @staticmethod
    def from_moments(
        model: Specification,
        observed: Bool[Array, "replicates sites"],
        moments: Expandable[Moments],
    ) -> "Density":
        """For moments whose errors were formed at the model's β."""
        counts = namespace(observed).sum(observed, axis=1, dtype=float)
        return Density(observed.T, None, counts, model.coefficients(), moments)

    @override
    def logarithms(self, model: Specification) -> Float[Array, " replicates"]:
        moments = self.moments(model)
        squares = moments.squares(model.coefficients() - self.origin)
        twice = moments.log_determinant + squares + self.counts * math.log(2 * math.pi)
        return xnp.where(self.counts > 0, -twice / 2, 0.0)

    @property
    def expansion(self) -> Expansion[Moments] | None:
        """The Taylor polynomial of the moments, if `near` has made one."""
        return self.moments.expansion if isinstance(self.moments, _Expanded) else None

    @property
    @override
    def operations(self) -> float:
        return self.moments.operations

    @override
    def at_sites(self, sites: Array) -> "Density | None":
        if (moments := self.moments.at_sites(sites)) is None:
            return None
        scored = self.scored[sites]
        counts = 1.0 * scored.sum(axis=0)
        return dataclasses.replace(self, scored=scored, counts=counts, moments=moments)

    @override
    def keeping(self, kept: Bool[Array, "_ _"]) -> "Density":
        scored = self.scored & kept
        return dataclasses.replace(self, scored=scored, counts=self.counts * kept[0])

    @override
    def near(
        self,
        model: Specification,
        free: Free,
        rough: bool = False,
        last: Prepared | None = None,
    ) -> "Density":
        known = last.expansion if isinstance(last, Density) else None
        expansion = expand(self.moments, model, free, 1 if rough else None, known)
        moments = _Expanded(expansion, self.counts)
        return dataclasses.replace(self, moments=moments)


@portable
def log_density(model: Specification, prepared: Joint) -> Float[Array, ""]:
    """That of all the data."""
    return prepared.logarithms(model).sum()


class _Solved(Expandable[Moments]):
    """Moments from the model's solver."""

    solver: Solver
    replicates: Replicates

    @property
    @override
    def operations(self) -> float:
        return self.solver.operations * self.replicates.patterns

    @property
    @override
    def suits_threads(self) -> bool:
        return self.solver.suits_threads

    @override
    def __call__(self, model: Specification) -> Moments:
        def weigh(answer: Answer, observed: Array) -> tuple[Array, Array]:
            assert answer.log_determinant is not None
            return answer.weighted, answer.log_determinant

        given = reading(model.solved_by(self.solver), weigh)
        We, WX, determinant = self.replicates.apply(given, self.solver.operations)
        e, X = self.replicates.errors, self.replicates.design
        return Moments((e * We).sum(1), (We[:, None] @ X)[:, 0], X.mT @ WX, determinant)


class _Summed(Expandable[Moments]):
    """Moments of complete, directly observed data, from sums that are formed once."""

    sums: tuple[Array, Array, Array]
    root: Root
    with_gaps: _Solved | None
    """For traced data, which may turn out to have some."""

    @property
    @override
    def operations(self) -> float:
        return self.root.operations

    @override
    def __call__(self, model: Specification) -> Moments:
        field = model.markov_field

        def complete() -> Moments:
            a = field.weights()
            ee, eX, XX = (xnp.tensordot(a, part, 1) for part in self.sums)
            return Moments(ee, eX, XX, -self.root.log_determinant(field)[None])

        if (with_gaps := self.with_gaps) is None:
            return complete()

        def in_full(moments: Moments) -> Moments:
            count = len(moments.ee)
            return Moments(
                *(xnp.broadcast_to(m, (count, *m.shape[1:])) for m in moments)
            )

        return jax.lax.cond(
            any_in_batch(~with_gaps.replicates.observed.all()),
            lambda: in_full(with_gaps(model)),
            lambda: in_full(complete()),
        )


class _Expanded(Expandable[Moments]):
    """Moments from their Taylor coefficients."""

    expansion: Expansion[Moments]
    counts: Float[Array, " replicates"]

    @override
    def __call__(self, model: Specification) -> Moments:
        monomials, (*products, determinant) = self.expansion
        plain, log_scale = monomials.split(model.layout().vector())
        weights = xnp.exp(-2 * log_scale) * plain
        ee, eX, XX = (xnp.tensordot(weights, c, 1) for c in products)
        return Moments(ee, eX, XX, plain @ determinant + 2 * self.counts * log_scale)


@portable
def _sums(basis: LinearBasis, e: Array, X: Array) -> tuple[Array, Array, Array]:
    """eᵀM_k e, eᵀM_k X and XᵀM_k X."""
    Me = basis.apply(e.T)
    MX = xnp.moveaxis(basis.apply_each(X), 2, 1)
    eX = Me.mT @ X[0] if len(X) == 1 else xnp.einsum("knr,rnp->krp", Me, X)
    return (Me * e.T[None]).sum(axis=1), eX, X.mT @ MX
