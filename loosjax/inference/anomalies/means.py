"""Site means that allow for gaps, with and without each replicate.

A site that misses a warm year has too low an average, and its neighbours show by how
much. So the means m minimise Σᵣ (yᵣ − m)ᵀHᵣ(yᵣ − m), where Hᵣ weighs the values of
replicate r and their differences between neighbours. Without gaps, m is the average.
"""

import functools
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp

from loosjax.backend import Array, Bool, Float
from loosjax.inference.anomalies.screening import Maps, Screen, median
from loosjax.inference.parallel.placement import Placement
from loosjax.inference.parallel.samples import evenly, read_some
from loosjax.inference.parallel.streams import Stream
from loosjax.sparse import Projector, definite_solver

_SAMPLE = 2**22
_FEWEST_SAMPLED = 16
_PIECE = 2**21
_LINKS = 4
_TIGHTEST = 1e4

Marks = Bool[np.ndarray, "replicates sites"]


class SiteMeans:
    """A linear estimator, whose weights depend on where one response has sound values.

    Attributes:
        counts: How many values each site's mean rests on: none, or at least two.
        observed, gross, lone: How many values there are in all, how many the screen
            set aside, and how many lie at a site that has no mean.
        mean: That of the response. It is NaN where a site has none.
    """

    def __init__(
        self, y: Array | Stream, points: np.ndarray | None, placement: Placement
    ) -> None:
        self._y = y
        self._placement = placement
        chosen = evenly(len(y), max(_SAMPLE // y.shape[1], _FEWEST_SAMPLED))
        sample = read_some(y, chosen, placement)
        self._screen = Screen(sample, points)
        self._ends, self._tie = _links(self._screen, sample)
        signs = np.tile([1.0, -1.0], (len(self._ends), 1))
        self._differences = Projector(self._ends, signs).as_listed(y.shape[1])
        self._passed: dict[tuple[int, int], Marks] = {}
        seen, counts, linked = self._total(self._counts)
        self.counts = np.where(counts > 1, counts, 0)
        self.observed = int(seen.sum())
        self.lone = int(seen[counts < 2].sum())
        self.gross = int((seen - counts)[counts > 1].sum())
        self._linked = linked * (counts[self._ends] > 1).all(axis=1)
        self._is_complete = np.isin(self.counts, (0, len(y))).all()
        self.mean = self.of(self.read)

    def read(self, start: int, stop: int) -> Maps:
        """Some replicates of the response."""
        y = self._y
        return (
            y.read(start, stop) if isinstance(y, Stream) else np.asarray(y[start:stop])
        )

    def of(self, read: Callable[[int, int], Maps]) -> Float[np.ndarray, " sites"]:
        """The means of a variable, such as a covariate, that `read` gives in pieces."""

        def weighed(start: int, stop: int) -> tuple[np.ndarray]:
            used = self._used(start, stop)
            return (self._weigh(read(start, stop), used).sum(axis=0),)

        found = self._solve(self._total(weighed)[0][None])[0]
        return np.where(self.counts > 0, found, np.nan)

    def without_own(self, values: Maps, mean: np.ndarray, start: int) -> Maps:
        """For each replicate from `start` on, the means that the others give."""
        used = self._used(start, start + len(values))
        departures = np.where(used, values - mean, 0.0)
        others = max(self.counts.max() - 1, 1)
        shift = departures / others
        if self._is_complete:
            return mean - shift
        # The shift solves (H − Hᵣ) shift = Hᵣ departures. Each pass gains a factor of
        # about the number of replicates at a site.
        fewest = self.counts[self.counts > 0].min()
        for _ in range(int(np.ceil(np.log(1e3) / np.log(fewest)))):
            wanted = self._solve(self._weigh(departures + shift, used))
            shift += (1 + 1 / others) * (wanted - shift)
        return mean - shift

    def extremes(self, values: Maps) -> tuple[np.ndarray, np.ndarray]:
        """The highest and the lowest at each site, where the response is used."""
        used = np.vstack([self._used(*p) for p in self.pieces(range(len(values)))])
        return (
            values.max(axis=0, where=used, initial=-np.inf),
            values.min(axis=0, where=used, initial=np.inf),
        )

    def variance(self) -> Float[np.ndarray, " sites"]:
        """By how much a mean of few values is less sure than a typical one."""
        counts = self.counts[self.counts > 0]
        excess = 1 / self.counts.clip(1) - 1 / np.average(counts, weights=counts)
        return self._screen.detail**2 * excess.clip(0) * (self.counts > 0)

    def pieces(self, replicates: range) -> Iterator[tuple[int, int]]:
        """Runs of these replicates that are small enough to hold."""
        step = self._placement.chunk or max(_PIECE // self._y.shape[1], 1)
        for start in range(replicates.start, replicates.stop, step):
            yield start, min(start + step, replicates.stop)

    def _total(
        self, part: Callable[[int, int], tuple[np.ndarray, ...]]
    ) -> list[np.ndarray]:
        """Sums over all of the replicates, in all of the processes."""
        own = self._placement.share(len(self._y))
        parts = (part(*piece) for piece in self.pieces(own))
        total = functools.reduce(lambda a, b: tuple(map(np.add, a, b)), parts)
        return self._placement.summed(list(total))

    def _counts(self, start: int, stop: int) -> tuple[np.ndarray, ...]:
        passed = self._passes(start, stop)
        seen = ~np.isnan(self.read(start, stop))
        return tuple(m.sum(axis=0) for m in (seen, passed, self._both(passed)))

    def _passes(self, start: int, stop: int) -> Marks:
        if (start, stop) not in self._passed:
            if isinstance(self._y, Stream):  # which must not be held
                self._passed.clear()
            self._passed[start, stop] = self._screen.passes(self.read(start, stop))
        return self._passed[start, stop]

    def _used(self, start: int, stop: int) -> Marks:
        return self._passes(start, stop) & (self.counts > 0)

    def _both(self, used: Marks) -> Bool[np.ndarray, "replicates links"]:
        return used[:, self._ends[:, 0]] & used[:, self._ends[:, 1]]

    def _weigh(self, values: Maps, used: Marks) -> Maps:
        """Hᵣ times each replicate's values."""
        values = np.where(used, values, 0.0)
        if self._is_complete:
            return values
        D = self._differences
        return values + self._tie * (D.T @ (self._both(used).T * (D @ values.T))).T

    def _solve(self, totals: Maps) -> Maps:
        """H⁻¹ times each row, where H = Σᵣ Hᵣ."""
        if self._is_complete:
            return totals / len(self._y)
        return self._inverse(totals.T).T

    @functools.cached_property
    def _inverse(self) -> Callable[[np.ndarray], np.ndarray]:
        D = self._differences
        ties = D.T @ sp.diags_array(self._tie * self._linked) @ D
        return definite_solver(ties + sp.diags_array(self.counts.clip(1) * 1.0))


def _links(screen: Screen, sample: Maps) -> tuple[np.ndarray, float]:
    """Pairs of neighbours, and the weight of their difference against a value's."""
    near = screen.near[:, :_LINKS]
    own = np.arange(len(near)).repeat(near.shape[1])
    low, high = np.sort([own, near.ravel()], axis=0)
    keys = np.unique((low * len(near) + high)[low < high])
    ends = np.column_stack(np.divmod(keys, len(near)))
    some = ends[:: 1 + len(ends) // 5003]
    anomalies = sample - screen.centre
    apart = anomalies[:, some[:, 0]] - anomalies[:, some[:, 1]]
    apart = median(np.abs(apart - median(apart.T)).ravel())
    alone = median(np.abs(anomalies[:, some[:, 0]]).ravel())
    if not apart > 0:
        return ends, 0.0
    # The difference of two unrelated values has twice their variance, and says nothing.
    return ends, float(np.clip((alone / apart) ** 2 - 0.5, 0, _TIGHTEST))
