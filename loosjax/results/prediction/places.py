"""Places to predict at that come from no file: the fit's own, a raster, or arrays."""

import dataclasses

import numpy as np
import pandas as pd

from loosjax.backend import ArrayLike, as_floats
from loosjax.data import maps, shapes
from loosjax.data.files import limits
from loosjax.data.layouts import GridLayout, TableLayout
from loosjax.data.meaning import names
from loosjax.data.meaning.space import Space
from loosjax.data.observations import Targets
from loosjax.data.origin import Origin, grid_layout, nodes, table_layout
from loosjax.data.remarks import counted, option
from loosjax.data.tables.regular import TOLERANCE, snap
from loosjax.domains import extent, positions
from loosjax.errors import BadPoint, InputError, some
from loosjax.models import inputs
from loosjax.results.view import View


def own_sites(view: View, one_replicate: bool) -> Targets:
    """The model's sites, laid out as the data were if that is still known."""
    origin = view.origin
    X = view.covariates
    layout = origin and origin.layout
    # A long table has no place for one replicate alone.
    is_long = isinstance(layout, TableLayout) and layout.replicate_of_row is not None
    if layout is None or (one_replicate and is_long and view.count > 1):
        if origin and origin.axes:
            layout = origin.cell_layout()
        else:
            layout = table_layout(view.places.frame(None, np.arange(view.size)))
    usable = origin.has_covariates if origin else np.ones(X.shape[:-1], dtype=bool)
    if usable.ndim != X.ndim - 1:  # a field that links replicates forgets which it was
        usable = np.broadcast_to(np.atleast_2d(usable).all(axis=0), X.shape[:-1])
    return Targets(
        view.places.points,
        X,
        usable,
        layout,
        shapes=view.places.shapes,
        warnings=_left_out(usable, "cell"),
    )


def own_rows(view: View, rows: Targets) -> Targets:
    """The rows of the table that was fitted, with or without a response."""
    usable = rows.usable.copy()
    usable[usable] = view.is_inside(rows.points[usable])
    warnings = _left_out(rows.usable, "row")
    if outside := (rows.usable & ~usable).sum():
        warnings += (f"No prediction in {counted(outside, 'row')} outside the mesh.",)
    return dataclasses.replace(rows, usable=usable, warnings=warnings)


def onto_sites(targets: Targets, origin: Origin) -> Targets:
    """New places, as the fit's field knows them."""
    if origin.encoding.kind == "areas":
        return _onto_areas(targets, origin)
    return _onto_edges(targets, () if origin.dimensions else origin.axes)


def in_region(view: View, points: np.ndarray) -> np.ndarray:
    """Which points lie inside the fit's boundary. If it has none, all do."""
    if not view.places.region:
        return np.ones(len(points), dtype=bool)
    space = view.places.space
    (region,) = shapes.from_bytes([view.places.region])
    return shapes.contains(region, space.flat(points), space.geographic)


def within_region(view: View, targets: Targets) -> Targets:
    """A grid's cells, less those outside the fit's boundary."""
    if not (view.places.region and isinstance(targets.layout, GridLayout)):
        return targets
    if not (inside := in_region(view, targets.points)).any():
        raise InputError(
            "No cell of the grid lies inside the fit's boundary. Check it."
        )
    return dataclasses.replace(targets, usable=targets.usable & inside)


def within_domain(view: View, targets: Targets) -> Targets:
    """A grid's cells, less those outside the field. A table must have no such row."""
    used = np.asarray(np.atleast_2d(targets.usable).any(axis=0))
    inside = used.copy()
    inside[used] = view.is_inside(targets.points[used])
    if (inside == used).all():
        return targets
    if not (isinstance(targets.layout, GridLayout) and inside.any()):
        require_inside(view, targets)
    said = (
        f"No prediction in {counted((used & ~inside).sum(), 'cell')} outside the field."
    )
    return dataclasses.replace(
        targets, usable=targets.usable & inside, warnings=(*targets.warnings, said)
    )


