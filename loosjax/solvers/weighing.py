"""A field at some sites, given a weight w at each: the Gaussian of a Newton step.

It is a model with the known noise 1/w, but a weight may be zero or negative. With Σ the
field's covariance at the sites, the values there have the precision Σ⁻¹ + diag(w).
"""

import abc
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from typing_extensions import override

from loosjax.backend import Array, Float, Int, Module, Scalar, in_batches, xnp
from loosjax.fields import MarkovTerm, PointTerm, Root, Targets, Term, require_room
from loosjax.sparse import Factoriser, Projector, inverse_factor, log_determinant, plan

_AtSites = Float[Array, " sites"]
_Columns = Float[Array, "sites k"]
_Solved = Float[Array, "unknowns k"]
Pull = Callable[[Any], Scalar]
"""A function of a field, whose derivatives are all that is wanted of it."""


class Weighed(abc.ABC):
    """At one field and one set of weights."""

    @abc.abstractmethod
    def solve(self, b: _Columns) -> _Solved:
        """What stands for the field whose values at the sites are (Σ⁻¹ + W)⁻¹b."""

    @abc.abstractmethod
    def at_sites(self, x: _Solved) -> _Columns:
        """Those values."""

    @abc.abstractmethod
    def at_targets(self, x: _Solved) -> Float[Array, "targets k"]:
        """That field's values at the targets."""

    @abc.abstractmethod
    def log_determinant(self) -> Scalar:
        """log|I + ΣW|, plus that of the weighing's `root` if it has one."""

    @abc.abstractmethod
    def variances(self) -> _AtSites:
        """At the sites."""

    @abc.abstractmethod
    def target_variances(self) -> Float[Array, " targets"]:
        """At the targets."""

    @abc.abstractmethod
    def pull(self, mode: Array, adjoint: Array) -> Pull:
        """The part of the Laplace approximation in which the field's parameters appear.

        The `adjoint` is the solution for the slope of −½ log|I + ΣW| in the mode.
        """


class Weighing(Module):
    """The plan for some of a term's sites, and perhaps for targets."""

    root: Root | None
    """That of a Markov field, whose own log-determinant is left to the caller."""

    @staticmethod
    def of(
        term: Term, sites: Int[np.ndarray, " sites"], targets: Targets | None
    ) -> "Weighing":
        """Plan on the host."""
        if isinstance(term, PointTerm):
            require_room(len(sites))
            return _ByCovariance(None, sites, targets)
        assert isinstance(term, MarkovTerm) and isinstance(targets, Projector | None)
        field, A = term.field, term.projector().take(sites)
        given = [field.positions(), A.pairs()]
        wanted = [] if targets is None else [targets.pairs()]
        factoriser, slots = plan(field.size, given, field.coordinates(), wanted)
        root = field.root() if targets is None else None
        return _ByPrecision(
            root, factoriser, A, targets, slots[0] if slots else None, field.positions()
        )

    @property
    @abc.abstractmethod
    def operations(self) -> float:
        """About how many products one set of weights costs."""

    @abc.abstractmethod
    def at(self, term: Any) -> Callable[[_AtSites, bool], Weighed]:
        """A function of the weights, and of whether any may be negative."""


class _ByPrecision(Weighing):
    factoriser: Factoriser
    A: Projector
    targets: Projector | None
    slots: Array | None
    positions: tuple[Array, Array]

    @property
    @override
    def operations(self) -> float:
        return self.factoriser.operations

    @override
    def at(self, term: MarkovTerm) -> Callable[[_AtSites, bool], Weighed]:
        Q = term.field.entries()
        outer = self.A.weights[:, :, None] * self.A.weights[:, None]
        return lambda w, _: _Precision(self, Q, w[:, None, None] * outer)


