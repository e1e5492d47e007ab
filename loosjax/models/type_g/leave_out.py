"""Leave-one-out for a Type G field: moving yᵢ changes the noise in column i of K."""

import dataclasses
from typing import ClassVar, NamedTuple, cast

import equinox as eqx
import jax
import numpy as np
from typing_extensions import override

from loosjax.backend import (
    Array,
    Float,
    Int,
    Scalar,
    Scratch,
    in_numpy,
    in_threads,
    on_cpu,
    to_host,
    xnp,
)
from loosjax.fields import TypeG
from loosjax.fields.maths.spellings import known
from loosjax.fields.type_g import operator_of, operator_weights, width_of
from loosjax.models.leave_out.predictions import LeaveOut, Reading, Shaped
from loosjax.models.specification import Specification
from loosjax.predictive import Conditional, Factors, in_groups, slabs

_OPERATIONS = 3e4
"""About how many one value's quadrature takes."""


class Columns(NamedTuple):
    """For each node, the entries in its column of K's fixed matrices.

    Short columns are padded with zeros in the node's own row.
    """

    rows: Int[Array, "factors nodes"]
    entries: Float[Array, "terms factors nodes"]

    @staticmethod
    def of(field: TypeG) -> "Columns":
        """The matrices are symmetric, so their rows serve."""
        operator = operator_of(field)
        pattern = operator.pattern
        starts = xnp.asarray(pattern.starts)
        size = pattern.shape[0]
        counts = xnp.diff(starts)
        ranks = np.arange(width_of(field))[:, None]
        is_real = ranks < counts[None]
        slots = xnp.where(is_real, starts[None, :-1] + ranks, 0)
        rows = xnp.where(
            is_real, xnp.asarray(pattern.columns)[slots], np.arange(size)[None]
        )
        entries = [operator.combine(one)[slots] for one in np.eye(operator.count)]
        return Columns(rows, xnp.stack(entries) * is_real[None])


class TypeGLeaveOut(Shaped):
    """Each prediction is a product of NIG densities. It has no closed form."""

    is_rough_linear: ClassVar[bool] = False
    values: Float[Array, "nodes all_replicates"]
    """All of the data, even if only some of it is scored."""
    sites: Int[Array, " sites"]
    columns: Int[Array, " replicates"]
    """Where the rows and the columns of `scored` lie in `values`."""
    latest: Scratch = eqx.field(default_factory=Scratch)
    """The last derivatives, which the standard errors ask for again."""

    @staticmethod
    def like(gaussian: LeaveOut) -> "TypeGLeaveOut":
        """For the values that a Gaussian field of the same precision would score."""
        scored, y = to_host(gaussian.scored), gaussian.y
        sites, columns = map(np.arange, y.shape)
        return TypeGLeaveOut(scored, gaussian.links, y, y, sites, columns)

    @property
    @override
    def operations(self) -> float:
        return _OPERATIONS * self.scored.size

    @override
    def at_sites(self, sites: Array) -> "TypeGLeaveOut":
        parts = {name: getattr(self, name)[sites] for name in ("scored", "y", "sites")}
        return dataclasses.replace(self, **parts)

    @override
    def at_replicates(self, replicates: Array) -> "TypeGLeaveOut":
        return dataclasses.replace(
            self,
            scored=self.scored[:, replicates],
            y=self.y[:, replicates],
            columns=self.columns[replicates],
        )

    def products(self, model: Specification) -> Float[Array, "terms nodes _"]:
        """Each fixed matrix of K times the data less its mean."""
        errors = self.values - model.mean().reshape(-1, model.size).T
        return operator_of(type_g(model)).apply(errors)

    @override
    def read(
        self,
        model: Specification,
        reading: Reading,
        cap: Scalar | None = None,
        integrates: bool = True,
    ) -> Float[Array, "readings sites replicates"]:
        noises = Noises.of(model, self.products(model))
        if in_numpy():
            return self._in_numpy(noises, reading, cap, integrates)
        shape = self.scored.shape
        places = xnp.meshgrid(self.sites, self.columns, indexing="ij")
        most = (256 if integrates else 2**14) * (1 if on_cpu() else 64)
        rounds = -(-self.scored.size // most)
        rows = np.arange(rounds * -(-self.scored.size // rounds)).reshape(rounds, -1)

        @jax.checkpoint  # pyright: ignore
        def some(rows: Array) -> Array:
            at = (part.ravel().take(rows, mode="clip") for part in places)
            return xnp.stack(reading(Conditional(noises.factors(*at), cap)), axis=1)

        found = jax.lax.map(some, rows).reshape(rows.size, -1)[: self.scored.size]
        return xnp.where(self.scored[None], found.T.reshape(-1, *shape), 0.0)

    def _in_numpy(
        self, noises: "Noises", reading: Reading, cap: Scalar | None, integrates: bool
    ) -> np.ndarray:
        rows, columns = np.nonzero(self.scored)

        def some(slab: slice) -> np.ndarray:
            factors = noises.factors(
                self.sites[rows[slab]], self.columns[columns[slab]]
            )
            groups, found = [], []
            for group, predictions in in_groups(factors, cap, integrates):
                groups.append(group)
                found.append(np.stack(reading(predictions)))
            return np.hstack(found)[:, np.argsort(np.concatenate(groups))]

        found = np.hstack(in_threads(some, slabs(len(rows)), np.inf))
        result = np.zeros((len(found), *self.scored.shape))
        result[:, rows, columns] = found
        return result


class Noises(NamedTuple):
    """The noise e = τK(y − mean), and how it moves with each value of y."""

    field: TypeG
    columns: Columns
    e: Float[Array, "nodes replicates"]
    by_value: Float[Array, "factors nodes"]

    @staticmethod
    def of(model: Specification, products: Float[Array, "terms nodes _"]) -> "Noises":
        """From `TypeGLeaveOut.products`."""
        field = type_g(model)
        columns = Columns.of(field)
        weights = operator_weights(field)
        e, by_value = (
            xnp.tensordot(weights, M, 1) for M in (products, columns.entries)
        )
        return Noises(field, columns, e, by_value)

    def factors(
        self, nodes: Int[Array, " values"], replicates: Int[Array, " values"]
    ) -> Factors:
        """Those of these values' predictions."""
        rows = self.columns.rows[:, nodes]
        return Factors.of(
            self.e[rows, replicates[None]],
            self.by_value[:, nodes],
            xnp.asarray(self.field.domain.areas)[rows],
            known(self.field.tails),
            known(self.field.skew),
        )


def type_g(model: Specification) -> TypeG:
    """The model's field, for code that only a Type G field reaches."""
    return cast(TypeG, model.term.field)
