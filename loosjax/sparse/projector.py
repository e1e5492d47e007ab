"""Sparse matrices that interpolate from nodes to sites."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from loosjax.backend import Array, Float, Int, in_numpy
from loosjax.sparse.matrices import canonical


class Projector(NamedTuple):
    """A sparse matrix A with the same few entries in every row."""

    nodes: Int[Array, "rows corners"]
    weights: Float[Array, "rows corners"]

    @staticmethod
    def of(nodes: Array, weights: Array) -> "Projector":
        """The matrix, with each zero moved so that it adds nothing to a pattern."""
        corner = np.argmax(weights, axis=1)[:, None]
        heaviest = np.take_along_axis(np.asarray(nodes), corner, axis=1)
        zero = np.abs(weights) < 1e-14
        nodes = np.where(zero, heaviest, nodes).astype(np.int32)
        return Projector(nodes, np.where(zero, 0.0, weights))

    @staticmethod
    def onto(nodes: Int[Array, " rows"]) -> "Projector":
        """The matrix that picks out these nodes."""
        return Projector(nodes.astype(np.int32)[:, None], np.ones((len(nodes), 1)))

    @staticmethod
    def of_scipy(matrix: sp.sparray) -> "Projector":
        """The rows of a SciPy matrix, padded to the longest."""
        rows = canonical(matrix)
        counts = np.diff(rows.indptr)
        real = np.arange(counts.max()) < counts[:, None]
        nodes = np.zeros(real.shape, dtype=int)
        weights = np.zeros(real.shape)
        nodes[real] = rows.indices
        weights[real] = rows.data
        return Projector.of(nodes, weights)

    def scipy(self, size: int) -> sp.csr_array:
        """The matrix, with `size` columns."""
        rows = np.arange(len(self.nodes)).repeat(self.nodes.shape[1])
        entries = self.weights.ravel(), (rows, self.nodes.ravel())
        return canonical(sp.coo_array(entries, shape=(len(self.nodes), size)))

    def as_listed(self, size: int) -> sp.csr_array:
        """`scipy`, without the cost of sorting and merging its entries."""
        starts = np.arange(0, self.nodes.size + 1, self.nodes.shape[1])
        parts = self.weights.ravel(), self.nodes.ravel(), starts
        return sp.csr_array(parts, shape=(len(self.nodes), size))

    def take(self, rows: Array) -> "Projector":
        """Some of the rows."""
        return Projector(self.nodes[rows], self.weights[rows])

    def times(self, x: Float[Array, "nodes k"]) -> Float[Array, "rows k"]:
        """A @ x."""
        if in_numpy():
            return self.as_listed(len(x)) @ x
        x = jnp.asarray(x)
        terms = zip(self.nodes.T, self.weights.T, strict=True)
        return sum((weight[:, None] * x[node] for node, weight in terms), jnp.zeros(()))

    def transposed(self, b: Float[Array, "rows k"], size: int) -> Array:
        """Aᵀ @ b, where A has `size` columns."""
        if in_numpy():
            return self.as_listed(size).T @ b
        terms = self.weights[:, :, None] * b[:, None]
        return jnp.zeros((size, b.shape[1])).at[self.nodes].add(terms)

    def quadratic_in_sums(
        self, size: int, solve: Callable[[Array], Array], weights: sp.csr_array
    ) -> np.ndarray:
        """The diagonal of BZBᵀ on the host, for B = weights @ A. `solve` applies Z."""
        A = self.scipy(size)
        step = max(4_000_000 // size, 1)
        starts = range(0, len(weights.indptr) - 1, step)
        parts = ((weights[k : k + step] @ A).toarray().T for k in starts)
        return np.concatenate([(b * np.asarray(solve(b))).sum(axis=0) for b in parts])

    def pairs(self) -> tuple[Array, Array]:
        """The positions in AᵀA that each row touches."""
        return self.nodes[:, :, None], self.nodes[:, None, :]

    def quadratic(self, inverse: Float[Array, "rows corners corners"]) -> Array:
        """The diagonal of AZAᵀ, from Z at `pairs`."""
        return (self.weights[:, :, None] * inverse * self.weights[:, None]).sum((1, 2))
