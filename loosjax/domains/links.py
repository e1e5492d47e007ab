"""The links between neighbouring nodes, for a stiffness that changes with the place.

For a diffusion tensor H(s), the stiffness is the matrix of Σ g (xᵢ − xⱼ)² over the
links, whose weights g are linear in H's values at the nodes.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from loosjax.backend import Float, Int
from loosjax.domains.barriers import Barrier
from loosjax.domains.domain import Domain
from loosjax.domains.gridded import Gridded
from loosjax.domains.mesh import Mesh, weighted_gradients
from loosjax.domains.sphere import directions
from loosjax.domains.sphere_lattice import SphereLattice
from loosjax.domains.sphere_mesh import SphereMesh
from loosjax.errors import InputError
from loosjax.sparse import Pattern, Projector, canonical


class _Elements(NamedTuple):
    """Simplices, on each of which a function is linear."""

    cells: Int[np.ndarray, "cells corners"]
    gradients: Float[np.ndarray, "cells corners axes"]
    """Of each corner's basis function, times the root of the cell's volume."""


class Links:
    """The links of a domain that no barrier cuts.

    Attributes:
        pattern: Where a stiffness has entries.
        cut: How many links the barrier has cut.
        directed: Whether H has the three parts Hxx, Hyy and Hxy, and not just one.
    """

    def __init__(self, domain: Domain, directed: bool, barrier: Barrier | None) -> None:
        self.directed = directed
        size = domain.size
        cells, gradients = _elements(domain)
        if directed and gradients.shape[2] != 2:
            raise InputError(
                "A direction that changes from place to place needs a plane or a "
                f"sphere, and this {domain.kind()} is neither. Leave it out."
            )
        first, second = np.triu_indices(cells.shape[1], 1)
        ends = np.sort([cells[:, first], cells[:, second]], axis=0).astype(np.int64)
        keys, link = np.unique(ends[0] * size + ends[1], return_inverse=True)
        link = link.reshape(len(cells), -1)
        ends = np.stack(np.divmod(keys, size), axis=1)
        is_cut = np.zeros(len(keys), dtype=bool)
        if barrier is not None:
            is_cut = barrier.crosses(*domain.nodes[ends.T])
        self.cut = int(is_cut.sum())

        # Each cell sees the mean of H at its corners.
        of_cell = Projector(cells, np.full(cells.shape, 1 / cells.shape[1])).as_listed(
            size
        )
        pairs = gradients[:, first], gradients[:, second]
        shares = [
            sp.csr_array(Projector(link, weights).as_listed(len(keys)).T @ of_cell)
            for weights in _weights(*pairs, is_cut[link], directed)
        ]
        used = sum(np.diff(share.indptr) for share in shares) > 0
        self._shares = [share[used] for share in shares]
        self.pattern, self._assembly = _assembly(ends[used], size)

    def stiffness(self, H: Float[np.ndarray, "parts nodes"]) -> sp.csr_array:
        """∫∇φᵢ·H∇φⱼ, with its values in the order of `pattern`."""
        g = sum(share @ part for share, part in zip(self._shares, H, strict=True))
        return self.pattern.scipy(self._assembly @ g)

    def pull_back(
        self, slope: Float[np.ndarray, " entries"]
    ) -> Float[np.ndarray, "parts nodes"]:
        """A function's gradient in H, from that in the values of `stiffness`."""
        by_link = self._assembly.T @ slope
        return np.stack([share.T @ by_link for share in self._shares])


def axis_stiffnesses(domain: Domain) -> list[sp.csr_array]:
    """∫∂ₖφᵢ ∂ₖφⱼ for each axis k."""
    cells, gradients = _elements(domain)
    each = (
        Projector(cells, part).as_listed(domain.size)
        for part in np.moveaxis(gradients, 2, 0)
    )
    return [canonical(slopes.T @ slopes) for slopes in each]


