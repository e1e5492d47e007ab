"""How much of a covariate is local detail, which is all that a score can use."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from loosjax import robust
from loosjax.domains.near import nearest
from loosjax.long_range.maps import Maps

_ANCHORS, _GROUP = 1500, 12
_COARSE = 3000
"""Among this many sites, a group spans about a sixteenth of a square map."""
_SMOOTH = 0.002
"""The share of a slow covariate's variance that planes over such groups may leave."""


class Roughness:
    """What is left of a map when a plane is fitted to each of many small groups."""

    def __init__(self, maps: Maps, seen: Bool[np.ndarray, " sites"]) -> None:
        self._sites = sites = maps.choose(seen, _COARSE)
        anchors = sites[:_ANCHORS]
        self._coarse = _detrender(maps, sites, anchors)
        self._fine = _detrender(maps, maps.order[seen[maps.order]], anchors)

    def is_smooth(self, values: Float[np.ndarray, " sites"]) -> bool:
        """Whether a map is all but flat over a sixteenth of its width."""
        centred = values - values[self._sites[0]]
        left = np.mean(self._coarse(centred) ** 2)
        return bool(left <= _SMOOTH * centred[self._sites].var())

    def slope_error(
        self,
        covariate: Float[np.ndarray, " sites"],
        residuals: Float[np.ndarray, " sites"],
    ) -> float:
        """Roughly the standard error of a slope from the detail at one site."""
        noise = self._fine(residuals).ravel()
        noise = robust.mean_square(noise[~np.isnan(noise)])
        signal = np.mean(self._fine(covariate) ** 2)
        return float(noise / signal) ** 0.5 if signal > 0 and noise > 0 else np.inf


def _detrender(
    maps: Maps, among: np.ndarray, anchors: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """From a map to its residuals from a plane, among each anchor's nearest sites."""
    assert maps.points is not None
    ranks = range(1, min(_GROUP, len(among)) + 1)
    groups = among[nearest(maps.points[among], maps.points[anchors], ranks)[1]]
    offsets = maps.points[groups] - maps.points[groups].mean(axis=1, keepdims=True)
    projection = offsets @ np.linalg.pinv(offsets, rcond=1e-6)

    def detrend(values: np.ndarray) -> np.ndarray:
        centred = values[groups] - values[groups].mean(axis=1, keepdims=True)
        return centred - (projection @ centred[..., None])[..., 0]

    return detrend
