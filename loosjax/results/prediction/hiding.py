"""Trial predictions of observed values, hidden as the unobserved ones are."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from loosjax.backend import Bool, Float, Int, can_use_numpy, using_numpy
from loosjax.domains import nearest
from loosjax.inference import Maps
from loosjax.models import Model
from loosjax.results.prediction.filling import Filler
from loosjax.solvers import by_pattern

_SHARE = 0.15
_MOST = 30_000
"""One round hides about `_SHARE` of the observed sites, and at most this many."""
_SITES = 120_000
"""All rounds together factorise about this many sites, but there are at least three."""
_VALUES = 2_000_000
"""All rounds together predict at most about this many values."""


class Trials(NamedTuple):
    """One entry for each hidden value."""

    z: Float[np.ndarray, " hidden"]
    """The size of its error, in the model's sds."""
    distance: Float[np.ndarray, " hidden"]
    """From the nearest value that was not hidden."""
    site: Int[np.ndarray, " hidden"]
    patch: Int[np.ndarray, " hidden"]
    """Values under one copy of a gap, or one buffer, have errors that are alike."""

    def take(self, which: Bool[np.ndarray, " hidden"]) -> "Trials":
        """Some of them."""
        return Trials(*(part[which] for part in self))


class _Round(NamedTuple):
    """Sites that are hidden together, in some replicates that have the same gaps."""

    replicates: Int[np.ndarray, " replicates"]
    patch: Int[np.ndarray, " sites"]
    """Zero where nothing is hidden."""
    distance: Float[np.ndarray, " sites"]


def distances(
    sites: Float[np.ndarray, "sites axes"], points: Float[np.ndarray, "points axes"]
) -> Float[np.ndarray, " points"]:
    """From each point to the nearest of the sites."""
    if not len(sites):
        return np.full(len(points), np.inf)
    return np.asarray(nearest(sites, points, [1])[0])[:, 0]


