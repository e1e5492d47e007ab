"""Coasts and faults, as straight segments that correlation does not cross."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from loosjax.backend import Bool, Float, Int, as_floats
from loosjax.domains.domain import Domain, as_points
from loosjax.domains.meshing.polygons import cross, ranges
from loosjax.domains.near import kd_tree, within
from loosjax.domains.sphere import SphereDomain
from loosjax.errors import InputError

_NUDGE = 1e-7 * np.array([1.0, 0.618])
"""In node spacings. It puts a node that lies on a barrier to one side of it."""
_OVERLAP = 1e-6
"""In node spacings. A nudged segment still reaches what it reached before."""
_MOST_PIECES = 2_000_000
_WANTED = (
    "Give a list of polygons, each as rows of corners; two rows make a line. Shapely's "
    "polygons and lines, and a GeoDataFrame of them, will do too."
)


class Barrier(NamedTuple):
    """Segments in a domain's own coordinates, in which they are straight."""

    segments: Float[np.ndarray, "segments 2 2"]
    on_sphere: bool
    step: float
    """About how far apart the domain's nodes are, in those coordinates."""

    @staticmethod
    def of(given: object, domain: Domain) -> "Barrier | None":
        """The user's `barrier`, checked. None if it is empty."""
        if given is None:
            return None
        if domain.dimension != 2 or domain.nodes.shape[1] != 2:
            raise InputError(
                f"A barrier needs a plane or a sphere, and this {domain.kind()} is "
                "neither. Leave it out."
            )
        on_sphere = isinstance(domain, SphereDomain)
        if not len(segments := segments_of(given, on_sphere)):
            return None
        step = float(np.ptp(domain.nodes, axis=0).prod() / domain.size) ** 0.5
        return Barrier(segments, on_sphere, step)

    def crosses(
        self,
        start: Float[np.ndarray, "paths 2"],
        end: Float[np.ndarray, "paths 2"],
    ) -> Bool[np.ndarray, " paths"]:
        """Whether each straight path meets the barrier."""
        path = end - start
        segments = self.segments + self.step * _NUDGE
        if self.on_sphere:
            path[:, 1] = (path[:, 1] + 180) % 360 - 180
            start = np.column_stack([start[:, 0], start[:, 1] % 360])
            turns = np.array([[0, -360], [0, 0], [0, 360]])
            segments = np.vstack([segments + turn for turn in turns])
        origin, along = segments[:, 0], segments[:, 1] - segments[:, 0]
        own, met = _candidates(start, path, segments, self.step)
        offset = origin[met] - start[own]
        with np.errstate(all="ignore"):  # parallel lines do not cross
            area = cross(path[own], along[met])
            on_path = cross(offset, along[met]) / area
            on_segment = cross(offset, path[own]) / area
        slack = _OVERLAP * self.step / np.linalg.norm(along[met], axis=1)
        hit = (np.abs(on_path - 0.5) <= 0.5) & (np.abs(on_segment - 0.5) <= 0.5 + slack)
        return np.bincount(own[hit], minlength=len(start)) > 0

    def locate(self, domain: Domain, points: object) -> tuple[np.ndarray, np.ndarray]:
        """As `Domain.locate`, with no weight on a node that the barrier hides."""
        points = as_points(points, "points")
        nodes, weights = domain.locate(points)
        rows, corners = np.nonzero((weights > 0) & (weights < 1))
        seen = weights.copy()
        if len(rows):
            hidden = self.crosses(points[rows], domain.nodes[nodes[rows, corners]])
            seen[rows[hidden], corners[hidden]] = 0
        # A point in an inlet that holds no node has only the nodes around it.
        seen = np.where(seen.any(axis=1, keepdims=True), seen, weights)
        return nodes, seen / seen.sum(axis=1, keepdims=True)


def segments_of(given: Any, swap: bool = False) -> Float[np.ndarray, "segments 2 2"]:
    """The sides of polygons and lines. `swap` puts a geometry's y before its x."""
    found = np.concatenate([np.zeros((0, 2, 2)), *_segments(given, swap)])
    if not np.isfinite(found).all():
        raise InputError("The barrier has NaN or infinite coordinates. Remove them.")
    return found[(found[:, 0] != found[:, 1]).any(axis=1)]


def in_pieces(
    segments: Float[np.ndarray, "segments 2 2"], counts: Float[np.ndarray, " segments"]
) -> tuple[Int[np.ndarray, " pieces"], Float[np.ndarray, "pieces 2 2"]]:
    """Each segment cut into so many equal ones, after the segment that each is from."""
    own, place = ranges(np.zeros(len(counts)), counts)
    shares = (place[:, None] + [0, 1]) / counts[own, None]
    start, end = segments[own, :1], segments[own, 1:]
    return own, start + shares[:, :, None] * (end - start)


def _segments(given: Any, swap: bool) -> Iterator[np.ndarray]:
    shape = getattr(given, "__geo_interface__", given)
    if isinstance(shape, Mapping):
        for line in _lines(shape):
            yield _sides(line[:, ::-1] if swap else line)
    elif isinstance(given, str) or not np.iterable(given):
        raise InputError(f"The barrier cannot be {given!r:.60}. {_WANTED}")
    elif isinstance(given, np.ndarray) and given.shape[1:] == (2, 2):
        yield np.asarray(as_floats(given, "barrier"))
    elif (parts := list(given)) and _is_a_point(parts[0]):
        corners = np.asarray(as_floats(parts, "barrier"))
        if len(corners) < 2 or corners.shape[1] != 2:
            raise InputError(f"The barrier has shape {corners.shape}. {_WANTED}")
        is_line = len(corners) == 2
        yield _sides(corners if is_line else np.vstack([corners, corners[:1]]))
    else:
        for part in parts:
            yield from _segments(part, swap)


def _is_a_point(item: Any) -> bool:
    is_row = isinstance(item, list | tuple | np.ndarray) and np.iterable(item)
    return is_row and len(item) > 0 and np.isscalar(item[0])


def _lines(shape: Mapping[str, Any]) -> Iterator[np.ndarray]:
    """The rings and the lines of an object in the form of GeoJSON."""
    inner = [*shape.get("features", ()), *shape.get("geometries", ())]
    for part in filter(None, [*inner, shape.get("geometry")]):
        yield from _lines(part)
    if shape.get("type") in (None, "Point", "MultiPoint"):
        raise InputError(f"The barrier holds points, which bar nothing. {_WANTED}")
    waiting = [shape.get("coordinates", ())]
    while waiting:
        if len(parts := waiting.pop()) and _is_a_point(parts[0]):
            yield np.asarray(parts, dtype=float)[:, :2]
        else:
            waiting.extend(parts)


def _sides(line: np.ndarray) -> Float[np.ndarray, "segments 2 2"]:
    return np.stack([line[:-1], line[1:]], axis=1)


def _candidates(
    start: np.ndarray,
    path: np.ndarray,
    segments: np.ndarray,
    step: float,
) -> tuple[Int[np.ndarray, " pairs"], Int[np.ndarray, " pairs"]]:
    """Pairs of a path and a segment that are near enough to cross."""
    lengths = np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1)
    step = max(step, lengths.sum() / _MOST_PIECES)
    segment, pieces = in_pieces(segments, np.ceil(lengths / step))
    middles = pieces.mean(axis=1)
    centres = start + path / 2
    radii = 0.501 * (np.linalg.norm(path, axis=1) + step)
    apart, _ = kd_tree(middles).query(centres, distance_upper_bound=radii.max())
    close = np.flatnonzero(apart <= radii)
    own, piece = within(middles, centres[close], radii[close])
    return close[own], segment[piece]
