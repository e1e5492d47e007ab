"""Sparse patterns and matrices. The one module that uses `jax.experimental.sparse`."""

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR

from loosjax.backend import (
    Array,
    Float,
    Int,
    Module,
    aligned,
    in_threads,
    is_traced,
    namespace,
    to_host,
)
from loosjax.sparse.stencils import Offsets, offsets_of, stencil_product

if TYPE_CHECKING:
    from scipy.sparse.linalg import SuperLU

Matrix = sp.sparray | sp.spmatrix | Array
"""Any concrete matrix that SciPy can turn into compressed rows."""

_PIECE = 2**18
"""How many numbers of a product a thread forms at a time."""


class Pattern(Module):
    """Where a sparse matrix has entries: compressed rows, sorted, with no repeats."""

    starts: Int[Array, " rows_and_one"]
    columns: Int[Array, " entries"]
    shape: tuple[int, int] = eqx.field(static=True)
    offsets: Offsets | None = eqx.field(static=True, default=None)
    """Set if the entries are known to lie on a few diagonals."""

    @staticmethod
    def of(matrix: sp.csr_array) -> "Pattern":
        """The pattern of a SciPy matrix that is sorted and has no repeats."""
        index = np.int32 if matrix.nnz < 2**31 else np.int64
        return Pattern(
            matrix.indptr.astype(index, copy=False),
            matrix.indices.astype(index, copy=False),
            shape_of(matrix),
        )

    @staticmethod
    def of_square(matrix: sp.csr_array) -> "Pattern":
        """As `of`, with the `offsets` if it has them."""
        return dataclasses.replace(Pattern.of(matrix), offsets=offsets_of(matrix))

    def rows(self) -> Int[Array, " entries"]:
        """The row of each entry."""
        xp = namespace(self)
        rows = xp.arange(self.shape[0], dtype=self.columns.dtype)
        size = {} if xp is np else {"total_repeat_length": len(self.columns)}
        return xp.repeat(rows, xp.diff(self.starts), **size)

    def locate(self, rows: Array, columns: Array) -> Array:
        """The positions of (row, column) pairs, which must all be entries."""
        width = np.int64(self.shape[1])
        keys = self.rows() * width + self.columns
        found = namespace(self, rows).searchsorted(keys, rows * width + columns)
        return found.astype(self.columns.dtype)

    def multiply(
        self, values: Float[Array, " entries"], dense: Float[Array, "columns k"]
    ) -> Float[Array, "rows k"]:
        """The product of the matrix that has these values with a dense one."""
        if not is_traced(self, values, dense):
            return self._on_host(np.asarray(values), np.ascontiguousarray(dense))
        if self.offsets is not None:
            return stencil_product(
                self.offsets, self.starts, self.columns, values, dense
            )
        parts = tuple(jnp.asarray(a) for a in (values, self.columns, self.starts))
        return BCSR(parts, shape=self.shape) @ jnp.asarray(dense)  # pyright: ignore

    def _on_host(self, values: np.ndarray, dense: np.ndarray) -> np.ndarray:
        """A large product is shared among threads, a few rows at a time."""
        shape = self.shape[0], *dense.shape[1:]
        if (size := math.prod(shape)) <= 2 * _PIECE:
            return self.scipy(values) @ dense
        pattern = to_host(self)
        result = np.asarray(aligned(shape))
        rows = max(_PIECE * shape[0] // size, 1)

        def fill(first: int) -> None:
            piece = row_range(pattern, values, first, rows)
            result[first : first + rows] = piece @ dense

        in_threads(fill, range(0, shape[0], rows), np.inf)
        return result

    def neighbour_sum(self, dense: Float[Array, "columns k"]) -> Float[Array, "rows k"]:
        """For each row, the sum of `dense` over the columns where it has entries."""
        return self.multiply(namespace(self).ones(len(self.columns)), dense)

    def bcoo(self, values: Float[Array, " entries"]) -> BCOO:
        """The matrix that has these values."""
        indices = namespace(self).stack([self.rows(), self.columns], axis=1)
        return BCOO(
            (jnp.asarray(values), jnp.asarray(indices)),
            shape=self.shape,
            indices_sorted=True,
            unique_indices=True,
        )

    def scipy(self, values: Float[Array, " entries"]) -> sp.csr_array:
        """The matrix that has these values, on the host."""
        parts = tuple(np.asarray(a) for a in (values, self.columns, self.starts))
        return sp.csr_array(parts, shape=self.shape)


def shape_of(matrix: sp.csr_array) -> tuple[int, int]:
    """The numbers of rows and columns, which SciPy's own types say may be None."""
    return cast(tuple[int, int], matrix.shape)


def row_range(
    pattern: Pattern, values: np.ndarray, first: int, count: int
) -> sp.csr_array:
    """Up to `count` rows from `first` on, of the matrix that has these values."""
    starts = pattern.starts[first : first + count + 1]
    span = slice(starts[0], starts[-1])
    parts = values[span], pattern.columns[span], starts - starts[0]
    return sp.csr_array(parts, shape=(len(starts) - 1, pattern.shape[1]))


def canonical(matrix: Matrix, *, copy: bool = True) -> sp.csr_array:
    """A SciPy matrix as sorted compressed rows, with no repeated or zero entries."""
    result = sp.csr_array(matrix, dtype=float, copy=copy)
    result.sum_duplicates()
    result.eliminate_zeros()
    return result


def definite_solver(matrix: sp.sparray) -> Callable[[np.ndarray], np.ndarray]:
    """A function that applies the inverse of a positive definite matrix, on the host.

    It needs no plan, and so suits a pattern that is factorised only once.
    """
    return _symmetric_lu(matrix).solve


def is_definite(matrix: sp.sparray) -> bool:
    """Whether a symmetric matrix is positive definite: so it is if its pivots are."""
    try:
        factor = _symmetric_lu(matrix)
    except RuntimeError:  # exactly singular
        return False
    unpivoted = np.array_equal(factor.perm_r, factor.perm_c)
    return unpivoted and bool((factor.U.diagonal() > 0).all())


def _symmetric_lu(matrix: sp.sparray) -> "SuperLU":
    from scipy.sparse.linalg import splu  # slow to import

    options = {"SymmetricMode": True}
    return splu(sp.csc_array(matrix), "MMD_AT_PLUS_A", 0.0, options=options)


def from_scipy(matrix: Matrix) -> BCOO:
    """A SciPy matrix as BCOO."""
    matrix = canonical(matrix)
    return Pattern.of(matrix).bcoo(matrix.data)


def from_entries(values: Array, rows: Array, columns: Array, size: int) -> BCOO:
    """The square matrix with these entries."""
    return BCOO(
        (jnp.asarray(values), jnp.stack([rows, columns], axis=1)), shape=(size, size)
    )


def block_diagonal(blocks: list[BCOO]) -> BCOO:
    """Square matrices along a diagonal."""
    ends = np.cumsum([block.shape[0] for block in blocks]).tolist()
    # An index past a block's end is padding, and must stay past the end of the whole.
    indices = [
        jnp.where(
            block.indices < block.shape[0],
            block.indices + end - block.shape[0],
            ends[-1],
        )
        for block, end in zip(blocks, ends, strict=True)
    ]
    values = jnp.concatenate([block.data for block in blocks])
    return from_entries(values, *jnp.concatenate(indices).T, size=ends[-1])


def to_scipy(matrix: BCOO) -> sp.csr_array:
    """A concrete BCOO matrix in SciPy, with repeats summed and padding dropped."""
    indices = np.asarray(matrix.indices)
    real = (indices < matrix.shape).all(axis=1)
    entries = np.asarray(matrix.data)[real], tuple(indices[real].T)
    return sp.csr_array(entries, shape=matrix.shape)


def times(matrix: BCOO, vector: Float[Array, " columns"]) -> Float[Array, " rows"]:
    """The product with a vector. Unlike `@`, it survives nested `vmap`."""
    rows, columns = matrix.indices.T
    terms = matrix.data * jnp.asarray(vector).at[columns].get(mode="fill", fill_value=0)
    return jax.ops.segment_sum(terms, rows, matrix.shape[0])


def diagonal(matrix: BCOO) -> Float[Array, " rows"]:
    """The diagonal of a matrix whose entries may repeat."""
    rows, columns = matrix.indices.T
    on_diagonal = jnp.where(rows == columns, matrix.data, 0.0)
    return jax.ops.segment_sum(on_diagonal, rows, matrix.shape[0])


def adjacency(matrix: BCOO) -> BCOO:
    """A one wherever the matrix stores an entry, however often it stores it."""
    ones = BCOO((jnp.ones(matrix.nse), matrix.indices), shape=matrix.shape)
    merged = ones.sum_duplicates(nse=matrix.nse, remove_zeros=False)
    return BCOO((jnp.minimum(merged.data, 1.0), merged.indices), shape=matrix.shape)
