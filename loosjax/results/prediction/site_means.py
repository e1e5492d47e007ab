"""What a fit of anomalies adds to its predictions: the mean at each place.

A site has its own. Elsewhere the means are kriged by their own field, whose errors are
independent of the anomalies'.
"""

from typing import NamedTuple

import numpy as np

from loosjax.backend import Float, Int
from loosjax.domains import nearest
from loosjax.results.prediction.calibration import Calibration, Wanted
from loosjax.results.prediction.chunks import Kriging
from loosjax.results.view import View


class Normal(NamedTuple):
    """Predictions, with the targets along their last axis."""

    mean: np.ndarray
    sd: np.ndarray
    reach: float | np.ndarray
    """How many sds each interval reaches to either side."""
    draws: np.ndarray


class Where(NamedTuple):
    """The targets, as in `Targets`, and the replicate of each prediction."""

    points: Float[np.ndarray, "targets axes"] | None
    """None stands for the fit's own sites."""
    covariates: Float[np.ndarray, "*replicates targets covariates"]
    replicates: np.ndarray


def with_means(
    calibration: Calibration,
    found: Normal,
    where: Where,
    kriging: Kriging,
    sizing: tuple[float, bool | None],
) -> Normal:
    """The predictions in the response's own terms. `sizing` is (level, calibrate)."""
    view = calibration.view
    if (means := view.problem.means) is None:
        return found
    site = (
        np.arange(view.size) if where.points is None else sites_at(view, where.points)
    )
    replicates = np.broadcast_to(where.replicates, found.mean.shape)
    is_own = (site >= 0) & means.is_known[site]
    is_seen = (replicates >= 0) & ~np.isnan(view.y[replicates, site])
    mean = means.values[replicates, site]  # the last row is for replicate −1
    sd = np.where(is_seen, 0.0, np.sqrt(means.variance[site]))
    reach = np.array(np.broadcast_to(found.reach, sd.shape))
    errors = (
        np.random.default_rng([kriging.seed, 1]).normal(size=found.draws.shape)
        * sd[None]
    )
    is_wanted = np.isfinite(np.atleast_2d(found.mean)).any(axis=0)
    if len(away := np.flatnonzero(~is_own & is_wanted)):
        kriged = _kriged(
            calibration, where, replicates[..., away], away, kriging, sizing
        )
        mean[..., away], sd[..., away], reach[..., away], errors[..., away] = kriged
    total = np.hypot(found.sd, sd)
    width = np.hypot(found.reach * found.sd, reach * sd)
    reach = np.divide(width, total, out=reach, where=total > 0)
    return Normal(found.mean + mean, total, reach, found.draws + mean[None] + errors)


def sites_at(view: View, points: np.ndarray) -> Int[np.ndarray, " points"]:
    """The site that lies at each point, or −1 if none does."""
    found = np.full(len(points), -1)
    known = np.isfinite(points).all(axis=1)
    if view.places.ids and view.model.term.points() is None:  # points number the areas
        found[known] = points[known, 0]
        return found
    sites = view.places.points
    apart, site = nearest(sites, points[known], [1])
    # Coordinates that passed through single precision are a little off.
    slack = min(2e-7 * np.abs(sites).max(), 1e-4 * np.ptp(sites, axis=0).max())
    found[known] = np.where(apart <= slack, site, -1)[:, 0]
    return found


def has_own_means(view: View, points: np.ndarray) -> bool:
    """Whether no mean has to be kriged to these points."""
    if (means := view.problem.means) is None:
        return True
    site = sites_at(view, points)
    return bool(((site >= 0) & means.is_known[site]).all())


def _kriged(
    calibration: Calibration,
    where: Where,
    replicates: np.ndarray,
    away: np.ndarray,
    kriging: Kriging,
    sizing: tuple[float, bool | None],
) -> Normal:
    """The means at the targets that are `away` from the sites, with draws of errors."""
    own = calibration.of_means
    noise = kriging.noise is not False
    kriging = Kriging(own.view, noise, False, kriging.draws, kriging.seed + 1)
    rows, row = np.unique(replicates % own.view.count, return_inverse=True)
    points = calibration.view.places.points if where.points is None else where.points
    if not points.size:
        points = np.arange(calibration.view.size)[:, None]
    X = where.covariates[..., away, :]
    X = np.nan_to_num(X if X.ndim == 2 else np.fmax.reduce(X))
    # Stations recur in every replicate, and need to be predicted only once.
    keys = np.column_stack([points[away], X])
    _, first, place = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    found = kriging.at(rows, points[away][first], X[first])
    wanted = Wanted(found[1, 0], rows[0], points[away][first])
    sd, reach, _ = own.intervals(wanted, sizing[0], sizing[1] and None, noise)
    factor = np.divide(sd, wanted.sd, out=np.ones(len(sd)), where=wanted.sd > 0)
    found = found[:, row.reshape(replicates.shape), place]
    errors = (found[2:] - found[:1]) * factor[place]
    return Normal(found[0], sd[place], np.broadcast_to(reach, sd.shape)[place], errors)
