"""A user's own field, as a function of one vector that holds all of its weights."""

from collections.abc import Callable

import jax
import numpy as np
import scipy.sparse as sp
from jax.flatten_util import ravel_pytree

from loosjax.backend import Array, compiled
from loosjax.fields.custom import Custom
from loosjax.sparse import Pattern


class Weighted:
    """`pattern` holds Q's entries, and `start` the weights that the user gave."""

    def __init__(self, field: Custom) -> None:
        if field.scale is not None:  # the weights are to find the scale themselves
            field = field.with_values({"scale": np.ones(())})
        self._field = field
        weights = field.learnable()
        self.names = tuple(dict.fromkeys(name.split(".")[0] for name in weights))
        start, self._unravel = ravel_pytree(weights)
        self.start = np.asarray(start, dtype=float)
        self._kind = start.dtype
        self._positions = field.positions()
        links = field.links() + sp.eye_array(field.size)
        self.pattern = Pattern.of(sp.csr_array(links + links.T).sorted_indices())
        self._slots = self.pattern.locate(*self._positions)

    def field(self, x: np.ndarray) -> Custom:
        """The field with these weights."""
        return self._field.with_values(self._weights(x))

    def linearise(
        self, x: np.ndarray
    ) -> tuple[sp.csr_array, Callable[[sp.csr_array], np.ndarray]]:
        """Q, and the gradient in the weights of a function whose gradient in Q is B."""
        weights = self._weights(x)
        entries = np.asarray(_entries(self._field, weights))
        values = np.bincount(self._slots, entries, len(self.pattern.columns))

        def pull_back(B: sp.csr_array) -> np.ndarray:
            found = _pull_back(self._field, weights, B[self._positions])
            return np.concatenate([np.ravel(part) for part in jax.tree.leaves(found)])

        return self.pattern.scipy(values), pull_back

    def _weights(self, x: np.ndarray) -> dict[str, Array]:
        return self._unravel(jax.numpy.asarray(x, self._kind))


@compiled
def _entries(field: Custom, weights: dict[str, Array]) -> Array:
    return field.with_values(weights).entries()


@compiled
def _pull_back(
    field: Custom, weights: dict[str, Array], slope: Array
) -> dict[str, Array]:
    return jax.grad(lambda w: field.with_values(w).entries() @ slope)(weights)
