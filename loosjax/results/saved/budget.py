"""How large a model a file may describe, given how much data it holds.

A few numbers can stand for a lattice of 10⁹ nodes, so each object is weighed before it
is built.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from loosjax.backend import require_memory
from loosjax.domains import Graph, Lattice, Mesh, SphereLattice, SphereMesh
from loosjax.errors import InputError
from loosjax.fields import (
    AR1,
    Diffusion,
    FractionalMatern,
    Grouped,
    Matern,
    Replicated,
    TwoRangeMatern,
    TypeG,
)
from loosjax.results.saved.archive import Unreadable

_MOST_OBJECTS = 500
_SPARE_NODES = 100_000
_SPARE_NODES_OF_A_RASTER = 20_000_000
_NODES_PER_VALUE = 10
_SPARE_ENTRIES = 60_000_000
"""Of sparse matrices. A Matérn field in the plane counts 38 for each node."""
_ENTRIES_PER_VALUE = 3_000
_ENTRIES_PER_PRODUCT = 30_000
"""What takes as long as the smallest product of sparse matrices."""


class Budget:
    """What is left, for a file whose response has this many values.

    A model that `may_be_sparse` can have far more nodes than data, as has a few
    stations' field on a fine raster.
    """

    def __init__(self, values: int, may_be_sparse: bool) -> None:
        spare = _SPARE_NODES_OF_A_RASTER if may_be_sparse else _SPARE_NODES
        self._values = values
        self._left = {
            "objects": float(_MOST_OBJECTS),
            "nodes": float(spare + _NODES_PER_VALUE * values),
            "entries": float(
                max(_SPARE_ENTRIES, 40 * spare) + _ENTRIES_PER_VALUE * values
            ),
        }

    def admit(self, kind: type, arguments: Mapping[str, Any]) -> None:
        """Refuse to go on if this class, with these arguments, would cost too much."""
        self._spend("objects", 1)
        if kind is Lattice:
            self._spend("nodes", math.prod(map(np.size, arguments["axes"])))
        elif kind is SphereLattice:
            axes = arguments["latitude"], arguments["longitude"]
            self._spend("nodes", math.prod(map(np.size, axes)))
        elif kind is Grouped:
            self._spend("nodes", arguments["count"])
        elif kind is Graph:
            self._spend("nodes", max(arguments["adjacency"].shape))
        elif kind in (Mesh, SphereMesh):
            # A mesh's nodes are in the file, and so count as its values do.
            self._left["entries"] += _ENTRIES_PER_VALUE * len(arguments["vertices"])
        elif kind in (Matern, TwoRangeMatern, TypeG, FractionalMatern, Diffusion):
            self._admit_matrices(arguments)
        if kind in (AR1, Diffusion, Replicated):
            self._admit_times(arguments)

    def _admit_matrices(self, arguments: Mapping[str, Any]) -> None:
        """Those of a field whose precision is a polynomial in the stiffness."""
        domain = arguments["domain"]
        alpha = arguments.get("alpha", 2)
        if "nu" in arguments:
            alpha = arguments["nu"] + domain.dimension / 2
        degree = max(math.ceil(alpha), 1)
        near = (2 * degree + 1) ** domain.dimension / math.factorial(domain.dimension)
        entries = domain.size * min(near, domain.size)
        if degree > 1 and isinstance(domain, Mesh | SphereMesh):
            # All the neighbours of a node become neighbours of each other.
            entries = max(entries, np.sum(np.bincount(domain.cells.ravel()) ** 2.0) / 2)
        self._spend("entries", (degree + 1) * entries)
        is_directed = any(arguments.get(k) is not None for k in ("ratio", "angle"))
        if is_directed or arguments.get("anisotropic"):
            # Three matrices are multiplied in every order.
            self._spend("entries", _ENTRIES_PER_PRODUCT * 3.0**degree)
        try:
            require_memory(
                8 * entries, "The saved fit's model", "Use a larger machine."
            )
        except InputError as error:
            raise Unreadable(str(error)) from None

    def _admit_times(self, arguments: Mapping[str, Any]) -> None:
        times = arguments["times" if "times" in arguments else "count"]
        count = times if isinstance(times, int) else np.size(times)
        self._spend("nodes", count)
        space = arguments["spatial" if "spatial" in arguments else "domain"]
        self._spend("entries", count * space.size)

    def _spend(self, what: str, amount: float) -> None:
        if not 0 <= amount <= self._left[what]:
            raise ValueError(
                f"its model is too large for its {self._values:,} values: it has too "
                f"many {what}"
            )
        self._left[what] -= amount
