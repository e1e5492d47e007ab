"""Which mean and sd show a fit best."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
from scipy.spatial import KDTree

from loosjax.backend import Float
from loosjax.data import shapes
from loosjax.data.meaning.space import middle
from loosjax.data.origin import nodes
from loosjax.domains import SphereDomain
from loosjax.results.plots.canvas import flat
from loosjax.results.plots.marks import Cells, box, of_points
from loosjax.results.plots.outlines import outline
from loosjax.results.prediction.chunks import Kriging
from loosjax.results.prediction.places import covariates_at, raster_axes
from loosjax.results.view import View

SMOOTHED = "Its sd, smoothed over the mesh"
_CELLS = 250
_APART = "Fitted field, less the covariates"
_ENOUGH = 8
"""So many replicates make a steady root mean square. Fewer need nearby sites too."""
_NEARBY = 13


class Surface(NamedTuple):
    """A mean and an sd, at the sites or between them."""

    mean: np.ndarray
    sd: np.ndarray
    points: np.ndarray | None = None
    """None for the sites."""
    like_data: bool = True
    """Whether the mean includes the covariates, and so can share the data's scale."""
    title: str = "Fitted field"
    sd_title: str = "Its sd"
    errors: np.ndarray | None = None
    """What is shown in place of an sd that is the same everywhere."""

    @property
    def spread(self) -> np.ndarray:
        """The values that `sd_title` names."""
        return self.sd if self.errors is None else self.errors

    def at(self, kept: slice | np.ndarray) -> "Surface":
        """The same at some of its places."""
        errors = None if self.errors is None else self.errors[kept]
        return self._replace(mean=self.mean[kept], sd=self.sd[kept], errors=errors)


def surface(
    view: View, replicate: int, loo: Float[np.ndarray, "2 replicates sites"]
) -> Surface:
    """One replicate's field, between the sites if it can be, and otherwise at them."""
    at_nodes = view.model.term.at_nodes
    if not at_nodes and _is_scattered(view):
        return _between_sites(view, replicate)
    missing = np.isnan(view.y)
    # What is missing in every one of several replicates is a mask, as land is at sea.
    masked = missing.all(axis=0) & (view.count > 1)
    if at_nodes and (missing[replicate] & ~masked).mean() < 0.01:
        return _left_out(view, replicate, loo)
    mean, sd = Kriging(view, noise=False).at_sites(np.array([replicate]))[:, 0]
    if view.origin:
        known = np.broadcast_to(view.origin.has_covariates, view.y.shape)[replicate]
        mean[~known] = sd[~known] = np.nan
    if _is_flat(sd):
        return _with_errors(Surface(mean, sd), view, loo[0])
    return Surface(
        mean, sd, sd_title="Its sd, 0 where observed" if at_nodes else "Its sd"
    )


def is_on_sphere(view: View) -> bool:
    """Whether the field's distances are on the sphere."""
    domains = view.model.term.field.spatial_domains()
    return any(isinstance(domain, SphereDomain) for domain in domains)


def _is_scattered(view: View) -> bool:
    """Whether the sites lie on a line or in a plane, and are not a grid's cells."""
    places = view.places
    if places.ids or (view.origin and view.origin.axes):
        return False
    if len(places.space.names) != 2:
        return len(places.space.names) == 1
    if places.region or places.corners is not None:
        return True
    return not isinstance(of_points(flat(places.space, places.points)), Cells)


def _is_flat(sd: np.ndarray) -> bool:
    """Whether a map of it would show little but its edges."""
    low, high = np.nanquantile(sd, [0.25, 0.85])
    return bool(high > 0 and high - low < 0.05 * high)


def smoothed(view: View, points: np.ndarray, sd: np.ndarray) -> np.ndarray | None:
    """A raster's sd without the pattern of the mesh. None if there is no mesh.

    The variance that is lost between nodes is zero at each of them. So the variance is
    averaged around each node, with its basis function as the weight, and interpolated.
    """
    known = np.isfinite(sd)
    domains = list(view.in_domains(points[known]))
    if not domains:
        return None
    domain, own = max(domains, key=lambda pair: pair[0].size)
    corners, weights, _ = map(np.asarray, domain.interpolation(own))
    if np.allclose(weights.max(axis=1), 1, atol=1e-3):  # the points are nodes
        return None
    totals = np.bincount(corners.ravel(), weights.ravel())
    variance = sd[known] ** 2
    for _ in range(2):  # one pass leaves the triangles' edges in sight
        sums = np.bincount(corners.ravel(), (weights * variance[:, None]).ravel())
        at_nodes = np.divide(sums, totals, out=np.zeros(len(sums)), where=totals > 0)
        variance = (weights * at_nodes[corners]).sum(axis=1)
    found = sd.copy()
    found[known] = np.sqrt(variance.clip(min=0))
    return found


