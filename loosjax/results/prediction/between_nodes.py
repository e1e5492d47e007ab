"""What interpolating between a field's nodes takes from the means over areas."""

import numpy as np
import scipy.sparse as sp

from loosjax.backend import Float
from loosjax.results.prediction.chunks import Kriging
from loosjax.results.prediction.predict import Prediction
from loosjax.results.view import View


def unresolved_errors(
    view: View, points: Float[np.ndarray, "points axes"]
) -> sp.csr_array:
    """R, whose RRᵀ is the covariance of what the nodes leave out at these points.

    That error dies away within a cell. So points that are nearest to one node share it,
    and others are independent. A tiny area then has the sd of a prediction at a point.
    """
    locations = view.locations(np.zeros(len(points), int), points)
    sd = np.sqrt(view.model.term.unresolved_variance(locations, None))
    if not sd.any():
        return sp.csr_array((len(points), 1))
    domain, own = max(view.in_domains(points), key=lambda pair: pair[0].size)
    corners, weights = domain.locate(own)
    rows = np.arange(len(points))
    nearest = corners[rows, weights.argmax(axis=1)]
    return sp.csr_array((sd, (rows, nearest)), shape=(len(points), domain.size))


def smoothed_away(
    view: View, field: Prediction, replicates: tuple[int, ...], fixed: tuple[str, ...]
) -> Float[np.ndarray, "replicates targets"]:
    """The variance of the mixture of each target's corners, less the target's own.

    Between nodes, predictions spread less about the map's mean than the field does.
    That harms no mean of the field, but the mean of a convex function of it, such as
    exp, comes out too low. At the nodes nothing is lost.

    `field` holds predictions without noise. Only a scale that was estimated suits the
    nodes, where the sites lie, so nothing is added if that was `fixed`.
    """
    lost = np.zeros((len(replicates), len(field.targets.points)))
    used = np.isfinite(np.atleast_2d(field.mean)).any(axis=0)
    domains = list(view.in_domains(field.targets.points[used]))
    is_held = any(name.rpartition(".")[2] in ("sd", "tau") for name in fixed)
    if (
        is_held
        or not view.model.family.is_gaussian
        or not domains
        or view.origin is None
        or view.origin.axes
    ):
        return lost
    domain, points = max(domains, key=lambda pair: pair[0].size)
    corners, weights = domain.locate(points)
    nodes, corners = np.unique(corners, return_inverse=True)
    places = view.place(domain.nodes[nodes])  # whose flip is its own inverse
    X = np.zeros((len(nodes), len(view.problem.names)))
    at_nodes = Kriging(view, noise=False).at(np.array(replicates), places, X)
    own = field.by_replicate(np.nan_to_num(field.sd / field.factor))
    for k, (mean, sd) in enumerate(at_nodes.swapaxes(0, 1)):
        apart = mean[corners] - (weights * mean[corners]).sum(axis=1, keepdims=True)
        mixed = (weights * (apart**2 + sd[corners] ** 2)).sum(axis=1)
        lost[k, used] = mixed - own[k][used] ** 2
    return lost
