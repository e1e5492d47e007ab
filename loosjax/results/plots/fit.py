"""The panels of `Result.plot`."""

import dataclasses
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from loosjax.backend import Bool
from loosjax.building.choices import FilePath
from loosjax.building.problem import Problem
from loosjax.data.remarks import counted
from loosjax.domains import Mesh, SphereMesh
from loosjax.inference import Check, Verdict, suspects
from loosjax.results.labelling import has_link
from loosjax.results.plots import checks, curves, ellipses, labels, marks
from loosjax.results.plots.canvas import Canvas, around, facing, flat, layer
from loosjax.results.plots.colours import ALARM, BLANK, INK, RESIDUALS, Scale
from loosjax.results.plots.figures import check_figure, figure
from loosjax.results.plots.outlines import outline
from loosjax.results.plots.sheet import arrange, panels
from loosjax.results.plots.surfaces import Surface, is_on_sphere, surface
from loosjax.results.prediction.predict import find_replicate
from loosjax.results.view import View

_UNCHECKED = Check(Verdict.UNCHECKED)
_CHART = 2.1, 1.7
"""The width and height in inches of a panel beneath the maps."""
_RESIDUAL = "leave-one-out z-score"


class _Shown(NamedTuple):
    """What the first four panels show, of one replicate at one level."""

    points: np.ndarray
    y: np.ndarray
    z: np.ndarray
    suspected: np.ndarray
    field: Surface


def plot_fit(
    problem: Problem,
    path: FilePath | None,
    replicate: object,
    overwrite: bool,
    check: Check = _UNCHECKED,
) -> Figure:
    """The figure, written to `path` if there is one."""
    if path is not None:
        check_figure(path, overwrite)
    view = View(problem)
    places = view.places
    if (chosen := find_replicate(places.replicates, replicate)) is None:
        chosen = int(np.isnan(view.y).sum(axis=1).argmin())
    loo = view.loo()
    z = (view.y - loo[0]) / loo[1]
    if not view.model.is_gaussian:
        z = view.model.standardised(view.problem.y)[1].reshape(z.shape)
    field = surface(view, chosen, loo)
    kept, level = layer(places.space, places.points)
    shown = _Shown(
        flat(places.space, places.points)[kept],
        view.y[chosen, kept],
        z[chosen, kept],
        _suspected(view, chosen)[kept],
        field.at(kept),
    )
    residuals = "Residuals"
    if count := int(shown.suspected.sum()):
        residuals += f", {counted(count, 'suspect')} ringed"
    data = "Anomalies" if problem.means else "Data"
    data += f"{labels.of_replicate(places, chosen)}{level}"

    with figure(path, overwrite) as drawn:
        canvas = None
        if places.shapes or len(places.space.names) > 1:
            axes, canvas = _maps(drawn, view, shown)
        else:
            axes = _curves(drawn, view, shown)
        titles = data, field.title, field.sd_title, residuals
        for ax, title in zip(axes[:4], titles, strict=True):
            ax.set_title(title)
        charts = panels(drawn, 2 if check.variogram is None else 3, _CHART)
        checks.calibration(charts[0], z)
        wider = None
        if canvas is not None and (mesh := _flat_mesh(view)) is not None:
            wider = _mesh(charts[1], canvas, mesh, shown.points)
        else:
            checks.agreement(charts[1], view.y, loo[0], _of_data(view))
        if check.variogram is not None:
            checks.variogram(charts[2], check.variogram, check, _distance(view))
        arrange(drawn, axes, 2 if canvas is None else canvas.columns, charts)
        if wider is not None:
            wider.zoom(charts[1])  # its panel has a new width
    return drawn


def _of_data(view: View) -> str:
    """The values' label. With a link, the field is on another scale than they are."""
    return labels.response(view.places, own=has_link(view.model))


def _suspected(view: View, replicate: int) -> Bool[np.ndarray, " sites"]:
    """The likely outliers in one replicate, sought in it alone unless it is linked."""
    if view.times is None:
        one = slice(replicate, replicate + 1)
        sites = [s.site for s in suspects(view.model.with_replicates(one), view.y[one])]
    else:
        first = replicate * view.size
        sites = [s.site - first for s in suspects(view.model, view.problem.y)]
    return np.isin(np.arange(view.size), sites)


