"""The data's variogram beside a model's, with the band that chance would fill."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
import scipy.special

from loosjax.backend import Bool, Float, Int, robust
from loosjax.fields import TypeG
from loosjax.fields.type_g import cell_of
from loosjax.inference.long_range.maps import Maps
from loosjax.inference.long_range.pairs import Pairs
from loosjax.models import Model

if TYPE_CHECKING:
    import pandas as pd

TOLERANCE = 1.5
"""A factor between the variograms that does not matter, however sure it is."""
_TAIL = 0.003
"""The chance that a true model's class lies beyond the band on one side."""
_LONG = 2.5
"""Distances count as long from this many times the shortest."""
_SOME = 64
"""How many of a class's pairs stand for it in the model's variogram."""
_DRAWS = 40
_WIDE = 9
_HEAVY = 3.0
"""Up to this many cells of tails, a Type G field's long differences are near normal."""


@dataclasses.dataclass(frozen=True, eq=False)
class Variogram:
    """Half the variance of a difference between two residuals, by their distance."""

    distance: Float[np.ndarray, " classes"]
    pairs: Int[np.ndarray, " classes"]
    empirical: Float[np.ndarray, " classes"]
    model: Float[np.ndarray, " classes"]
    chance: Float[np.ndarray, " classes"]
    """The variance of empirical/model, if the model is right."""

    @property
    def is_long(self) -> Bool[np.ndarray, " classes"]:
        """The classes that lie beyond what leave-one-out sees."""
        return self.distance >= _LONG * self.distance[0]

    def band(self, tolerance: float | np.ndarray = TOLERANCE) -> np.ndarray:
        """The lowest and the highest empirical values that agree with the model.

        `tolerance` is the factor to allow beyond chance, or one for each of those.
        """
        shape = 1 / self.chance  # of a gamma distribution with mean 1
        low = scipy.special.gammaincinv(shape, _TAIL) / shape
        high = scipy.special.gammaincinv(shape, 1 - _TAIL) / shape
        return self.model * np.stack([low, high]) * tolerance ** np.array([[-1], [1]])

    def misfits(self, tolerance: float | np.ndarray = TOLERANCE) -> np.ndarray:
        """How far each class is from the model: 1 is the edge of the band."""
        lower, upper = self.band(tolerance)
        edge = np.where(self.empirical < self.model, lower, upper)
        return np.log(self.empirical / self.model) / np.log(edge / self.model)

    @property
    def agrees(self) -> bool:
        """Whether the data lies within the band at every long distance."""
        return bool((self.misfits()[self.is_long] <= 1).all())

    def worst(self) -> tuple[float, float]:
        """Where model/empirical is furthest from 1 at long distances, and its value.

        Distances outside the band come first.
        """
        ratio = self.model / self.empirical
        among = self.is_long & (self.agrees | (self.misfits() > 1))
        k = np.where(among, np.abs(np.log(ratio)), -1).argmax()
        return float(self.distance[k]), float(ratio[k])

    @property
    def spread(self) -> float:
        """The data's sd about its mean, as the longest distances show it."""
        return float(self.empirical[-2:].mean() ** 0.5)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each class of distances."""
        import pandas as pd  # slow to import

        lower, upper = self.band()
        names = ("distance", "pairs", "empirical", "model")
        columns = {name: getattr(self, name) for name in names}
        return pd.DataFrame(columns | {"lower": lower, "upper": upper})


def has_formula(model: Model) -> bool:
    """Whether the model's variogram is known without drawing from it."""
    field = model.term.field
    if isinstance(field, TypeG) and field.value_of("tails") > _HEAVY * cell_of(field):
        return False  # rare noises hold its variance, and a robust variogram omits them
    return field.variogram(np.ones((1, 2))) is not None


