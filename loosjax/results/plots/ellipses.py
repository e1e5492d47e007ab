"""Maps of a learned field: its local sd, and the ellipses of its correlation."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from loosjax.domains import nearest
from loosjax.results.plots.canvas import Canvas
from loosjax.results.plots.colours import INK, Scale
from loosjax.results.plots.marks import Marks
from loosjax.results.plots.surfaces import is_on_sphere
from loosjax.results.report import learned
from loosjax.results.view import View

_ACROSS = 13
"""How many ellipses fit along a map's longer side."""
_NEARBY = 12


def has_surfaces(view: View) -> bool:
    """Whether the field changes from place to place on one map."""
    surfaces = getattr(view.model.term.field, "surfaces", None)
    return bool(surfaces) and len(view.places.space.names) == 2


def draw(axes: list[Axes], canvas: Canvas, sites: Marks, view: View) -> None:
    """Fill two panels."""
    seen = ~np.isnan(view.y).all(axis=0)
    local = {
        k: np.where(seen, v, np.nan) for k, v in learned.at_sites(view.problem).items()
    }
    relative = local.get("sd", local["spread"])
    relative = relative / np.exp(np.nanmean(np.log(relative)))
    canvas.show(
        axes[0], sites, relative, Scale.of_spread(relative), "times the typical"
    )
    axes[0].set_title("Local sd")
    ratio = local.get("ratio", np.where(seen, 1.0, np.nan))
    scale = Scale("YlGnBu", 1.0, max(1.5 * float(np.nanquantile(ratio, 0.98)), 2.0))
    canvas.show(axes[1], sites, ratio, scale, "longest range over shortest")
    rings = _rings(canvas, sites.centres, view, local)
    axes[1].add_collection(
        PolyCollection(list(rings), facecolors="none", edgecolors=INK, linewidths=0.6),
        autolim=False,
    )
    axes[1].set_title("Shape of the correlation")


def _rings(
    canvas: Canvas, drawn: np.ndarray, view: View, local: dict[str, np.ndarray]
) -> np.ndarray:
    """Ellipses on an even grid, each for the mean of the sites in its cell."""
    seen = np.flatnonzero(np.isfinite(local["spread"]))
    true = np.array([1, canvas.aspect])
    points = drawn[seen] * true
    step = np.ptp(points, axis=0).max() / _ACROSS
    spans = np.ptp(points, axis=0).clip(step / 100)
    steps = 1.001 * spans / np.round(spans / step).clip(1)
    cells = np.floor((points - points.min(axis=0)) / steps)
    corners, cell = np.unique(cells, axis=0, return_inverse=True)
    centres = points.min(axis=0) + (corners + 0.5) * steps
    near = seen[nearest(points, centres, range(1, min(_NEARBY, len(seen)) + 1))[1]]

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(cell, values[seen]) / np.bincount(cell)

    ones = np.ones(view.size)
    turn = np.radians(2 * local.get("angle", 0 * ones))
    a, b = (mean(np.log(local.get("ratio", ones)) * f(turn)) for f in (np.cos, np.sin))
    stretch, angle = np.exp(np.hypot(a, b) / 2), np.arctan2(b, a) / 2
    long = np.column_stack([np.cos(angle), np.sin(angle)]) * stretch[:, None]
    short = np.column_stack([-np.sin(angle), np.cos(angle)]) / stretch[:, None]
    around = np.linspace(0, 2 * np.pi, 40)[:, None]
    rings = np.cos(around) * long[:, None] + np.sin(around) * short[:, None]
    rings = rings @ _to_map(view, drawn * true, near)
    rings *= np.exp(mean(np.log(local.get("range", ones))))[:, None, None]
    longest = np.linalg.norm(rings, axis=2).max(axis=1)
    rings *= 0.48 * step / np.maximum(longest, np.quantile(longest, 0.8))[:, None, None]
    return (centres[:, None] + rings) / true


def _to_map(view: View, drawn: np.ndarray, near: np.ndarray) -> np.ndarray:
    """For each group of sites, the matrix from the field's own axes to the map's."""
    own = view.place(view.places.points)[near]
    steps = own - own[:, :1]
    if is_on_sphere(view):  # its axes point north and east, and have one unit
        east = (steps[..., 1] + 180) % 360 - 180
        steps[..., 1] = east * np.cos(np.radians(own[:, :1, 0]))
    return np.linalg.pinv(steps) @ (drawn[near] - drawn[near[:, :1]])
