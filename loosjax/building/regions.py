"""What polygons add to a problem: neighbours for areas, and a region for the map."""

import dataclasses
import os
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from loosjax.building.choices import Choices
from loosjax.data import shapes
from loosjax.data.files.optional import need
from loosjax.data.grids.curved import Unfolding
from loosjax.data.meaning import names, reference
from loosjax.data.meaning.labels import label
from loosjax.data.observations import Observations
from loosjax.data.origin import nodes
from loosjax.data.reading import read_outline
from loosjax.data.remarks import counted, option
from loosjax.domains import Graph, extent, in_pieces, nearest, segments_of
from loosjax.errors import InputError

if TYPE_CHECKING:
    from geopandas import GeoDataFrame


def with_neighbours(
    found: Observations, choices: Choices
) -> tuple[Observations, Choices]:
    """With the neighbours that polygons give: the data's own, or those of a file."""
    given = shapes.read_polygons(choices.neighbours)
    if given is not None and found.encoding.id:
        found = _with_shapes(found, given, found.encoding.id)
    elif choices.neighbours is not None or not found.shapes:
        return found, choices
    links = shapes.touching(found.shapes)
    said = "Areas are neighbours if they share a border or a corner."
    if islands := int((links.sum(axis=1) == 0).sum()):
        said += f" There are none for {counted(islands, 'area')}."
    if islands > len(found.shapes) / 5:
        found.remarks.warn(
            f"{said} If the borders have gaps, give {option('neighbours')}, or fit "
            f"the areas' centres with {option('coords')}."
        )
    else:
        found.remarks.note(said)
    return found, dataclasses.replace(choices, neighbours=Graph(links, found.ids))


def _with_shapes(found: Observations, frame: "GeoDataFrame", id: str) -> Observations:
    column = names.require("column", id, list(frame.columns), "The polygons need it.")
    known = pd.Index([label(value).lstrip("0") for value in frame.iloc[:, column]])
    if not known.is_unique:
        raise InputError(f"The polygons repeat a value of {id!r}. Dissolve them by it.")
    rows = known.get_indexer(pd.Index([name.lstrip("0") for name in found.ids]))
    if (rows < 0).any():
        raise InputError(
            f"No polygon has {id} = {found.ids[int(rows.argmin())]}. Correct the ID, "
            "or leave that area out."
        )
    space = dataclasses.replace(found.space, crs=shapes.space_of(frame).crs)
    return dataclasses.replace(
        found,
        encoding=dataclasses.replace(found.encoding, space=space),
        shapes=shapes.to_bytes(frame.geometry.to_numpy()[rows]),
    )


def with_region(found: Observations, frame: "GeoDataFrame") -> Observations:
    """With the union of the polygons, which must hold some of the sites."""
    if not {"x", "y"} <= set(found.space.directions):
        raise InputError(f"{option('boundary')} needs sites on a map. Leave it out.")
    shapely = need("shapely", "geo")
    region = shapely.union_all(shapes.in_space(frame, found.space))
    points = nodes(found.axes) if found.points is None else found.points
    points = found.space.flat(points)
    inside = shapes.contains(region, points, found.space.geographic)
    if not inside.any():
        remedy = f"Name the sites' reference system with {option('crs')}."
        raise InputError(
            f"No site lies inside the boundary. The sites span {extent(points)}, and "
            f"it spans {extent(np.reshape(region.bounds, (2, 2)))}. "
            f"{'Check the file.' if reference.known(found.space) else remedy}"
        )
    said = "Maps are masked by the boundary."
    if found.kind == "points" and not inside.all():
        said += f" The fit also uses {counted((~inside).sum(), 'site')} outside it."
    found.remarks.note(said)
    return dataclasses.replace(found, region=shapes.to_bytes([region])[0])


def with_corners(found: Observations, boundary: object) -> Observations:
    """With the corners at which a mesh ends, in the data's order of coordinates."""
    if not isinstance(boundary, str | os.PathLike | pd.DataFrame):
        return found
    return dataclasses.replace(found, corners=read_outline(found.space, boundary))


def barrier_of(found: Observations, choices: Choices) -> np.ndarray | None:
    """The barrier's segments, in the coordinates of the field's domain."""
    given = choices.barrier
    if given is None:
        return None
    space = found.space
    if len(space.names) != 2:
        raise InputError(f"{option('barrier')} needs sites on a map. Leave it out.")
    order = np.argsort(space.directions)  # from the data's coordinates to (x, y)
    if (frame := shapes.read_shapes(given)) is not None:
        frame = cast("GeoDataFrame", frame[frame.geometry.notna()])
        segments = segments_of(list(shapes.in_space(frame, space)))
    elif isinstance(given, str | os.PathLike | pd.DataFrame):
        segments = segments_of(read_outline(space, given)[:, order])
    else:
        segments = segments_of(given)
    if found.dimensions and found.points is not None:
        return _unfolded(found, segments[..., order])
    return segments[..., ::-1] if choices.sphere else segments[..., order]


def _unfolded(found: Observations, segments: np.ndarray) -> np.ndarray:
    """Segments on the lattice of a curved grid, on which they bend."""
    assert found.points is not None
    cells = found.points
    # A piece is shorter than a cell, so those that reach the edge are all kept.
    step = np.median(nearest(cells, cells[:: 1 + len(cells) // 1009], [2])[0]) / 2
    lengths = np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1)
    _, ends = in_pieces(segments, np.ceil(lengths / step).clip(1, 10_000))
    margin = np.ptp(cells, axis=0) / 2
    is_near = (ends > cells.min(axis=0) - margin) & (ends < cells.max(axis=0) + margin)
    if not len(ends := ends[is_near.all(axis=(1, 2))]):
        return ends
    unfolding = Unfolding(cells, found.axes, found.space.geographic)
    ends = unfolding(ends.reshape(-1, 2)).reshape(ends.shape)
    # A point well beyond the grid has no true place on it, and is put far away. A piece
    # that ends there would cut across the lattice.
    sides = np.array([axis[-1] for axis in found.axes])
    return ends[(np.abs(ends / sides - 0.5) < 1.5).all(axis=(1, 2))]


def to_cover(region: bytes) -> np.ndarray:
    """Points, as (x, y), that a mesh must reach so that it covers the whole region."""
    shapely = need("shapely", "geo")
    hull = shapes.from_bytes([region])[0].convex_hull
    size = hull.length / 40
    return shapely.get_coordinates(hull.simplify(size / 10).segmentize(size))
