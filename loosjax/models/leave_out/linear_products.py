"""Leave-out predictions that are linear in a few weights a_k.

For a directly observed field with Q = Σ a_k M_k, the products M_k y and M_k X are
formed once. After that the parameters enter only through

    u = Qe = Σ a_k (M_k y − M_k X β)        d = diag(Q) = Σ a_k diag(M_k)

A Taylor polynomial of any other model's u and d has the same form.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from typing_extensions import override

from loosjax.backend import (
    MANY_VALUES,
    Array,
    Bool,
    Float,
    Module,
    Scratch,
    compiled,
    in_threads,
    is_traced,
    on_cpu,
    portable,
    to_host,
    using_numpy,
    xnp,
)
from loosjax.fields import LinearBasis, weighted_sum
from loosjax.models.leave_out.predictions import LeaveOut, Residuals, leave_one_out
from loosjax.models.prepared import Links
from loosjax.models.specification import Specification
from loosjax.models.taylor import Monomials
from loosjax.sparse import Basis


class _FieldWeights(Module):
    """The a_k of a field whose precision is linear."""

    first_order: int = eqx.field(static=True)

    def __call__(self, model: Specification) -> Float[Array, " terms"]:
        return model.markov_field.weights()

    def at(self, model: Specification, theta: Array) -> Float[Array, " terms"]:
        return self(model.with_vector(theta))


class Combined(NamedTuple):
    """The products at some weights and coefficients."""

    by_term: list[Array]
    """F_k = M_k e, each of shape (nodes, replicates)."""
    u: Float[Array, "nodes replicates"]
    d: Float[Array, "nodes _"]


class LinearLeaveOut(LeaveOut):
    """Leave-out predictions from products that are formed once."""

    origin: Float[Array, " coefficients"]
    """The β whose mean was taken off y first: 300 K would cancel in the differences."""
    My: Float[Array, "terms nodes replicates"]
    MX: Float[Array, "terms nodes _ coefficients"]
    diagonals: Float[Array, "terms nodes _"]
    """This and `MX` have one column for all replicates, or one for each."""
    weights: _FieldWeights | Monomials
    """From a model to the a_k, of which the first `first_order` can have a slope."""

    @staticmethod
    def of(
        model: Specification,
        basis: LinearBasis,
        y: Float[Array, "replicates nodes"],
        scored: Bool[Array, "nodes replicates"],
        kept: Scratch | None,
    ) -> "LinearLeaveOut":
        """Form the products, for data with no NaN. MX is `kept` for the next call."""
        beta = model.coefficients()
        values = y if model.offset is None else y - model.offset.reshape(-1, model.size)
        arguments = basis, model.design(), beta, values
        # SciPy is as fast, and spares compiling and a copy of the matrices.
        light = isinstance(basis, Basis) or y.size <= MANY_VALUES
        on_host = light and on_cpu() and not is_traced(arguments)
        multiply = _multiply if on_host else _compiled_multiply
        with using_numpy(on_host):
            My, MX = multiply(*arguments, None if kept is None else kept.value)
        if kept is not None and on_host:
            kept.value = MX
        return LinearLeaveOut(
            scored=jax.device_put(scored),
            links=Links(basis.pattern),
            y=y.T,  # a view, which only a user's own score makes JAX copy
            origin=beta,
            My=My,
            MX=MX,
            diagonals=basis.diagonals[:, :, None],
            weights=_FieldWeights(len(My)),
        )

    @property
    def is_from_numpy(self) -> bool:
        """Whether it is a polynomial that NumPy found, by slower work than any pass."""
        return isinstance(self.weights, Monomials) and self.weights.steps is not None

    def combined(self, a: Float[Array, " terms"], beta: Array) -> Combined:
        """The products at these weights and coefficients."""
        shift = self.MX @ (beta - self.origin)
        F = [self.My[k] - shift[k] for k in range(len(a))]
        return Combined(F, weighted_sum(a, F), xnp.tensordot(a, self.diagonals, 1))

    @override
    def residuals(self, model: Specification) -> Residuals:
        products = self.combined(self.weights(model), model.coefficients())
        return leave_one_out(products.u, products.d)

    @override
    def residuals_at(
        self, model: Specification, sites: Array, replicates: Array
    ) -> Residuals:
        if is_traced(model, self) or not on_cpu():
            return super().residuals_at(model, sites, replicates)
        # On the host, only the positions that are asked for are combined.
        a = np.asarray(_weights(self.weights, model))

        def weighted(products: Array) -> np.ndarray:
            columns = products.shape[2]
            at = sites if columns == 1 else sites * columns + replicates
            flat = np.asarray(products).reshape(len(a), -1)
            return np.einsum("k,k...", a, flat.take(np.asarray(at), axis=1))

        shift = np.einsum(
            "...p,p", np.asarray(self.MX), model.coefficients() - self.origin
        )
        with np.errstate(all="ignore"):  # a bad trial gives NaN, as it does in JAX
            u = weighted(self.My) - weighted(shift)
            error, sd = leave_one_out(u, weighted(self.diagonals))
        scored = to_host(self.scored)[sites, replicates]
        return Residuals(np.where(scored, error, np.nan), sd)

    @override
    def at_sites(self, sites: Array | slice) -> "LinearLeaveOut":
        return self.mapped(lambda data: data[sites], lambda part: part[:, sites])

    @override
    def at_replicates(self, replicates: Array) -> "LinearLeaveOut":
        def columns(part: Array) -> Array:
            return part if part.shape[2] < self.y.shape[1] else part[:, :, replicates]

        return self.mapped(lambda data: data[:, replicates], columns)

    def mapped(
        self, of_data: Callable[[Array], Array], of_products: Callable[[Array], Array]
    ) -> "LinearLeaveOut":
        """With one function applied to y and `scored`, and another to the products."""
        return dataclasses.replace(
            self,
            y=of_data(self.y),
            scored=of_data(self.scored),
            My=of_products(self.My),
            MX=of_products(self.MX),
            diagonals=of_products(self.diagonals),
        )


@portable
def _weights(weights: _FieldWeights | Monomials, model: Specification) -> Array:
    return weights(model)


def _multiply(
    basis: LinearBasis, X: Array, beta: Array, y: Array, MX: Array | None
) -> tuple[Array, Array]:
    """M_k(y − Xβ), and M_k X unless that is given."""
    mean = (X @ beta).T
    errors = y.T - mean if is_traced(y, mean) else _by_node(y, mean)
    My = jax.device_put(basis.apply(errors))
    return My, jax.device_put(basis.apply_each(X)) if MX is None else MX


def _by_node(y: Array, mean: Array) -> np.ndarray:
    """yᵀ less the mean, transposed a run of nodes at a time to stay in the cache."""
    errors = np.empty(y.shape[::-1])
    width = max(2**16 // len(y), 1)

    def fill(first: int) -> None:
        run = slice(first, first + width)
        np.subtract(y.T[run], mean[run], out=errors[run])

    in_threads(fill, range(0, len(errors), width), np.inf)
    return errors


_compiled_multiply = compiled(_multiply)