def _maps(drawn: Figure, view: View, shown: _Shown) -> tuple[list[Axes], Canvas]:
    places = view.places
    field = shown.field
    edge = outline(places)
    sites = between = _site_marks(view, facing(edge, places.space, shown.points))
    bounds = sites.bounds()
    if field.points is not None:
        between = marks.of_points(flat(places.space, field.points))
        covered = between.centres[np.isfinite(field.mean)]
        bounds = marks.box(np.vstack([bounds, covered]), 0.01)
    if edge is not None:
        bounds = around(edge, sites)
    canvas = Canvas(places.space, bounds, edge)

    axes = panels(drawn, 4, canvas.size)
    label = labels.response(places)
    scale = Scale.of(shown.y)
    own = Scale.of(field.mean)
    # One scale makes the two comparable, unless it would leave the field one colour.
    if (
        field.like_data
        and not has_link(view.model)
        and own.high - own.low > (scale.high - scale.low) / 2
    ):
        own = scale
    canvas.show(axes[0], sites, shown.y, scale, _of_data(view))
    canvas.show(axes[1], between, field.mean, own, label)
    canvas.show(axes[2], between, field.spread, Scale.of_spread(field.spread), label)
    canvas.show(axes[3], sites, shown.z, RESIDUALS, _RESIDUAL)
    if isinstance(sites, marks.Cells) and np.isnan(shown.z).any():
        axes[3].set_facecolor(BLANK)  # white is a residual of zero
    _ring(axes[3], sites.centres[shown.suspected], "black")
    if ellipses.has_surfaces(view):
        axes += panels(drawn, 2, canvas.size)
        ellipses.draw(axes[4:], canvas, sites, view)
    return axes, canvas


def _site_marks(view: View, points: np.ndarray) -> marks.Marks:
    if view.places.shapes:
        return marks.of_polygons(view.places.shapes)
    if view.origin and view.origin.dimensions:
        shape = [len(axis) for axis in view.origin.axes]
        return marks.of_grid(points, shape, view.places.space.geographic)
    return marks.of_points(points)


def _curves(drawn: Figure, view: View, shown: _Shown) -> list[Axes]:
    field = shown.field
    label = labels.response(view.places)
    sites = curves.Line.of(view.places, shown.points, field.mean, "the fitted mean")
    between = sites if field.points is None else sites._replace(x=field.points[:, 0])
    ends = field.mean - 1.96 * field.sd, field.mean + 1.96 * field.sd
    axes = panels(drawn, 4, curves.SIZE)
    sites.dots(axes[0], shown.y, _of_data(view))
    between.curve(axes[1], field.mean, label, ends)
    between.curve(axes[2], field.spread, label)
    sites.dots(axes[3], shown.z, _RESIDUAL)
    axes[2].set_ylim(0, 1.05 * np.nanmax(field.spread) or 1.0)
    axes[3].axhline(0, color=INK, linewidth=0.5)
    _ring(axes[3], np.column_stack([sites.x, shown.z])[shown.suspected], ALARM)
    return axes


def _ring(ax: Axes, points: np.ndarray, colour: str) -> None:
    """Rings may overhang the frame, and have a halo that shows on dark colours."""
    seen = [ax.viewLim.contains(x, y) for x, y in points]
    if any(seen):
        ax.scatter(
            *points[seen].T,
            s=60,
            linewidths=0.9,
            facecolors="none",
            edgecolors=colour,
            path_effects=[withStroke(linewidth=1.9, foreground="white")],
            clip_on=False,
            zorder=4,
        )


def _flat_mesh(view: View) -> Mesh | SphereMesh | None:
    domain = None if view.flipped else view.model.term.field.host_domain()
    if not isinstance(domain, Mesh | SphereMesh):
        return None
    is_flat = domain.dimension == domain.nodes.shape[1] == 2
    return domain if is_flat and len(view.places.space.names) == 2 else None


def _mesh(
    ax: Axes, canvas: Canvas, mesh: Mesh | SphereMesh, sites: np.ndarray
) -> Canvas:
    nodes = flat(canvas.space, np.asarray(mesh.nodes))
    many = mesh.size > 3000
    ax.triplot(
        *nodes.T,
        np.asarray(mesh.cells),
        linewidth=0.08 if many else 0.2,
        color="#777777",
        rasterized=many,
    )
    size = float(np.clip(400 / len(sites), 0.05, 3))
    ax.scatter(*sites.T, s=size, c=ALARM, linewidths=0, zorder=3, rasterized=many)
    wider = dataclasses.replace(canvas, bounds=marks.box(nodes, 0.02))
    wider.frame(ax)
    ax.set_title(f"Mesh of {mesh.size:,} nodes")
    return wider


def _distance(view: View) -> str:
    """The name of the variogram's horizontal axis."""
    space = view.places.space
    if view.places.ids:
        return "steps between neighbours"
    if view.origin is None:
        return "distance"
    if is_on_sphere(view):
        return "distance (km)"
    if space.geographic:
        return "distance (km)" if view.origin.dimensions else "distance (°)"
    units = set(space.units)
    return labels.with_units("distance", units.pop() if len(units) == 1 else "")