def as_cells(targets: Targets, space: Space) -> GridLayout:
    """The rows of a table as the cells of a grid, if each has one to itself."""
    is_flat = sorted(space.directions) == ["x", "y"] and not targets.shapes
    found = None
    if is_flat and np.isfinite(targets.points).all():
        found = snap(space.flat(targets.points)[:, ::-1])
    if found is None or len(np.unique(found.nodes)) < len(found.nodes):
        raise InputError(maps.NOT_A_RASTER)
    layout = grid_layout(space.ordered("yx"), found.axes)
    return dataclasses.replace(layout, sites=found.nodes)


def require_inside(view: View, targets: Targets) -> None:
    """Refuse targets outside the field's domain, naming one as the user knows it."""
    used = np.flatnonzero(np.atleast_2d(targets.usable).any(axis=0))
    try:
        for domain, points in view.in_domains(targets.points[used]):
            domain.locate(points)
    except BadPoint as error:
        if view.origin is None:  # whose rows are those of an array
            raise
        raise error.at(targets.layout.locate(0, used[error.index])) from None


def doubts(view: View, points: np.ndarray) -> tuple[str, ...]:
    """A warning if new points seem to be in other units than the fit's sites."""
    sites = view.places.points
    points = points[np.isfinite(points).all(axis=1)]
    if view.places.ids or not (sites.size and points.size):
        return ()
    low = sites.min(axis=0)[None]
    high = sites.max(axis=0)[None]
    size = np.linalg.norm(high - low)

    def beyond(points: np.ndarray) -> np.ndarray:
        return np.linalg.norm(points - points.clip(low, high), axis=1) / (size or 1.0)

    # Inside a mesh, the points are as near as the user meant it to reach.
    has_domain = any(True for _ in view.in_domains(points[:1]))
    far = 0 if has_domain else (beyond(points) > 1).sum()
    span = 1000 * np.linalg.norm(np.ptp(points, axis=0))
    is_shrunk = span > size / 4 and beyond(1000 * points).max() < 0.2
    if not (far or is_shrunk):
        return ()
    cause = f"new places far outside the fit's sites ({far:,} of {len(points):,})"
    if is_shrunk:
        cause = "new places that would cover the fit's sites if multiplied by 1,000"
    return (
        f"There are {cause}: they span {extent(points)}, and the sites "
        f"{extent(sites)}. Check that both use the same units (metres against "
        "kilometres?) and order of coordinates.",
    )


def _onto_edges(targets: Targets, axes: tuple[np.ndarray, ...]) -> Targets:
    """The targets, with any that rounding put just off the fit's grid moved onto it."""
    points = targets.points.copy()
    for values, axis in zip(points.T, axes, strict=False):
        inside = values.clip(axis.min(), axis.max())
        slack = TOLERANCE * np.abs(np.diff(axis)).min()
        np.copyto(values, inside, where=np.abs(inside - values) <= slack)
    return dataclasses.replace(targets, points=points)


def _onto_areas(targets: Targets, origin: Origin) -> Targets:
    """The targets at the nodes that their IDs name."""
    found = positions(targets.ids, origin.ids)
    pairs = zip(targets.ids, found, strict=True)
    strange = sorted({name for name, node in pairs if name and node < 0})
    if strange or not targets.ids:
        unlike = f", unlike {some(strange)}" if strange else ""
        raise InputError(
            f"The new table needs the column {origin.encoding.id!r}, with only areas "
            f"that were fitted{unlike}. Fit new areas with the rest, with a missing "
            "response."
        )
    points = found.clip(min=0)[:, None].astype(float)  # a row with no ID is not used
    outlines = (
        tuple(origin.shapes[k] for k in found.clip(min=0)) if origin.shapes else ()
    )
    return dataclasses.replace(targets, points=points, shapes=outlines)


