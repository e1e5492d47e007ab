"""Meshes of segments, triangles or tetrahedra, with linear elements."""

import itertools
import math
from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp
from typing_extensions import override

from loosjax.backend import Array, ArrayLike, Bool, Float, Int, as_floats
from loosjax.domains.domain import (
    Domain,
    Interpolation,
    as_points,
    diameter_of,
    require_columns,
)
from loosjax.domains.location import locate
from loosjax.domains.meshing import planar
from loosjax.domains.meshing.sizing import Settings
from loosjax.errors import InputError


class Mesh(Domain):
    """Vertices, and cells that list two, three or four of them, counted from zero.

    The vertices may have more coordinates than the cells have dimensions, as on a
    surface in space. The nodes are the vertices, in the order given.

    >>> square = Mesh([[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]])
    >>> square.projector([[0.5, 0.25]]).todense().tolist()
    [[0.5, 0.25, 0.25, 0.0]]
    """

    vertices: Float[Array, "nodes coordinates"]
    cells: Int[Array, "cells corners"]

    def __init__(self, vertices: ArrayLike, cells: ArrayLike) -> None:
        self.vertices = np.array(as_points(vertices, "vertices"))
        self.cells = _check_cells(cells, *self.vertices.shape)
        self.size = len(self.vertices)
        self.dimension = self.cells.shape[1] - 1
        edges = _edges(self.vertices, self.cells)
        volumes = _volumes(edges)
        lengths = np.linalg.norm(edges, axis=2)
        flat = volumes <= 1e-12 * lengths.max(axis=1) ** self.dimension
        if flat.any():
            k = flat.argmax()
            measure = ("length", "area", "volume")[self.dimension - 1]
            raise InputError(
                f"Cell {k} (vertices {self.cells[k].tolist()}) is degenerate: it has "
                f"no {measure}; {flat.sum():,} cells are so in all. Merge repeated "
                "vertices and remove flat cells."
            )
        shares = np.repeat(volumes / (self.dimension + 1), self.dimension + 1)
        self.areas = np.bincount(self.cells.ravel(), shares, self.size)
        self.diameter = diameter_of(self.vertices)
        # Where sites are clustered, most nodes only fill the room between the clusters.
        finest, typical = np.quantile(lengths, [0.02, 0.5])
        self.spacing = np.asarray(min(typical, 5 * finest))

    @staticmethod
    def from_points(
        points: ArrayLike,
        max_edge: ArrayLike | None = None,
        *,
        extension: ArrayLike | None = None,
        min_angle: float = 21.0,
        cutoff: ArrayLike | None = None,
        boundary: ArrayLike | None = None,
        holes: Iterable[ArrayLike] | None = (),
    ) -> "Mesh":
        """A mesh of well-shaped triangles around points, or of segments on a line.

        It has vertices at the points, a fine region around them, and a coarse band
        that keeps the boundary's effect on a field away. Lengths are in the units of
        the coordinates, and those left out are chosen from the points.

        Args:
            points: One row per point, with one or two coordinates.
            max_edge: The longest edge: one number for the whole mesh, or (inner,
                outer) for the fine region and the band.
            extension: How far the mesh reaches beyond the points: one number in all,
                or (inner, outer) for the fine region's margin and the band's width.
                By default 5% and 35% of the diameter; 5% and 15% if `max_edge` is one
                number. A margin too thin for good triangles is widened.
            min_angle: The smallest angle in degrees, at most 30. Only an acute corner
                of `boundary` or of a hole can force a smaller one.
            cutoff: Points closer than this share a vertex. By default it follows the
                local density, is at least a fifth of a given inner edge, and grows
                until the points add no more than 100,000 nodes.
            boundary: The corners of a polygon that holds the points, closed or not,
                in either direction; on a line, (lowest, highest). The mesh ends there,
                unless `extension` or an outer edge asks for a band around it. Detail
                finer than the mesh is smoothed outwards, by at most a quarter of the
                inner edge, so the mesh covers the whole polygon.
            holes: A list of polygons to leave out, smoothed inwards in the same way.

        >>> corners = [[0, 0], [5, 0], [5, 5], [0, 5]]
        >>> mesh = Mesh.from_points(corners, max_edge=(0.5, 1), extension=(0.35, 1.15))
        >>> mesh.nodes.min(axis=0).round(2).tolist()
        [-1.5, -1.5]
        """
        points = planar.check_points(points)
        settings = Settings.read(max_edge, extension, min_angle, cutoff)
        return Mesh(*planar.build(points, settings, boundary, holes))

    @property
    @override
    def nodes(self) -> Float[np.ndarray, "nodes coordinates"]:
        return np.asarray(self.vertices)

    @override
    def arguments(self) -> dict[str, object]:
        return {"vertices": self.vertices, "cells": self.cells}

    @override
    def on_boundary(self) -> Bool[np.ndarray, " nodes"]:
        sides = list(itertools.combinations(range(self.dimension + 1), self.dimension))
        facets = np.sort(self.cells)[:, sides].reshape(-1, self.dimension)
        facets, uses = np.unique(facets, axis=0, return_counts=True)
        return np.isin(np.arange(self.size), facets[uses == 1])

    @override
    def host_stiffness(self) -> sp.csr_array:
        return self._assemble(self.nodes, np.eye(self.nodes.shape[1]))[0]

    @override
    def directional_stiffness(self) -> tuple[sp.csr_array, ...]:
        if self.dimension != 2 or np.ptp(self.nodes[:, 2:], axis=0).any():
            return super().directional_stiffness()
        tensors = np.diag([1, 0]), np.diag([0, 1]), 1 - np.eye(2)
        return tuple(self._assemble(self.nodes[:, :2], *tensors))

    def _assemble(
        self, vertices: np.ndarray, *tensors: np.ndarray
    ) -> list[sp.csr_array]:
        """∫∇φᵢ·H∇φⱼ for each tensor H."""
        cells = np.asarray(self.cells)
        edges = _edges(vertices, cells)
        gradients = _gradients(edges)
        volumes = _volumes(edges)[:, None, None]
        largest = volumes * np.vecdot(gradients, gradients).max(axis=1)[:, None, None]
        rows, columns = np.broadcast_arrays(cells[:, :, None], cells[:, None, :])
        matrices = []
        for tensor in tensors:
            local = volumes * gradients @ tensor @ gradients.mT
            # A right angle gives a zero that rounding must not turn into a neighbour.
            local[np.abs(local) < 1e-14 * largest] = 0
            entries = (local.ravel(), (rows.ravel(), columns.ravel()))
            matrices.append(sp.csr_array(entries, shape=(self.size, self.size)))
        return matrices

    @override
    def interpolation(self, points: Array) -> Interpolation:
        vertices = self.nodes
        given = points.shape[1]
        if given >= self.dimension and not np.ptp(vertices[:, given:], axis=0).any():
            vertices = vertices[:, :given]  # a planar mesh stored with a constant z
        require_columns(points, vertices.shape[1])
        return locate(vertices, np.asarray(self.cells), np.asarray(points))


