"""Sparse matrices on fixed patterns."""

from loosjax.sparse.basis import Basis
from loosjax.sparse.kronecker import KroneckerBasis, KroneckerPattern, Tridiagonal
from loosjax.sparse.matrices import (
    BCOO,
    Pattern,
    adjacency,
    block_diagonal,
    canonical,
    definite_solver,
    diagonal,
    from_entries,
    from_scipy,
    is_definite,
    shape_of,
    times,
    to_scipy,
)
from loosjax.sparse.ordering import bisect, partition
from loosjax.sparse.planning import AnyFactor, Factoriser, Positions, plan
from loosjax.sparse.products import Product
from loosjax.sparse.projector import Projector
from loosjax.sparse.triangular import inverse_factor, log_determinant, product

__all__ = [
    "AnyFactor",
    "BCOO",
    "Basis",
    "Factoriser",
    "KroneckerBasis",
    "KroneckerPattern",
    "Pattern",
    "Positions",
    "Product",
    "Projector",
    "Tridiagonal",
    "adjacency",
    "bisect",
    "block_diagonal",
    "canonical",
    "definite_solver",
    "diagonal",
    "from_entries",
    "from_scipy",
    "inverse_factor",
    "is_definite",
    "log_determinant",
    "partition",
    "plan",
    "product",
    "shape_of",
    "times",
    "to_scipy",
]
