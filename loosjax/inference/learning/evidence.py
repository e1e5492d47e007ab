"""The leave-one-out loss of some values, and its gradient in the entries of Q.

Whatever builds Q can pull that gradient back to its own weights, at a cost that does
not depend on how many they are.
"""

import abc
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from typing_extensions import override

from loosjax.backend import Array, Bool, Float, in_threads, using_numpy
from loosjax.inference.learning.losses import Loss
from loosjax.solvers import by_pattern
from loosjax.sparse import AnyFactor, Pattern, Projector, plan

_SLAB = 2**19
"""How many numbers a thread gathers at a time."""
_NUDGE = 1e-4

Values = Float[np.ndarray, "sites replicates"]
Marks = Bool[np.ndarray, "sites replicates"]


class Slope(NamedTuple):
    """The total loss, and its gradient."""

    loss: float
    by_entry: sp.csr_array
    """It is symmetric."""
    by_noise: float
    """In the logarithm of the noise's sd."""


class Evidence(abc.ABC):
    """Residuals from the mean, of which some are `scored`.

    Those that are `seen` have a leave-one-out prediction, whether or not they count.
    """

    def __init__(
        self, residuals: Values, scored: Marks, loss: Loss, pattern: Pattern
    ) -> None:
        self.seen = ~np.isnan(residuals)
        self.residuals = np.ascontiguousarray(np.nan_to_num(residuals))
        self.scored = np.ascontiguousarray(scored)
        self.loss = loss
        self.counts = scored.sum(axis=1)
        self.count = int(self.counts.sum())
        self._pattern = pattern

    @abc.abstractmethod
    def errors(self, Q: sp.csr_array, noise: np.ndarray) -> tuple[Values, Values]:
        """Each value's leave-one-out error, and its sd."""

    @abc.abstractmethod
    def slope(self, Q: sp.csr_array, noise: np.ndarray) -> Slope:
        """`noise` is its sd, at all sites or at each."""

    def _symmetric(self, values: np.ndarray) -> sp.csr_array:
        B = self._pattern.scipy(values / 2)
        return sp.csr_array(B + B.T)


class _Scored(NamedTuple):
    """The loss of errors u/d with variances 1/d, and its derivatives."""

    loss: float
    by_u: Values
    by_d: Float[np.ndarray, " sites"]
    by_scale: float
    """In the logarithm of a factor on every sd."""


def _score(loss: Loss, u: Values, d: np.ndarray, scored: Marks) -> _Scored:
    sd = d[:, None] ** -0.5
    z = u * sd
    rho, slope = loss.rho(z)
    slope = slope * scored
    counts = scored.sum(axis=1)
    pulls = np.vecdot(z, slope)
    total = np.vecdot(rho, scored).sum() - counts @ np.log(d) / 2
    by_d = -(pulls + counts) / (2 * d)
    return _Scored(float(total), slope * sd, by_d, float((counts - pulls).sum()))


def has_neighbours(seen: Marks, pattern: Pattern) -> Marks:
    """Which values have all of their neighbours in Q observed."""
    if seen.all():
        return seen
    return np.asarray(pattern.neighbour_sum(1.0 - seen)) == 0


class AtNodes(Evidence):
    """The field itself is seen, and a scored value's neighbours are all there."""

    def __init__(
        self, residuals: Values, scored: Marks, loss: Loss, pattern: Pattern
    ) -> None:
        super().__init__(residuals, scored, loss, pattern)
        self.seen = has_neighbours(self.seen, pattern)
        self._diagonal = np.flatnonzero(pattern.rows() == pattern.columns)
        width = len(pattern.columns) / len(scored)
        rows = max(int(_SLAB / (width * scored.shape[1])), 1)
        self._slabs = [
            self._slab(slice(first, first + rows))
            for first in range(0, len(scored), rows)
        ]

    def _slab(self, rows: slice) -> tuple[slice, np.ndarray, np.ndarray]:
        """Some rows, their columns padded to one length, and which of those count."""
        starts = self._pattern.starts[rows.start : rows.stop + 1]
        counts = np.diff(starts)
        real = np.arange(counts.max()) < counts[:, None]
        columns = np.zeros(real.shape, dtype=np.int32)
        columns[real] = self._pattern.columns[starts[0] : starts[-1]]
        return rows, columns, real

    @override
    def errors(self, Q: sp.csr_array, noise: np.ndarray) -> tuple[Values, Values]:
        d = Q.diagonal()[:, None]
        return Q @ self.residuals / d, d**-0.5

    @override
    def slope(self, Q: sp.csr_array, noise: np.ndarray) -> Slope:
        u = np.asarray(Pattern.of(Q).multiply(Q.data, self.residuals))
        d = Q.diagonal()

        def of_slab(slab: tuple[slice, np.ndarray, np.ndarray]) -> tuple:
            rows, columns, real = slab
            found = _score(self.loss, u[rows], d[rows], self.scored[rows])
            products = self.residuals.take(columns, axis=0) @ found.by_u[:, :, None]
            return found.loss, products[:, :, 0][real], found.by_d

        losses, products, by_d = zip(
            *in_threads(of_slab, self._slabs, np.inf), strict=True
        )
        values = np.concatenate(products)
        values[self._diagonal] += np.concatenate(by_d)
        return Slope(sum(losses), self._symmetric(values), 0.0)


