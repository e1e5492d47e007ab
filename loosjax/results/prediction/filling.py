"""Trial fills of a directly observed field's gaps, in SciPy.

Each trial has gaps of its own and is made once, so compiling it would not pay. The
formulas are those of `Clamped`.
"""

import numpy as np
import scipy.sparse as sp

from loosjax.backend import Array, Float, portable
from loosjax.fields import MarkovField
from loosjax.models import Model
from loosjax.sparse import definite_solver

_SOLVES = 64
"""A solve gives the variance at one site, or at several that are far apart."""
_ROOM = 40.0
"""Errors are all but unrelated beyond an area of this many squared depths."""


class Filler:
    """Kriging for one model, whose precision is kept on the host."""

    def __init__(self, model: Model) -> None:
        field = model.markov_field
        entries = np.asarray(_entries(field)), field.positions()
        self._precision = sp.csr_array(entries, shape=(field.size, field.size))

    def errors(
        self,
        values: Float[np.ndarray, "replicates sites"],
        depth: Float[np.ndarray, " sites"],
        rng: np.random.Generator,
    ) -> Float[np.ndarray, "replicates sites"]:
        """The standardised errors at a sample of the hidden sites, and NaN elsewhere.

        `values` are the data less their mean, with the same gaps in each replicate.
        `depth` is how many steps a hidden site lies from the data, and 0 for any other.
        """
        from scipy.sparse.csgraph import connected_components  # slow to import

        found = np.full(values.shape, np.nan)
        hidden = depth > 0
        if not hidden.any():
            return found
        unknown = hidden | np.isnan(values[0])
        nodes = np.flatnonzero(unknown)
        _, gap = connected_components(self._precision[nodes][:, nodes], directed=False)
        touched = np.isin(gap, gap[hidden[nodes]])
        nodes = nodes[touched]
        gap = gap[touched]
        rows = self._precision[nodes]
        solve = definite_solver(rows[:, nodes])
        filled = -solve(rows @ np.where(unknown, 0.0, values).T)

        # Separate gaps are independent, so one solve serves a site in each of them. It
        # serves several in a long, thin gap, where random signs leave it unbiased.
        chosen = rng.permutation(np.flatnonzero(hidden[nodes]))
        chosen = chosen[np.argsort(gap[chosen], kind="stable")]
        turn = np.arange(len(chosen)) - np.searchsorted(gap[chosen], gap[chosen])
        counts = np.bincount(gap[chosen])[gap[chosen]]
        squares = np.bincount(gap[chosen], depth[nodes[chosen]] ** 2)[gap[chosen]]
        together = np.clip(counts**2 // (_ROOM * squares), 1, 16)
        served = turn < _SOLVES * together
        chosen = chosen[served]
        turn = turn[served] % _SOLVES
        signs = rng.choice([-1.0, 1.0], len(chosen))
        units = np.zeros((len(nodes), turn.max() + 1), order="F")
        units[chosen, turn] = signs
        variance = signs * solve(units)[chosen, turn]
        variance[variance <= 0] = np.nan
        errors = values[:, nodes[chosen]] - filled[chosen].T
        found[:, nodes[chosen]] = errors / np.sqrt(variance)
        return found


@portable
def _entries(field: MarkovField) -> Array:
    return field.entries()