class Sample:
    """The pairs of one data set, from which variograms are formed for any model."""

    def __init__(self, maps: Maps, classes: list[Pairs], y: np.ndarray) -> None:
        self.maps = maps
        self._y = y
        folded = maps.fold(y)
        self.classes = [p for p in classes if p.differences(folded).any()]
        self.distance = np.array([p.distance.mean() for p in self.classes])
        self.counts = np.array([len(p.distance) for p in self.classes], dtype=int)

    @property
    def reaches_far(self) -> bool:
        """Whether there are enough classes to speak of long distances."""
        return len(self.classes) > 2 and self.distance[-1] >= _LONG * self.distance[0]

    @property
    def has_wide_gaps(self) -> bool:
        """Whether a map that has data lacks a square of `_WIDE` nodes of a lattice."""
        missing = np.isnan(self.maps.fold(self._y))
        grid = self.maps.grid
        if grid is None or not missing.any():
            return False
        from scipy.ndimage import minimum_filter  # slow to import

        gaps = missing[~missing.all(axis=1)][:, grid]
        return bool(minimum_filter(gaps, (1, *[_WIDE] * grid.ndim)).any())

    @property
    def log_variance(self) -> Float[np.ndarray, " classes"]:
        """Roughly that of each class's logarithm, for fitting a curve to them."""
        # A class is out by a tenth at best, and more if few such distances fit the map.
        return (
            0.01 + 1.2 * (self.distance / self.maps.diameter) ** 2 + 2.2 / self.counts
        )

    def weighted(
        self,
        values: Float[np.ndarray, "parameters curves"],
        misfit: Float[np.ndarray, "variants curves"],
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance of the curves' values, weighted by their χ².

        An average moves smoothly with the data, where the best curve would jump.
        """
        # Curves that all fit badly say less than `log_variance` claims.
        excess = max(misfit.min() / max(len(self.distance) - 4, 1), 1.0)
        weights = np.exp((misfit.min() - misfit) / (2 * excess)).sum(axis=0)
        mean = np.average(values, axis=1, weights=weights)
        return mean, np.cov(values, aweights=weights, ddof=0)

    def differences(self, model: Model) -> list[np.ndarray]:
        """For each class, those of the data less the model's mean."""
        y = self.maps.fold(self._y)
        mean = self.maps.fold(model.mean())
        return [
            pairs.differences(y) - pairs.within(len(mean)).differences(mean)
            for pairs in self.classes
        ]

    def empirical(self, model: Model) -> Float[np.ndarray, " classes"]:
        """The robust variogram of the data less the model's mean."""
        found = [robust.mean_square(part) / 2 for part in self.differences(model)]
        return np.maximum(found, np.finfo(float).tiny ** 0.25)

    def expected(self, model: Model) -> Float[np.ndarray, " classes"]:
        """The model's variogram, by its formula."""
        first, second = self._some()
        noise = self._noise(model)
        own = self._between(model, first, second) + (noise[first] + noise[second]) / 2
        return np.exp(np.log(own).mean(axis=1))

    def chance(self, model: Model) -> Float[np.ndarray, " classes"]:
        """The variance of a mean of squared differences, relative to its square.

        For normal data that is twice their mean squared correlation.
        """
        first, second = self._some()
        i, j = np.array(np.triu_indices(first.shape[1], 1))[:, ::2]
        noise = self._noise(model)

        def gamma(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return self._between(model, a, b) + (a != b) * (noise[a] + noise[b]) / 2

        covariance = gamma(first[:, i], second[:, j]) + gamma(second[:, i], first[:, j])
        covariance -= gamma(first[:, i], first[:, j])
        covariance -= gamma(second[:, i], second[:, j])
        variance = 2 * gamma(first, second)
        squares = (covariance**2 / (variance[:, i] * variance[:, j])).mean(axis=1)
        return 2.2 * (squares / len(self._y) + 1 / self.counts)  # 2.2, as it is robust

    def by_formula(self, model: Model) -> Variogram:
        """Both variograms."""
        return Variogram(
            self.distance,
            self.counts,
            self.empirical(model),
            self.expected(model),
            self.chance(model),
        )

    def by_drawing(self, model: Model) -> Variogram:
        """The same, with the model's from data that is drawn from it."""
        found = []
        square = (lambda d: np.mean(d**2)) if model.is_gaussian else robust.mean_square
        for draw in model.without_mean().simulated([0], _DRAWS):
            values = self.maps.fold(draw)
            within = (pairs.within(len(values)) for pairs in self.classes)
            found.append([square(p.differences(values)) / 2 for p in within])
        mean = np.mean(found, axis=0)
        spread = np.var(found, axis=0, ddof=1) / mean**2
        chance = spread * (1 / len(self._y) + 1 / _DRAWS) + 2.2 / self.counts
        empirical = self.empirical(model)
        return Variogram(self.distance, self.counts, empirical, mean, chance)

    def _some(self) -> tuple[np.ndarray, np.ndarray]:
        """The first and the second sites of as many pairs from each class."""
        rows = np.arange(min(_SOME, self.counts.min()))
        first = np.stack([pairs.first[rows] for pairs in self.classes])
        second = np.stack([pairs.second[rows] for pairs in self.classes])
        return first, second

    def _between(self, model: Model, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        points = self.maps.coordinates
        found = model.term.field.variogram(
            points.take(a, axis=0) - points.take(b, axis=0)
        )
        assert found is not None
        return found

    def _noise(self, model: Model) -> Float[np.ndarray, " sites"]:
        sd = np.asarray(model.family.sd)
        return np.broadcast_to(sd**2, model.size)[: self.maps.size]