def _left_out(view: View, replicate: int, loo: np.ndarray) -> Surface:
    """Without noise or gaps the field is the data, and is known exactly."""
    y = view.y[replicate]
    mean, sd = np.where(np.isnan(y), np.nan, loo[:, replicate])
    found = Surface(mean, sd, title="Leave-one-out mean")
    if len(view.places.space.names) < 2:
        return _with_errors(found, view, loo[0]) if _is_flat(sd) else found
    trend = np.asarray(view.model.mean()).reshape(-1, view.size)
    trend = np.broadcast_to(trend, view.y.shape)[replicate]
    if covariates_at(view, view.places.points[:1]) is None and np.ptp(trend):
        found = Surface(y - trend, sd, None, False, _APART)
    return _with_errors(found, view, loo[0])


def _with_errors(found: Surface, view: View, loo_mean: np.ndarray) -> Surface:
    """With the size of the actual errors, pooled over replicates or nearby sites."""
    squares = (view.y - loo_mean) ** 2
    counts = np.isfinite(squares).sum(axis=0)
    sums = np.nansum(squares, axis=0)
    seen = counts > 0
    title = f"{'Rms' if view.count > 1 else 'Size'} of the leave-one-out errors"
    if view.count < _ENOUGH and seen.sum() > _NEARBY and view.places.space.names:
        points = view.places.points[seen]
        near = KDTree(points).query(points, _NEARBY)[1]
        sums[seen] = sums[seen][near].sum(axis=1)
        counts[seen] = counts[seen][near].sum(axis=1)
        title = "Local rms of leave-one-out errors"
    errors = np.where(seen, np.sqrt(sums / counts.clip(min=1)), np.nan)
    return found._replace(errors=errors, sd_title=title)


def _between_sites(view: View, replicate: int) -> Surface:
    """The field on a raster, with the covariates if the coordinates give them."""
    places = view.places
    edge = outline(places)
    order = np.argsort(places.space.directions)
    bounds = box(places.points, 0.03)
    reach = _reach(places.points)
    if edge is None and len(places.space.names) == 2:
        bounds = box(places.points) + 1.1 * reach * np.array([[-1], [1]])
    elif edge is not None:
        bounds = box(np.asarray(edge.vertices))[:, order]
    if len(places.space.names) == 2 and (places.space.geographic or is_on_sphere(view)):
        centre = middle(places.space.flat(bounds)[:, 0])
        globe = np.array([[centre - 180, -90], [centre + 180, 90]])
        bounds = bounds.clip(*globe[:, order])
    axes = raster_axes(bounds, _CELLS)
    points = nodes(axes)
    known = covariates_at(view, points)
    X = np.zeros((len(points), len(view.problem.names))) if known is None else known
    used = view.is_inside(points) & np.isfinite(X).all(axis=1)
    if edge is not None and places.region:
        (region,) = shapes.from_bytes([places.region])
        # Cells that straddle the outline are kept, and are cut along it when drawn.
        region = region.buffer(np.ptp(bounds, axis=0).max() / _CELLS)
        used &= shapes.contains(region, places.space.flat(points), False)
    elif edge is None and points.shape[1] == 2:
        near = KDTree(places.points).query(points)[0] <= reach
        filled = scipy.ndimage.binary_fill_holes(near.reshape(len(axes[0]), -1))
        used &= np.ravel(np.asarray(filled))
    mean, sd = values = np.full((2, len(points)), np.nan)
    kriging = Kriging(view, noise=False)
    values[:, used] = kriging.at(np.array([replicate]), points[used], X[used])[:, 0]
    found = Surface(mean, sd, points)
    if (smooth := smoothed(view, points, sd)) is not None:
        found = found._replace(sd=smooth, sd_title=SMOOTHED)
    return found._replace(like_data=False, title=_APART) if known is None else found


def _reach(sites: np.ndarray) -> float:
    """How far a map with no outline goes from the sites: just over their spacing."""
    distinct = np.unique(sites, axis=0)
    to_third = np.asarray(KDTree(distinct).query(distinct, 4)[0])[:, -1]
    diagonal = np.linalg.norm(np.ptp(sites, axis=0))
    least = max(0.015, 0.6 / len(distinct) ** 0.5) * diagonal
    return float(
        np.clip(
            1.5 * np.quantile(to_third, 0.9, method="lower"), least, 0.15 * diagonal
        )
    )
