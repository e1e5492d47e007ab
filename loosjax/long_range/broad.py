"""The coefficients of covariates that vary slowly, from robust means over blocks.

A score sees such a covariate only at the edge of the map, where the model is least
true. Block means see it everywhere. Covariates with local detail stay with the score,
and are taken off first.

A slow covariate that is the same in every map is fitted to the maps' average, as one
field, so a pattern that the maps share counts once. One that changes from map to map,
such as the year, is fitted to their departures from that average.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from loosjax import robust
from loosjax.inference.mean import start_mean
from loosjax.inference.placement import Placement
from loosjax.long_range.blocks import BlockMeans, block_means
from loosjax.long_range.maps import Maps
from loosjax.long_range.reml import Regression, SpatialRegression
from loosjax.long_range.roughness import Roughness
from loosjax.models.base import Model

_FEWEST = 15
"""How many more sites than coefficients the blocks need."""
_ADVANTAGE = 2.8
"""The score keeps a slope if local detail seems to fix it this many times better."""
_WILD = 5.0


class Broad(NamedTuple):
    """The slow covariates' coefficients, given the others."""

    slow: Bool[np.ndarray, " coefficients"]
    beta: Float[np.ndarray, " coefficients"]
    """All of them: the others are as they were."""
    covariance: Float[np.ndarray, "coefficients coefficients"]
    """Zero outside the slow ones."""
    ties: Float[np.ndarray, "coefficients coefficients"]
    """The derivative of each slow coefficient in each of the others."""


class Fitted(NamedTuple):
    """A score's fit, as `fit_broad` needs it."""

    model: Model
    y: Any
    """All of the data: an array or a `Stream`."""
    pilot: Model
    pilot_y: Float[np.ndarray, "replicates sites"]
    """With `pilot`, the replicates that are in memory in every process."""
    free: Bool[np.ndarray, " coefficients"]
    """Those that the user neither fixed nor bounded."""
    placement: Placement


def is_possible(fitted: Fitted, maps: Maps) -> bool:
    """Whether there are coefficients to fit, and sites enough for them."""
    if maps.points is None or not fitted.free.any() or not maps.diameter > 0:
        return False
    seen = (~np.isnan(maps.fold(fitted.pilot_y))).any(axis=0)
    return min(seen.sum(), 256) >= _FEWEST + fitted.free.sum()


