"""Which values are too wild to enter a site's mean.

A robust mean at each site would err in its own way at each, and so put noise into every
smooth map of anomalies. So gross values are set aside, and the rest are averaged.
"""

import numpy as np

from loosjax.backend import Bool, Float, Int
from loosjax.domains import nearest

_NEIGHBOURS = 8
_GROSS = 8.0
"""In robust sds."""
_UPPER = 0.9
"""Nine in ten normal values lie within 1.645 sds."""
_PIECE = 2**21

Maps = Float[np.ndarray, "replicates sites"]


class Screen:
    """What is usual at each site, from a sample of the replicates.

    Attributes:
        near: Each site's nearest observed others. Sites that lie nowhere have none.
        centre: Each site's median.
        spread: The robust sd of its values.
        detail: That of their departures from the neighbours' values.
    """

    def __init__(self, sample: Maps, points: np.ndarray | None) -> None:
        counts = (~np.isnan(sample)).sum(axis=0)
        self.near = _nearest_others(points, counts > 1)
        self.centre = np.nan_to_num(median(sample.T))
        self.spread = self._robust_sd(sample - self.centre)
        detail = self._detail(sample - self.centre)
        self._lean = np.nan_to_num(median(detail.T))
        self.detail = self._robust_sd(detail - self._lean)
        # The robust sd of a few values is often far too small.
        self._limit = np.where(counts > 2, _GROSS * (1 + 4 / counts.clip(1)), np.inf)

    def passes(self, y: Maps) -> Bool[np.ndarray, "replicates sites"]:
        """Whether each value is known, and is gross neither in time nor in space."""
        anomalies = y - self.centre
        found = ~np.isnan(y)
        for values, sd in (
            (anomalies, self.spread),
            (self._detail(anomalies) - self._lean, self.detail),
        ):
            limit = np.multiply(
                self._limit, sd, out=np.full(len(sd), np.inf), where=sd > 0
            )
            found &= ~(np.abs(values) > limit)
        return found

    def _detail(self, anomalies: Maps) -> Maps:
        if not self.near.size:
            return anomalies
        step = max(_PIECE // self.near.size, 1)
        pieces = (anomalies[k : k + step] for k in range(0, len(anomalies), step))
        return anomalies - np.vstack([median(p[:, self.near]) for p in pieces])

    def _robust_sd(self, departures: Maps) -> Float[np.ndarray, " sites"]:
        """A site's own, but no less than the upper values of its neighbours show.

        A median alone would be about zero for rain, and make every wet day gross.
        """
        sizes = np.abs(departures).T
        own = 1.4826 * median(sizes)
        ordered = np.sort(sizes, axis=-1)
        last = np.count_nonzero(ordered == ordered, axis=-1, keepdims=True) - 1
        upper = (
            np.take_along_axis(ordered, (_UPPER * last).astype(int), -1)[:, 0] / 1.645
        )
        around = median(upper[self.near]) if self.near.size else upper
        return np.nan_to_num(np.fmax(own, around))


def median(values: np.ndarray) -> np.ndarray:
    """Along the last axis, of what is not NaN. It is far quicker than NumPy's."""
    if not values.shape[-1]:
        return np.full(values.shape[:-1], np.nan)
    ordered = np.sort(values, axis=-1)
    counts = np.count_nonzero(ordered == ordered, axis=-1, keepdims=True)
    middles = np.concatenate([(counts - 1) // 2, counts // 2], axis=-1)
    return np.take_along_axis(ordered, middles, axis=-1).mean(axis=-1)


def _nearest_others(
    points: np.ndarray | None, observed: Bool[np.ndarray, " sites"]
) -> Int[np.ndarray, "sites neighbours"]:
    sites = np.flatnonzero(observed)
    if points is None or len(sites) < 2:
        return np.zeros((len(observed), 0), dtype=int)
    ranks = range(2, min(_NEIGHBOURS + 1, len(sites)) + 1)
    return sites[nearest(points[sites], points, ranks)[1]]