class _Solved(NamedTuple):
    """Leave-one-out for replicates that have the same gaps."""

    precision: Float[np.ndarray, " sites"]
    """Of the noise. It is zero in a gap."""
    factor: AnyFactor
    inverse: np.ndarray
    field: Float[np.ndarray, "nodes replicates"]
    u: Values
    d: Float[np.ndarray, " sites"]


class ThroughNoise(Evidence):
    """The field is seen through a projector A, with noise of precision N.

    With P = Q + AᵀNA, the values have the precision W = N − NAP⁻¹AᵀN, whose change is
    NAP⁻¹ dQ P⁻¹AᵀN.
    """

    def __init__(
        self,
        residuals: Values,
        scored: Marks,
        loss: Loss,
        pattern: Pattern,
        seen_by: tuple[Projector, Array | None],
    ) -> None:
        super().__init__(residuals, scored, loss, pattern)
        self._projector, coordinates = seen_by
        self._size = pattern.shape[0]
        self._A = self._projector.scipy(self._size)
        self._groups = [np.array(group) for group in by_pattern(self.seen.T)]
        self._positions = pattern.rows(), pattern.columns
        given = [self._positions, self._projector.pairs()]
        self._factoriser, self._wanted = plan(self._size, given, coordinates, given)
        with using_numpy():
            self._operations = self._factoriser.operations

    @override
    def errors(self, Q: sp.csr_array, noise: np.ndarray) -> tuple[Values, Values]:
        entries = Q[self._positions]
        error, sd = np.zeros_like(self.residuals), np.zeros_like(self.residuals)

        def of_group(group: np.ndarray) -> None:
            solved = self._solve(group, entries, noise)
            error[:, group] = solved.u / solved.d[:, None]
            sd[:, group] = solved.d[:, None] ** -0.5

        in_threads(of_group, self._groups, self._operations)
        return error, sd

    @override
    def slope(self, Q: sp.csr_array, noise: np.ndarray) -> Slope:
        entries = Q[self._positions]

        def of_group(group: np.ndarray) -> tuple[float, float, np.ndarray]:
            solved = self._solve(group, entries, noise)
            found = _score(self.loss, solved.u, solved.d, self.scored[:, group])
            return found.loss, found.by_scale, self._by_entry(entries, solved, found)

        each = in_threads(of_group, self._groups, self._operations)
        loss, by_scale, values = (
            np.sum(part, axis=0) for part in zip(*each, strict=True)
        )
        # Scaling the field and the noise together scales every sd.
        by_noise = by_scale + 2 * values @ entries
        return Slope(float(loss), self._symmetric(values), float(by_noise))

    def _by_entry(
        self, entries: np.ndarray, solved: _Solved, found: _Scored
    ) -> np.ndarray:
        N = solved.precision
        rows, columns = self._positions
        pulled = np.asarray(solved.factor.solve(self._A.T @ (N[:, None] * found.by_u)))
        step = max(_SLAB // pulled.shape[1], 1)
        values = np.concatenate(
            [
                np.vecdot(
                    pulled[rows[k : k + step]], solved.field[columns[k : k + step]]
                )
                for k in range(0, len(rows), step)
            ]
        )
        # The variances add P⁻¹MP⁻¹, which is how P⁻¹ falls as M is added to P.
        change = found.by_d * N
        if not (largest := np.abs(change).max()) > 0:
            return values
        nudged = self._factorise(entries, N * (1 + _NUDGE * change / largest))
        fall = solved.inverse - nudged.selected_inverse()
        return values + fall[self._wanted[0]] * (largest / _NUDGE)

    def _solve(
        self, group: np.ndarray, entries: np.ndarray, noise: np.ndarray
    ) -> _Solved:
        seen = self.seen[:, group[0]]
        N = seen / noise**2
        factor = self._factorise(entries, N)
        inverse = np.asarray(factor.selected_inverse())
        e = self.residuals[:, group]
        field = np.asarray(factor.solve(self._A.T @ (N[:, None] * e)))
        explained = self._projector.quadratic(inverse[self._wanted[1]])
        d = np.where(seen, N - N**2 * explained, 1.0)
        return _Solved(N, factor, inverse, field, N[:, None] * (e - self._A @ field), d)

    def _factorise(self, entries: np.ndarray, N: np.ndarray) -> AnyFactor:
        weights = self._projector.weights
        pairs = N[:, None, None] * weights[:, :, None] * weights[:, None]
        with using_numpy():
            return self._factoriser.factorise(entries, pairs)