def weighted_gradients(
    vertices: Float[np.ndarray, "nodes coordinates"],
    cells: Int[np.ndarray, "cells corners"],
) -> Float[np.ndarray, "cells corners coordinates"]:
    """∇φ of each corner in each cell, times the root of the cell's volume."""
    edges = _edges(vertices, cells)
    return _gradients(edges) * np.sqrt(_volumes(edges))[:, None, None]


def _edges(
    vertices: Float[np.ndarray, "nodes coordinates"],
    cells: Int[np.ndarray, "cells corners"],
) -> Float[np.ndarray, "cells edges coordinates"]:
    """The vectors from each cell's first corner to its others."""
    return vertices[cells[:, 1:]] - vertices[cells[:, :1]]


def _volumes(
    edges: Float[np.ndarray, "cells edges coordinates"],
) -> Float[np.ndarray, " cells"]:
    """Each cell's length, area or volume."""
    square = edges if edges.shape[1] == edges.shape[2] else np.linalg.qr(edges.mT, "r")
    return np.abs(np.linalg.det(square)) / math.factorial(edges.shape[1])


def _gradients(
    edges: Float[np.ndarray, "cells edges coordinates"],
) -> Float[np.ndarray, "cells corners coordinates"]:
    """∇φ of each corner's basis function within each cell."""
    invert = np.linalg.inv if edges.shape[1] == edges.shape[2] else np.linalg.pinv
    others = invert(edges).mT
    return np.concatenate([-others.sum(axis=1, keepdims=True), others], axis=1)


def _check_cells(cells: object, size: int, coordinates: int) -> np.ndarray:
    given = np.asarray(as_floats(cells, "cells"))
    widest = min(coordinates, 3) + 1
    if given.ndim != 2 or not len(given) or not 2 <= given.shape[1] <= widest:
        raise InputError(
            f"cells has shape {given.shape}. Give one row per cell, listing 2 to "
            f"{widest} vertices (the vertices have {coordinates} coordinates)."
        )
    if not (given == np.round(given)).all():
        raise InputError("cells must hold whole numbers: the rows of `vertices`.")
    if given.min() < 0 or given.max() >= size:
        raise InputError(
            f"cells refers to vertices {given.min():.0f} to {given.max():.0f}, but "
            f"they are numbered 0 to {size - 1}. Subtract 1 from indices made in R."
        )
    cells = given.astype(np.int32)
    unused = np.flatnonzero(np.bincount(cells.ravel(), minlength=size) == 0)
    if len(unused):
        raise InputError(
            f"{len(unused):,} vertices belong to no cell (the first is {unused[0]}), "
            "so a field has no value there. Remove them and renumber the cells."
        )
    listed = np.sort(cells)
    repeats = (~np.diff(listed[np.lexsort(listed.T)], axis=0).any(axis=1)).sum()
    if repeats:
        raise InputError(f"{repeats:,} cells repeat another cell. Keep one of each.")
    return cells