class _Precision(Weighed):
    """P = Q + AᵀWA, and the unknowns are the nodes."""

    def __init__(self, planned: _ByPrecision, Q: Array, AWA: Array) -> None:
        self._planned = planned
        self._listed = len(Q)
        self._factor = planned.factoriser.factorise(Q, AWA)

    @override
    def solve(self, b: _Columns) -> _Solved:
        return self._factor.solve(
            self._planned.A.transposed(b, self._planned.factoriser.size)
        )

    @override
    def at_sites(self, x: _Solved) -> _Columns:
        return self._planned.A.times(x)

    @override
    def at_targets(self, x: _Solved) -> Array:
        assert self._planned.targets is not None
        return self._planned.targets.times(x)

    @override
    def log_determinant(self) -> Scalar:
        return self._factor.log_determinant()

    @functools.cached_property
    def _inverse(self) -> Array:
        return self._factor.selected_inverse()

    @override
    def variances(self) -> _AtSites:
        A = self._planned.A
        slots = self._planned.factoriser.slots[self._listed :]
        return A.quadratic(self._inverse[slots].reshape(*A.nodes.shape, -1))

    @override
    def target_variances(self) -> Array:
        assert self._planned.targets is not None
        return self._planned.targets.quadratic(self._inverse[self._planned.slots])

    @override
    def pull(self, mode: Array, adjoint: Array) -> Pull:
        rows, columns = self._planned.positions
        Z = self._inverse[self._planned.factoriser.slots[: self._listed]]
        by_entry = -(mode / 2 + adjoint)[rows] * mode[columns] - Z / 2
        return lambda field: by_entry @ field.entries()


class _ByCovariance(Weighing):
    sites: Int[Array, " sites"]
    targets: Any

    @property
    @override
    def operations(self) -> float:
        return float(len(self.sites)) ** 3

    @override
    def at(self, term: PointTerm) -> Callable[[_AtSites, bool], Weighed]:
        points = xnp.asarray(term.locations)[self.sites]
        covariance = term.field.matrix(points, points)
        return functools.partial(_Covariance, term, points, self.targets, covariance)


class _Covariance(Weighed):
    """The unknowns are Σ⁻¹ times the values at the sites, though Σ may be singular."""

    def __init__(
        self,
        term: PointTerm,
        points: Array,
        targets: Any,
        covariance: Array,
        w: Array,
        is_signed: bool,
    ) -> None:
        self._field, self._points, self._targets = term.field, points, targets
        self._covariance, self._w, self._is_signed = covariance, w, is_signed

    @functools.cached_property
    def _root(self) -> Array:
        """√w, whose derivative stays finite at a site that is not observed."""
        return xnp.sqrt(xnp.where(self._w > 0, self._w, 1.0)) * (self._w > 0)

    @functools.cached_property
    def _R(self) -> Array:
        scaled = self._root[:, None] * self._covariance * self._root[None]
        return inverse_factor(scaled + xnp.eye(len(scaled)))

    @functools.cached_property
    def _half(self) -> Array:
        """H, for which HᵀH is the inverse of Σ + W⁻¹."""
        return self._R * self._root[None]

    @override
    def solve(self, b: _Columns) -> _Solved:
        if self._is_signed:
            matrix = xnp.eye(len(b)) + self._w[:, None] * self._covariance
            return xnp.linalg.solve(matrix, b)
        pseudo = b / xnp.where(self._w > 0, self._w, 1.0)[:, None]
        return self._half.T @ (self._half @ pseudo)

    @override
    def at_sites(self, x: _Solved) -> _Columns:
        return self._covariance @ x

    def _by_target(self, function: Callable[[Array, Array], Array]) -> Array:
        def one(target: Array) -> Array:
            cross = self._field.matrix(target[..., None, :], self._points)[..., 0, :]
            return function(target, cross)

        return in_batches(one, xnp.asarray(self._targets), len(self._points) // 8)

    @override
    def at_targets(self, x: _Solved) -> Array:
        return self._by_target(lambda _, cross: cross @ x)

    @override
    def log_determinant(self) -> Scalar:
        return log_determinant(self._R)

    @override
    def variances(self) -> _AtSites:
        return xnp.diagonal(self._covariance) - (
            (self._half @ self._covariance) ** 2
        ).sum(0)

    @override
    def target_variances(self) -> Array:
        H = self._half
        return self._by_target(
            lambda at, c: self._field(at, at) - ((c @ H.T) ** 2).sum(-1)
        )

    @override
    def pull(self, mode: Array, adjoint: Array) -> Pull:
        by_entry = (mode / 2 + adjoint)[:, None] * mode[
            None
        ] - self._half.T @ self._half / 2
        return lambda field: xnp.vdot(
            by_entry, field.matrix(self._points, self._points)
        )
