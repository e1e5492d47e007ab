"""Trial fills of a directly observed field's gaps, in SciPy.

Each trial has gaps of its own and is made once, so compiling it would not pay. The
formulas are those of `Clamped`.
"""

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float

from loosjax.arrays import Array
from loosjax.fields.base import Field
from loosjax.host import compiled
from loosjax.models.direct import Direct

_SOLVES = 64
"""How many sites of each connected gap get their variance, at one solve each."""


class Filler:
    """Kriging for one model, whose precision is kept on the host."""

    def __init__(self, model: Direct) -> None:
        field = model._field
        entries = np.asarray(_entries(field)), field._positions()
        self._precision = sp.csr_array(entries, shape=(field.size, field.size))

    def errors(
        self,
        values: Float[np.ndarray, "replicates sites"],
        hidden: Bool[np.ndarray, " sites"],
        rng: np.random.Generator,
    ) -> Float[np.ndarray, "replicates sites"]:
        """The standardised errors at a sample of the hidden sites, and NaN elsewhere.

        `values` are the data less their mean, with the same gaps in each replicate.
        """
        from scipy.sparse.csgraph import connected_components  # slow to import
        from scipy.sparse.linalg import splu

        found = np.full(values.shape, np.nan)
        if not hidden.any():
            return found
        unknown = hidden | np.isnan(values[0])
        nodes = np.flatnonzero(unknown)
        _, gap = connected_components(self._precision[nodes][:, nodes], directed=False)
        touched = np.isin(gap, gap[hidden[nodes]])
        nodes, gap = nodes[touched], gap[touched]
        rows = self._precision[nodes]
        options = {"SymmetricMode": True}
        factor = splu(rows[:, nodes].tocsc(), "MMD_AT_PLUS_A", 0.0, options=options)
        filled = -factor.solve(rows @ np.where(unknown, 0.0, values).T)

        # Separate gaps are independent, so one solve serves a site in each of them.
        chosen = rng.permutation(np.flatnonzero(hidden[nodes]))
        chosen = chosen[np.argsort(gap[chosen], kind="stable")]
        turn = np.arange(len(chosen)) - np.searchsorted(gap[chosen], gap[chosen])
        chosen, turn = chosen[turn < _SOLVES], turn[turn < _SOLVES]
        units = np.zeros((len(nodes), turn.max() + 1), order="F")
        units[chosen, turn] = 1.0
        variance = factor.solve(units)[chosen, turn]
        errors = values[:, nodes[chosen]] - filled[chosen].T
        found[:, nodes[chosen]] = errors / np.sqrt(variance)
        return found


@compiled
def _entries(field: Field) -> Array:
    return field._entries()
