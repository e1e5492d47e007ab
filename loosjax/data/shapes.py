"""Polygons, as areas to fit, as a region to map, and as areas to add up over.

They are kept as WKB, so that a saved fit opens without shapely.
"""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
import scipy.sparse as sp
from jaxtyping import Bool, Float

from loosjax.data.files.optional import need
from loosjax.data.files.sources import File, identify
from loosjax.data.meaning import reference
from loosjax.data.meaning.space import Space, wrap
from loosjax.data.parsing.loading import open_table
from loosjax.data.request import Request
from loosjax.errors import InputError

if TYPE_CHECKING:
    from geopandas import GeoDataFrame, GeoSeries

Geometry = Any
"""One of shapely's, or an array of them. The package is optional, as are its types."""

_TOUCHING = 1e-8
"""Borders nearer than this share of the map's width are one: files round them."""


def are_polygons(shapes: "GeoSeries | None") -> bool:
    """Whether there is a geometry, and it covers areas."""
    if shapes is None:
        return False
    return bool((need("shapely", "geo").get_dimensions(shapes.to_numpy()) == 2).any())


def read_polygons(source: object) -> "GeoDataFrame | None":
    """A file or an object of polygons as a table. None if it is anything else."""
    frame = read_shapes(source)
    if frame is None or not are_polygons(cast("GeoSeries", frame.geometry)):
        return None
    return frame


def read_shapes(source: object) -> "GeoDataFrame | None":
    """The same, for geometries of any kind."""
    if isinstance(source, str | os.PathLike):
        tables, _ = identify(source)
        if not tables or cast(File, tables[0]).format in ("text", "xlsx", "xls"):
            return None
        source = open_table(tables[0], Request()).frame
    elif isinstance(source, list | tuple) and source and hasattr(source[0], "wkb"):
        source = need("geopandas", "geo").GeoSeries(source)
    elif hasattr(type(source), "wkb"):
        source = need("geopandas", "geo").GeoSeries([source])
    if not hasattr(type(source), "geom_type"):
        return None
    if isinstance(source, pd.Series):
        source = need("geopandas", "geo").GeoDataFrame(geometry=source)
    return cast("GeoDataFrame", source)


def space_of(shapes: "GeoSeries | GeoDataFrame") -> Space:
    """The coordinates in which the shapes are drawn."""
    crs = shapes.crs.to_wkt() if shapes.crs else ""
    return Space(crs=crs, central_longitude=0.0 if reference.is_lon_lat(crs) else None)


def in_space(frame: "GeoDataFrame", space: Space) -> Geometry:
    """The frame's polygons in the coordinates of a fit, with any flaws mended."""
    shapely = need("shapely", "geo")
    shapes = frame.geometry.to_numpy()
    own = space_of(frame)
    if reference.differ(own, space):
        # A long straight side is a curve in another system.
        width = np.ptp(np.reshape(frame.total_bounds, (2, 2)), axis=0).max()
        shapes = shapely.transform(
            shapely.segmentize(shapes, width / 200),
            lambda xy: np.column_stack(
                reference.transform(xy[:, 0], xy[:, 1], own, space)
            ),
        )
    elif own.crs and (scale := reference.scale(space)) != 1:
        shapes = shapely.transform(shapes, lambda xy: xy / scale)
    if not np.isfinite(shapely.get_coordinates(shapes)).all():
        raise InputError(
            "Some of the polygons lie where the fit's reference system does not reach. "
            "Keep only those near the data."
        )
    shapes = shapely.make_valid(shapes)
    if space.central_longitude is None:
        return shapes
    return np.array([_beside(shape, space.central_longitude) for shape in shapes])


def contains(
    shape: Geometry, points: Float[np.ndarray, "points 2"], is_geographic: bool
) -> Bool[np.ndarray, " points"]:
    """Which of the points, as (x, y), lie in the shape or on its border."""
    shapely = need("shapely", "geo")
    shapely.prepare(shape)
    x, y = points.T
    if is_geographic:
        x = wrap(x, shape.bounds[0])
    return shapely.intersects_xy(shape, x, y)


def to_bytes(shapes: Geometry) -> tuple[bytes, ...]:
    """Each shape's WKB, which is empty for a missing one."""
    return tuple(b or b"" for b in need("shapely", "geo").to_wkb(np.asarray(shapes)))


def from_bytes(shapes: Sequence[bytes]) -> Geometry:
    """The inverse of `to_bytes`."""
    shapely = need("shapely", "geo")
    try:
        return shapely.from_wkb(np.array([b or None for b in shapes], dtype=object))
    except (shapely.errors.ShapelyError, NotImplementedError):
        raise InputError(
            "The fit's polygons are damaged. Fit the model again, and save it anew."
        ) from None


def touching(shapes: Sequence[bytes]) -> sp.csr_array:
    """Ones for each pair of areas that share a border or a corner."""
    shapely = need("shapely", "geo")
    areas = from_bytes(shapes)
    width = np.ptp(shapely.total_bounds(areas).reshape(2, 2), axis=0).max()
    tree = shapely.STRtree(areas)
    first, second = tree.query(areas, "dwithin", distance=_TOUCHING * width)
    pairs = first[first < second], second[first < second]
    once = sp.csr_array((np.ones(len(pairs[0])), pairs), shape=2 * (len(areas),))
    return once + once.T


def centres(shapes: "GeoSeries") -> list[str | None]:
    """A name for each area that has no other: a point inside it, as text."""
    shapely = need("shapely", "geo")
    points = shapely.point_on_surface(shapes.to_numpy())
    return [
        None if point is None or point.is_empty else f"({point.x:.9g}, {point.y:.9g})"
        for point in points
    ]


def _beside(shape: Geometry, longitude: float) -> Geometry:
    """Each part moved by whole turns, to lie within 180° of the longitude."""
    shapely = need("shapely", "geo")
    if shape is None or shape.is_empty:
        return shape
    parts = shapely.get_parts(shape)
    middles = shapely.bounds(parts)[:, ::2].mean(axis=1)
    if not (moves := wrap(middles, longitude - 180) - middles).any():
        return shape
    affinity = need("shapely.affinity", "geo")
    return shapely.union_all(list(map(affinity.translate, parts, moves)))