def _weights(
    a: np.ndarray, b: np.ndarray, is_cut: np.ndarray, directed: bool
) -> list[np.ndarray]:
    """−a·Hb for each part of H, where a and b are the gradients at a link's ends."""
    plain = -np.vecdot(a, b)
    # A right angle gives a zero that rounding must not turn into a neighbour.
    plain[np.abs(plain) < 1e-14 * np.abs(plain).max(axis=1, keepdims=True)] = 0
    # What is left of a cut cell has no direction, and its energy is never negative.
    broken = is_cut.any(axis=1, keepdims=True)
    left = np.where(is_cut, 0.0, np.maximum(plain, 0.0))
    if not directed:
        return [np.where(broken, left, plain)]
    (ax, ay), (bx, by) = np.moveaxis(a, 2, 0), np.moveaxis(b, 2, 0)
    return [
        np.where(broken, left / 2, -ax * bx),
        np.where(broken, left / 2, -ay * by),
        np.where(broken, 0.0, -ax * by - ay * bx),
    ]


def _assembly(ends: np.ndarray, size: int) -> tuple[Pattern, sp.csr_array]:
    """A stiffness's pattern, and the matrix from the links' weights to its values."""
    rows, columns = ends[:, [0, 1, 0, 1]], ends[:, [0, 1, 1, 0]]
    listed = sp.csr_array(
        (np.ones(rows.size), (rows.ravel(), columns.ravel())), shape=(size, size)
    )
    pattern = Pattern.of((listed + sp.eye_array(size)).tocsr().sorted_indices())
    signs = np.tile([1.0, 1.0, -1.0, -1.0], (len(ends), 1))
    by_link = Projector(pattern.locate(rows, columns), signs).as_listed(
        len(pattern.columns)
    )
    return pattern, sp.csr_array(by_link.T)


def _elements(domain: Domain) -> _Elements:
    if isinstance(domain, Gridded):
        return _corners(domain)
    if isinstance(domain, SphereMesh):
        return _on_the_sphere(domain)
    if not isinstance(domain, Mesh):
        raise InputError(
            "A field that changes from place to place needs a lattice or a mesh, not "
            f"a {domain.kind()}."
        )
    varies = np.ptp(domain.nodes, axis=0) > 0
    cells = np.asarray(domain.cells)
    return _Elements(cells, weighted_gradients(domain.nodes[:, varies], cells))


def _corners(domain: Gridded) -> _Elements:
    """A simplex at each corner of each cell, which share the lattice's own weights."""
    grid = domain.grid()
    assert grid is not None
    if isinstance(domain, SphereLattice) and domain.periodic:
        grid = np.column_stack([grid, grid[:, 0]])
    d = grid.ndim

    def at(corner: np.ndarray) -> np.ndarray:
        spans = (slice(1, None) if up else slice(-1) for up in corner)
        return grid[tuple(spans)].ravel()

    corners = np.array(list(itertools.product((0, 1), repeat=d)))
    moves = np.vstack([np.zeros(d, dtype=int), np.eye(d, dtype=int)])
    cells = np.vstack([np.column_stack([at(c ^ m) for m in moves]) for c in corners])
    signs = np.repeat(1 - 2 * corners, len(cells) // len(corners), axis=0)
    rows, columns = cells[:, 0].repeat(d), cells[:, 1:].ravel()
    G = domain.host_stiffness()
    uses = sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=G.shape)
    shares = -G[rows, columns] / (uses + uses.T)[rows, columns]
    along = (signs * np.sqrt(shares).reshape(-1, d))[:, :, None] * np.eye(d)
    return _Elements(cells, np.hstack([-along.sum(axis=1, keepdims=True), along]))


def _on_the_sphere(domain: SphereMesh) -> _Elements:
    """The flat triangles, each with its own axes towards the north and the east."""
    cells = np.asarray(domain.cells)
    vertices = directions(domain.nodes)
    a, b, c = vertices[cells.T]
    up = np.cross(b - a, c - a)
    up *= (np.sign(np.vecdot(up, a)) / np.linalg.norm(up, axis=1))[:, None]
    longitude = np.arctan2(up[:, 1], up[:, 0])
    east = np.column_stack([-np.sin(longitude), np.cos(longitude), 0 * longitude])
    axes = np.stack([np.cross(up, east), east], axis=2)
    return _Elements(cells, weighted_gradients(vertices, cells) @ axes)
