"""From the errors of hidden values to the sds and intervals that they need."""

from typing import NamedTuple

import numpy as np

from loosjax.backend import Float
from loosjax.results.prediction import hiding

_TAIL = 10
"""The fewest residuals to either side of a quantile that make it worth trusting."""
_PATCHES = 12
"""The fewest hidden patches that may speak for one distance."""
_LIKELY_TILT = 0.3


class Sizes(NamedTuple):
    """What the hidden values need, at some distances."""

    distance: Float[np.ndarray, " knots"]
    factor: Float[np.ndarray, " knots"]
    """What the model's sd is multiplied by."""
    tilt: Float[np.ndarray, " knots"]
    """The slope of that factor's logarithm in that of a learned spread."""
    reach: Float[np.ndarray, " knots"]
    """The half-width of an interval, in the sds that result."""
    differ: bool
    """Whether that departs from the model by more than chance, and enough to matter."""


def values_needed(level: float) -> int:
    """How many values a quantile at this level needs."""
    return round(_TAIL / min(level, 1 - level))


def misses(covered: float, level: float, count: float) -> bool:
    """Whether a coverage is off both beyond chance and by enough to matter."""
    spread = level * (1 - level)
    return abs(covered - level) >= max(3 * (spread / count) ** 0.5, 0.1 * spread)


def sizes_of(
    trials: hiding.Trials,
    beside: float,
    level: float,
    normal: float,
    roughness: np.ndarray,
) -> Sizes | None:
    """The sizes at distances that double, or None if there are too few trials."""
    trials = trials.take(trials.distance > beside)
    needed = values_needed(level) / 2
    if len(trials.z) < needed:
        return None
    logs = np.log(trials.distance)
    first, last = np.quantile(logs, [0.02, 0.98])
    knots = np.linspace(first, last, 1 + int(np.ceil((last - first) / np.log(2))))
    factors = []
    tilts = []
    reaches = []
    differ = False
    for knot in knots:
        z, _, sites, patches = _around(trials, knot, needed)
        tilts.append(_tilt(z, roughness[sites], patches))
        z = z * np.exp(-tilts[-1] * roughness[sites])
        differ |= abs(tilts[-1]) * roughness.std() > 0.1
        quantile = np.quantile(z, level, method="weibull")
        limit = 2 * np.quantile(z, 0.95)  # no outlier counts for more than this
        # The mean error suits the bulk, as a score does. The reach takes the tails.
        factor = np.mean(np.minimum(z, limit)) * (np.pi / 2) ** 0.5
        if not min(factor, quantile) > 0:
            return None
        factors.append(factor)
        reaches.append(quantile / factor)
        # Patches that cover the same sites again are no new evidence.
        pairs = np.unique(patches * (sites.max() + 1) + sites)
        repeats = len(pairs) / len(np.unique(sites))
        independent = max(len(np.unique(patches)) / repeats, 1.0)
        differ |= abs(np.log(factor)) > max(0.1, 2 / independent**0.5)
        differ |= misses(float(np.mean(z < normal)), level, independent)
    return Sizes(
        np.exp(knots),
        np.array(factors),
        np.array(tilts),
        np.array(reaches),
        bool(differ),
    )


def _tilt(z: np.ndarray, roughness: np.ndarray, patches: np.ndarray) -> float:
    """The slope of log z on the roughness, shrunk if the patches disagree about it.

    Leave-one-out learns how rough a place is between neighbours. Across a gap, rough
    and smooth places differ less than that.
    """
    centred = roughness - roughness.mean()
    if not (size := centred @ centred) > 0 or not z.any():
        return 0.0
    logs = np.log(z + 0.3 * z.mean())
    logs = (logs - logs.mean()) / np.mean(z / (z + 0.3 * z.mean()))
    slope = centred @ logs / size
    by_patch = np.bincount(patches, centred * (logs - slope * centred)) / size
    return float(slope * _LIKELY_TILT**2 / (_LIKELY_TILT**2 + by_patch @ by_patch))


def _around(trials: hiding.Trials, log_distance: float, needed: float) -> hiding.Trials:
    """The trials at about this distance, in a window that is wide enough."""
    apart = np.abs(np.log(trials.distance) - log_distance)
    for width in 0.4 * 1.3 ** np.arange(12):
        near = trials.take(apart <= width)
        if len(near.z) >= needed and len(np.unique(near.patch)) >= _PATCHES:
            return near
    return trials