def raster(view: View, cells: object) -> Targets:
    """A regular grid over the sites, with `cells` along its longest side."""
    if type(cells) is bool or not isinstance(cells, int | np.integer) or cells < 2:
        raise InputError(
            f"{option('grid')} is the number of cells along the map's longer side, "
            f"such as 200, not {cells!r}."
        )
    places = view.places
    if places.ids or not places.space.names:
        raise InputError(
            "The field has no coordinates, so no grid can be laid over it. Leave out "
            f"{option('grid')} to predict at its own sites."
        )
    order = np.argsort(places.space.directions)[::-1]  # x runs fastest, as in files
    corners = places.points[:, order]
    if places.region and len(order) == 2:
        (region,) = shapes.from_bytes([places.region])
        corners = np.reshape(region.bounds, (2, 2))[:, ::-1]
    axes = raster_axes(corners, int(cells))
    points = nodes(axes)[:, np.argsort(order)]
    X = require_covariates(view, points)
    space = places.space.ordered([places.space.directions[k] for k in order])
    usable = np.isfinite(X).all(axis=1) & view.is_inside(points)
    notes = ()
    if (empty := (~usable).sum()) and not places.region:
        notes = (
            f"No prediction in {counted(empty, 'cell')} outside the mesh, or where the "
            "formula is undefined.",
        )
    return Targets(points, X, usable, grid_layout(space, axes), notes=notes)


def raster_axes(points: np.ndarray, cells: int) -> list[np.ndarray]:
    """Axes that span the points in nearly equal steps."""
    low = points.min(axis=0)
    high = points.max(axis=0)
    share = (high - low) / max((high - low).max(), np.finfo(float).tiny)
    counts = np.ceil(share * (min(cells, 2**63) - 1.0)) + 1
    remedy = f"Choose a smaller {option('grid')}."
    limits.require(counts.prod(), limits.RASTER_CELLS, "cells in the grid", remedy)
    return [
        np.linspace(*side) for side in zip(low, high, map(int, counts), strict=True)
    ]


def require_covariates(view: View, points: np.ndarray) -> np.ndarray:
    """As `covariates_at`, but they must be known."""
    if (X := covariates_at(view, points)) is None:
        needed = view.origin.encoding.design.roles if view.origin else ["them"]
        raise InputError(
            "The covariates are not known on a new grid, or across a polygon. Give "
            f"new data instead: a file or a table of places with {some(needed)}."
        )
    return X


def covariates_at(view: View, points: np.ndarray) -> np.ndarray | None:
    """The covariates at new points, if they follow from the coordinates alone."""
    if view.origin is None:
        X = view.covariates[..., : len(view.problem.names)]
        first = X[(0,) * (X.ndim - 1)]
        return np.tile(first, (len(points), 1)) if (first == X).all() else None
    fitted = view.origin.encoding
    columns = {}
    for name, role in fitted.design.roles.items():
        if name in fitted.design.formula.optional:
            continue
        if role != "number" or (k := names.find(name, fitted.space.names)) is None:
            return None
        columns[name] = points[:, k]
    return fitted.design.matrix(columns, len(points))


def of_arrays(view: View, locations: object, covariates: ArrayLike | None) -> Targets:
    """Locations and covariates as `model.predict` takes them."""
    if isinstance(locations, str) or hasattr(locations, "__fspath__"):
        raise InputError(
            "This fit was made from arrays, so it has no formula to read a file with. "
            "In Python, give it an array of locations."
        )
    points = np.asarray(as_floats(locations, "locations"))
    width = len(view.places.space.names) or view.model.term.location_width()
    if not points.size or points.ndim not in (1, 2) or points[0].size != width:
        raise InputError(
            f"locations has shape {points.shape}. Give one row per point, with "
            f"{counted(width, 'column')}."
        )
    points = points.reshape(-1, width)
    X = np.asarray(
        inputs.check_new_covariates(
            covariates,
            len(points),
            len(view.problem.names),
            view.count,
            view.covariates.shape[-1],
        )
    )
    numbered = width == 1 and not view.places.space.names
    headings = ["node"] if numbered else [f"s{k + 1}" for k in range(width)]
    frame = pd.DataFrame(points.astype(int if numbered else float), columns=headings)
    return Targets(points, X, np.ones(X.shape[:-1], dtype=bool), table_layout(frame))


def _left_out(usable: np.ndarray, noun: str) -> tuple[str, ...]:
    if usable.all():
        return ()
    return (
        f"No prediction in {counted((~usable).sum(), noun)}, where a coordinate or "
        "covariate is missing.",
    )