def neighbour_distance(
    sites: Float[np.ndarray, "sites axes"], observed: Bool[np.ndarray, "_ sites"]
) -> float:
    """The distance within which nine in ten sites have another of their replicate."""
    apart: list[float] = []
    for seen in observed[:: 1 + len(observed) // 8]:
        points = np.unique(sites[seen], axis=0)
        if len(points) > 1:
            sample = points[:: 1 + len(points) // 2000]
            apart += nearest(points, sample, [2])[0].ravel().tolist()
    return float(np.quantile(apart, 0.9)) if apart else np.inf


def hide_and_predict(
    model: Model,
    y: np.ndarray,
    maps: Maps,
    without: Callable[[np.ndarray], Model] | None = None,
) -> Trials:
    """Hide values under moved copies of a lattice's gaps, or else under discs.

    `without(hidden)` is the model as it would be without those sites, if that matters.
    """
    assert maps.points is not None
    rng = np.random.default_rng(0)
    observed = ~np.isnan(y)
    groups = [group for group in by_pattern(observed) if observed[group[0]].any()]
    gapped = [group[0] for group in groups if not observed[group[0]].all()]
    rounds = int(np.clip(_SITES / _work(model, maps, observed), 3, 20))
    most = int(np.clip(_VALUES // (rounds * maps.size), 1, 12))
    sizes = np.array([len(group) for group in groups])

    found: list[_Round] = []
    for number, k in enumerate(rng.choice(len(groups), rounds, p=sizes / sizes.sum())):
        seen = observed[groups[k][0]]
        if maps.grid is not None and gapped:
            patch = _moved_gaps(maps.grid, ~observed[rng.choice(gapped)], seen, rng)
        else:
            patch = _buffers(maps, seen, rng)
        hidden = seen & (patch > 0)
        distance = np.zeros(maps.size)
        distance[hidden] = distances(maps.points[seen & ~hidden], maps.points[hidden])
        patch = hidden * (patch + number * (maps.size + 1))
        found.append(_Round(rng.permutation(groups[k])[:most], patch, distance))

    if without is None:
        z = np.abs(_errors(model, y, found, rng))
    else:
        each = [_errors(without(one.patch > 0), y, [one], rng) for one in found]
        z = np.abs(np.vstack(each))
    which = np.repeat(np.arange(rounds), [len(one.replicates) for one in found])
    patch = np.array([one.patch for one in found])[which]
    distance = np.array([one.distance for one in found])[which]
    used = np.isfinite(z + distance) & (distance > 0)
    return Trials(z[used], distance[used], np.nonzero(used)[1], patch[used])


def _work(model: Model, maps: Maps, observed: np.ndarray) -> float:
    """About how many sites' worth of factorising one round takes."""
    if not model.term.at_nodes:
        return 7.0 * maps.size
    return maps.size * (1 - observed.mean()) + min(_SHARE * maps.size, _MOST)


def _errors(
    model: Model, y: np.ndarray, rounds: list[_Round], rng: np.random.Generator
) -> Float[np.ndarray, "rows sites"]:
    """The hidden values' errors in the model's sds, for each round's replicates."""
    if model.term.at_nodes:
        filler = Filler(model)
        found = []
        step = min(one.distance[one.distance > 0].min(initial=np.inf) for one in rounds)
        for replicates, _, distance in rounds:
            values = y[replicates] - model.with_replicates(replicates).mean()
            found.append(filler.errors(values, np.minimum(distance / step, 1e6), rng))
        return np.vstack(found)
    if not model.term.has_nodes and can_use_numpy(model):
        return np.vstack([_at_hidden(model, y, one) for one in rounds])
    rows = np.concatenate([one.replicates for one in rounds])
    hidden = np.array([one.patch > 0 for one in rounds for _ in one.replicates])
    kept = np.where(hidden, np.nan, y[rows])
    mean, sd = map(np.asarray, model.with_replicates(rows).predict(kept))
    return (y[rows] - mean) / np.where(hidden & (sd > 0), sd, np.nan)


def _at_hidden(model: Model, y: np.ndarray, one: _Round) -> np.ndarray:
    """`_errors` for a round, where each prediction has a cost of its own."""
    model = model.with_replicates(one.replicates)
    values = y[one.replicates]
    hidden = one.patch > 0
    found = np.full(values.shape, np.nan)
    if hidden.any():
        places = np.asarray(model.term.site_locations())[hidden]
        with using_numpy():
            noise = np.sqrt(model.family.variance(model.size))[hidden]
        kept = np.where(hidden, np.nan, values)
        X = model.inputs()[..., hidden, :]
        mean, sd = map(np.asarray, model.predict(kept, places, X, noise=noise))
        found[:, hidden] = (values[:, hidden] - mean) / np.where(sd > 0, sd, np.nan)
    return found


def _moved_gaps(
    grid: Int[np.ndarray, "..."],
    gaps: np.ndarray,
    seen: np.ndarray,
    rng: np.random.Generator,
) -> Int[np.ndarray, " sites"]:
    """Copies of the gaps, numbered from 1, each mirrored at random and put anywhere.

    A gap at an edge stays at an edge, where predictions have data on one side only.
    """
    import scipy.ndimage  # slow to import

    labels = np.zeros(grid.shape, dtype=np.int32)
    scipy.ndimage.label(gaps[grid], output=labels)
    boxes = scipy.ndimage.find_objects(labels)
    odds = np.bincount(labels.ravel())[1:] ** 0.5
    patch = np.zeros(grid.shape, dtype=int)
    free = seen[grid]
    left = min(_SHARE * seen.sum(), _MOST)
    for number, k in enumerate(rng.choice(len(odds), 5000, p=odds / odds.sum()), 1):
        sides = zip(boxes[k], grid.shape, strict=True)
        where = np.ix_(*(_moved(span, size, rng) for span, size in sides))
        fresh = (labels[boxes[k]] == k + 1) & free[where]
        patch[where] += number * fresh
        free[where] &= ~fresh
        if (left := left - fresh.sum()) <= 0:
            break
    by_site = np.empty(len(seen), dtype=int)
    by_site[grid] = patch
    return by_site


def _moved(
    span: slice, size: int, rng: np.random.Generator
) -> Int[np.ndarray, " span"]:
    """New positions for a gap's span, along an axis of this size."""
    start = span.start
    width = span.stop - span.start
    if width > 0.8 * size:  # it has no room to move, unless it wraps round
        start = rng.integers(size)
    elif span.start > 0 and span.stop < size:
        start = rng.integers(1, size - width)
    place = (start + np.arange(width)) % size
    return size - 1 - place if rng.random() < 0.5 else place


def _buffers(
    maps: Maps, seen: np.ndarray, rng: np.random.Generator
) -> Int[np.ndarray, " sites"]:
    """Discs, numbered from 1, that hold from three sites to an eighth of them all."""
    assert maps.points is not None
    sites = maps.order[seen[maps.order]]
    points = maps.points[sites]
    patch = np.zeros(maps.size, dtype=int)
    wanted = min(_SHARE * len(sites), _MOST)
    for number in range(1, 200):
        apart = np.linalg.norm(points - points[rng.integers(len(sites))], axis=1)
        count = int(min(3 * (wanted / 3.6) ** rng.random(), len(sites) - 1))
        inside = sites[apart <= np.partition(apart, count - 1)[count - 1]]
        patch[inside[patch[inside] == 0]] = number
        if np.count_nonzero(patch) >= wanted:
            break
    return patch