def fit_broad(fitted: Fitted, maps: Maps) -> Broad:
    """Tell the slow covariates from the others, and fit them."""
    beta = np.array(fitted.model._coefficients())
    pilot_y = maps.fold(fitted.pilot_y)
    seen = (~np.isnan(pilot_y)).any(axis=0)
    # The score's slopes may be wild, so a robust regression says which values are.
    plain = start_mean(fitted.pilot, fitted.pilot_y, ~fitted.free, None).beta
    model = fitted.model._replace({"beta": plain})
    blocks = block_means(model, fitted.y, maps, seen, fitted.placement)
    average, departures = _split(blocks)
    used = blocks.observed.any(axis=0)

    design = np.asarray(model._design()).reshape(-1, maps.size, len(beta))
    static = (design == design[0]).all(axis=(0, 1))
    roughness = Roughness(maps, seen)
    some = design[:: 1 + len(design) // 4]
    smooth = [all(map(roughness.is_smooth, some[:, :, k])) for k in range(len(beta))]
    slow = fitted.free & np.array(smooth)
    if (fitted.free & ~static).sum() + 3 > blocks.observed.any(axis=1).sum():
        slow &= static  # too few maps to judge a change between them
    changing = _independent(departures[blocks.observed][:, 1:], slow & ~static)

    # `weights` take (1, −β) to the slow coefficients, with those entries of β zero.
    weights = np.zeros((len(beta), 1 + len(beta)))
    covariance = np.zeros((len(beta),) * 2)
    if changing.any():
        found = _between_maps(departures, changing, beta)
        weights[changing], covariance[np.ix_(changing, changing)] = found
        beta[changing] = weights[changing] @ _combination(beta, changing)

    candidates = _independent(average[used, 1:], fitted.free & static)
    steady = np.zeros(len(beta), dtype=bool)
    if candidates.any():
        response = average @ _combination(beta, candidates)
        X = average[:, 1:][:, candidates]
        regression, used, first = _without_wild(blocks, used, X, response)
        fullest = int(np.isnan(pilot_y).sum(axis=1).argmin())
        mean = maps.fold(fitted.pilot._replace({"beta": plain})._mean())
        residuals = pilot_y[fullest] - mean[fullest % len(mean)]
        count = (
            np.count_nonzero(~np.isnan(pilot_y)) * len(fitted.y) / len(fitted.pilot_y)
        )
        errors = np.sqrt(np.diagonal(first.covariance))
        for k, error in zip(np.flatnonzero(candidates), errors, strict=True):
            local = roughness.slope_error(design[0, :, k], residuals) / count**0.5
            steady[k] = slow[k] or error < _ADVANTAGE * local
        if steady.any():
            combination = _combination(beta, steady)
            X = average[used, 1:][:, steady]
            final = regression.fit(X, average[used] @ combination)
            weights[steady] = final.weights @ average[used]
            each = departures[:, used] @ combination @ final.weights.T
            covariance[np.ix_(steady, steady)] = _at_least(final.covariance, each)
            beta[steady] = weights[steady] @ combination

    slow = steady | changing
    # An error in a changing coefficient passes on to the steady ones.
    passed = np.eye(len(beta)) - weights[:, 1:] * np.outer(steady, changing)
    ties = passed @ -(weights[:, 1:] * ~slow)
    return Broad(slow, beta, passed @ covariance @ passed.T, ties)


def _combination(beta: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """From the columns (y, X) to y less the terms that are not being `fitted`."""
    return np.append(1.0, np.where(fitted, 0.0, -beta))


def _split(blocks: BlockMeans) -> tuple[np.ndarray, np.ndarray]:
    """The maps' average, and their departures from it, which are zero in the gaps.

    Each map has a level of its own, so that the gaps do not bias the average.
    """
    present = blocks.observed[..., None]
    per_block = np.maximum(present.sum(axis=0), 1)
    per_map = np.maximum(present.sum(axis=1, keepdims=True), 1)
    average = (blocks.values * present).sum(axis=0) / per_block
    for _ in range(0 if present.all() else 10):
        levels = ((blocks.values - average) * present).sum(axis=1, keepdims=True)
        average = ((blocks.values - levels / per_map) * present).sum(axis=0) / per_block
    return average, (blocks.values - average) * present


def _independent(X: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The wanted columns, less any that those before it all but reproduce."""
    kept = np.zeros(len(wanted), dtype=bool)
    for k in np.flatnonzero(wanted):
        before = np.linalg.qr(X[:, kept]).Q
        left = X[:, k] - before @ (before.T @ X[:, k])
        kept[k] = np.linalg.norm(left) > 1e-10 * np.linalg.norm(X[:, k])
    return kept


def _between_maps(
    departures: Float[np.ndarray, "maps blocks columns"],
    changing: np.ndarray,
    beta: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Least squares' weights on the columns, and a covariance from the maps' spread."""
    X = departures[..., 1:][..., changing]
    response = departures @ _combination(beta, changing)
    flat, present = X.reshape(-1, X.shape[2]), departures.any(axis=2)
    solver = np.linalg.pinv(flat)
    residuals = response - X @ (solver @ response.ravel())
    kept = robust.weights(np.where(present, residuals, np.nan)).ravel() ** 0.5
    solver = np.linalg.pinv(flat * kept[:, None]) * kept
    residuals = response - X @ (solver @ response.ravel())
    each = (solver.reshape(-1, *response.shape) * residuals).sum(axis=2)
    count = present.any(axis=1).sum()
    covariance = each @ each.T * count / max(count - X.shape[2] - 3, 1)
    return solver @ departures.reshape(len(flat), -1), covariance


def _without_wild(
    blocks: BlockMeans, used: np.ndarray, X: np.ndarray, y: np.ndarray
) -> tuple[SpatialRegression, np.ndarray, Regression]:
    """The regression, the blocks that it kept, and its fit.

    A block of a few sites cannot outvote a wild value, so its neighbours judge it.
    """
    rounds = 3 if blocks.members < 5 else 0
    while True:
        regression = SpatialRegression(blocks.centres[used])
        found = regression.fit(X[used], y[used])
        size = np.abs(found.outlying)
        rest = used.copy()
        rest[used] = size < max(_WILD, size.max() / 2)
        spare = _independent(X[rest], np.ones(X.shape[1], dtype=bool)).all()
        if not rounds or not spare or (rest == used).all():
            return regression, used, found
        rounds, used = rounds - 1, rest


def _at_least(covariance: np.ndarray, each: np.ndarray) -> np.ndarray:
    """The covariance, raised where the maps' own estimates spread more than it says."""
    if len(each) < 2:
        return covariance
    sd = np.sqrt(np.diagonal(covariance))
    root = sd[:, None] * np.linalg.cholesky(covariance / np.outer(sd, sd))
    scaled = np.linalg.solve(root, each.T)
    values, vectors = np.linalg.eigh(scaled @ scaled.T / len(each) / (len(each) - 1))
    return (root @ vectors * values.clip(min=1)) @ (root @ vectors).T
