"""`model.predict` for any number of places, a large chunk at a time."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from loosjax.backend import Float, Int
from loosjax.models import Model
from loosjax.results.view import View

CHUNK_VALUES = 30_000_000
"""The numbers that one chunk may hold: many, since each chunk factorises anew."""
_PER_TARGET = 40
"""What a target costs whatever the data: its cell, weights and pairs of nodes."""


class Kriging(NamedTuple):
    """A fitted model with its data, and the options of `model.predict`.

    Each method returns means, sds and any joint draws, stacked along a first axis.
    Replicate −1 stands for one with no data.
    """

    view: View
    noise: bool | np.ndarray = True
    """Whether to add the fitted noise, or an sd for all points or for each."""
    beta_uncertainty: bool | np.ndarray = False
    draws: int = 0
    seed: int = 0
    knots: np.ndarray | None = None
    """For a sampled field: the normal scores of quantiles. They come after the draws,
    and the mean's Monte Carlo error after them."""

    @property
    def depth(self) -> int:
        """The length of the first axis."""
        return 2 + self.draws + (0 if self.knots is None else len(self.knots) + 1)

    def at_sites(
        self, replicates: Int[np.ndarray, " replicates"]
    ) -> Float[np.ndarray, "depth replicates sites"]:
        """Predict at the model's own sites."""
        X = self.view.covariates
        return self.at_once(replicates, None, X[replicates] if X.ndim == 3 else X)

    def at(
        self,
        replicates: Int[np.ndarray, " replicates"],
        points: Float[np.ndarray, "points axes"],
        X: Float[np.ndarray, "... points coefficients"],
    ) -> Float[np.ndarray, "depth replicates points"]:
        """Predict at every point, in each of the replicates."""
        result = np.empty((self.depth, len(replicates), len(points)))
        for part, found in _chunks(self, replicates, points, X):
            result[:, :, part] = found
        return result

    def paired(
        self,
        replicate: Int[np.ndarray, " points"],
        points: Float[np.ndarray, "points axes"],
        X: Float[np.ndarray, "points coefficients"],
    ) -> Float[np.ndarray, "depth points"]:
        """Predict at each point in a replicate of its own."""
        replicates, which = np.unique(replicate, return_inverse=True)
        # Stations recur in every replicate, and need to be located only once.
        keys = np.column_stack([points, X, np.broadcast_to(self.noise, len(X))])
        _, first, place = np.unique(
            keys, axis=0, return_index=True, return_inverse=True
        )
        result = np.empty((self.depth, len(points)))
        for part, found in _chunks(
            self.take(first), replicates, points[first], X[first]
        ):
            rows = (part.start <= place) & (place < part.stop)
            result[:, rows] = found[:, which[rows], place[rows] - part.start]
        return result

    def take(self, rows: Int[np.ndarray, " rows"]) -> "Kriging":
        """The same options for some of the points."""
        if np.ndim(self.noise):
            return self._replace(noise=np.asarray(self.noise)[rows])
        return self

    def at_once(
        self, replicates: np.ndarray, points: np.ndarray | None, X: np.ndarray
    ) -> Float[np.ndarray, "depth replicates points"]:
        """Predict in one call of the model, at the points or else at the sites."""
        if self.view.times is not None:
            return self._linked(replicates, points, X)
        wanted = len(replicates)
        if self.beta_uncertainty is True:  # least squares draws on every replicate
            others = np.setdiff1d(np.arange(self.view.count), replicates)
            replicates = np.append(replicates, others)
            X = np.pad(X, ((0, len(others)), (0, 0), (0, 0))) if X.ndim == 3 else X
        found = self._by_model(
            self.view.model.with_replicates(replicates),
            np.where(replicates[:, None] < 0, np.nan, self.view.y[replicates]),
            None if points is None else self.view.place(points),
            X,
            self.noise,
        )
        return found[:, :wanted]

    def _by_model(
        self,
        model: Model,
        y: np.ndarray,
        locations: np.ndarray | None,
        X: np.ndarray | None,
        noise: bool | np.ndarray,
    ) -> Float[np.ndarray, "depth replicates points"]:
        generator = np.random.default_rng(self.seed)
        last = []
        if self.knots is None:
            options = {"noise": noise, "beta_uncertainty": self.beta_uncertainty}
            found = [np.array(model.predict(y, locations, X, **options))]
        else:
            new = locations, X, noise
            filled = model.sampled_predictions(generator, y, new, self.beta_uncertainty)
            found = [np.array(filled[:2])]
            last = [filled.quantiles(self.knots), filled.error[None]]
        step = max(CHUNK_VALUES // (y.size + found[0][0].size), 1)
        for done in range(0, self.draws, step):
            count = min(step, self.draws - done)
            found.append(
                model.simulated_conditional(
                    generator,
                    y,
                    (locations, X, noise),
                    count,
                    self.beta_uncertainty is True,
                )
            )
        return np.concatenate([*found, *last])

    def _linked(
        self, replicates: np.ndarray, points: np.ndarray | None, X: np.ndarray
    ) -> Float[np.ndarray, "depth replicates points"]:
        """A field that links the replicates predicts each from all of the data."""
        view = self.view
        count = view.count if points is None else len(replicates)
        y = np.asarray(view.problem.y)
        noise = np.tile(self.noise, count) if np.ndim(self.noise) else self.noise
        if points is None:
            found = self._by_model(view.model, y, None, None, noise)
            return found.reshape(len(found), count, -1)[:, replicates]
        size = len(points)
        where = view.locations(np.repeat(replicates, size), np.tile(points, (count, 1)))
        X = np.broadcast_to(X, (count, size, X.shape[-1])).reshape(count * size, -1)
        found = self._by_model(view.model, y, where, X, noise)
        return found.reshape(len(found), count, -1)


def _chunks(
    kriging: Kriging, replicates: np.ndarray, points: np.ndarray, X: np.ndarray
) -> Iterator[tuple[slice, np.ndarray]]:
    """Runs of the points, each with its predictions. Joint draws need one run."""
    total = len(points)
    per_point = len(replicates) * (X.shape[-1] + 3) + _PER_TARGET
    count = 1 if kriging.draws else math.ceil(total * per_point / CHUNK_VALUES)
    size = math.ceil(total / max(count, 1))
    for start in range(0, total, max(size, 1)):
        # The last chunk is padded to the same shape, which saves compiling again.
        rows = np.arange(start, start + size).clip(max=total - 1)
        found = kriging.take(rows).at_once(replicates, points[rows], X[..., rows, :])
        yield slice(start, start + size), found[:, :, : total - start]
