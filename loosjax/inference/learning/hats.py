"""Coarse bases for a surface: hat functions on ever finer lattices over the data."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from loosjax.backend import Float
from loosjax.domains import Domain, Lattice, SphereDomain, SphereLattice
from loosjax.sparse import Projector

_MOST_WEIGHTS = 20_000
_SITES_PER_WEIGHT = 4
_ALL_ROUND = 60.0
"""Sites go round the globe if no gap in longitude is wider than this, in degrees."""


class Hats:
    """A basis on a box. Beyond the box, a surface keeps its value at the edge.

    Attributes:
        knots: Where each hat is 1.
        at_nodes: The matrix from the weights to the surface at the field's nodes.
        roughness: The matrix of ∫|∇f|², in the units in which a lone hat has 4.
        shares: Each hat's share of the box.
    """

    def __init__(
        self, chart: "_Chart", cells: np.ndarray | None, free: np.ndarray
    ) -> None:
        self._chart = chart
        self._lattice = None
        if cells is None:  # the constant
            self.knots = chart.low[None]
            self.roughness = sp.csr_array((1, 1))
            self.shares = np.ones(1)
        else:
            sides = zip(chart.low, chart.high, cells, strict=True)
            self._lattice = Lattice(*(np.linspace(a, b, n + 1) for a, b, n in sides))
            own = np.arange(self._lattice.size).reshape(self._lattice.shape)
            if chart.periodic:
                own[:, -1] = own[:, 0]
            kept, own = np.unique(own.ravel(), return_inverse=True)
            self._joined = Projector.onto(own).scipy(len(kept))
            self.knots = self._lattice.nodes[kept]
            G = self._joined.T @ self._lattice.host_stiffness() @ self._joined
            self.roughness = sp.csr_array(G * (4 / G.diagonal().max()))
            areas = np.asarray(self._lattice.areas)
            self.shares = self._joined.T @ areas / areas.sum()
        self.size = len(self.knots)
        self.at_nodes = sp.csr_array(sp.diags_array(free * 1.0) @ self.at(chart.nodes))

    def at(self, points: Float[np.ndarray, "points axes"]) -> sp.csr_array:
        """The matrix from the weights to the surface at points of the chart."""
        if self._lattice is None:
            return sp.csr_array(np.ones((len(points), 1)))
        inside = points.clip(self._chart.low, self._chart.high)
        projector = Projector.of(*self._lattice.locate(inside))
        return sp.csr_array(projector.scipy(self._lattice.size) @ self._joined)


class _Chart(NamedTuple):
    """The nodes in flat coordinates, and a box around the data."""

    nodes: Float[np.ndarray, "nodes axes"]
    low: Float[np.ndarray, " axes"]
    high: Float[np.ndarray, " axes"]
    periodic: bool
    """Whether the second axis goes round."""


class Ladder:
    """Bases from the constant, at level 0, to the finest that the data could bear."""

    def __init__(
        self, domain: Domain, touched: np.ndarray, sites: int, free: np.ndarray
    ) -> None:
        """`touched` are the nodes around the data, which has so many `sites`.

        A surface is zero at the nodes that are not marked as `free`.
        """
        self._free = free
        self._chart = _chart(domain, touched)
        spans = self._chart.high - self._chart.low
        most = min(sites, len(touched)) / _SITES_PER_WEIGHT
        if domain.grid() is not None:  # its gaps do not make the data any sparser
            most *= np.prod(spans + 1) / len(touched)
        step = (np.prod(spans) / np.clip(most, 1, _MOST_WEIGHTS)) ** (1 / len(spans))
        self._cells: list[np.ndarray | None] = [None]
        while spans.max() > 1.4 * step:
            cells = np.ceil(spans / step).clip(1, _MOST_WEIGHTS).astype(int)
            self._cells.insert(1, cells)
            step *= 2
        self.hats = functools.cache(self._hats)

    def __len__(self) -> int:
        return len(self._cells)

    def _hats(self, level: int) -> Hats:
        return Hats(self._chart, self._cells[level], self._free)


def _chart(domain: Domain, touched: np.ndarray) -> _Chart:
    width = None
    if (grid := domain.grid()) is not None:  # steps count alike, whatever their units
        nodes = np.empty((domain.size, grid.ndim))
        nodes[grid.ravel()] = np.indices(grid.shape).reshape(grid.ndim, -1).T
        if isinstance(domain, SphereLattice) and domain.periodic:
            width = grid.shape[1]
    elif isinstance(domain, SphereDomain):
        nodes, width = _unrolled(domain.nodes, touched)
    else:
        nodes = domain.nodes
    low, high = nodes[touched].min(axis=0), nodes[touched].max(axis=0)
    if width is not None:
        low[1], high[1] = 0, width
        return _Chart(nodes, low, np.maximum(high, low + 1e-9 * width), True)
    varies = high > low
    varies[0] |= not varies.any()
    high = np.where(high > low, high, low + 1)
    return _Chart(nodes[:, varies], low[varies], high[varies], False)


def _unrolled(
    nodes: np.ndarray, touched: np.ndarray
) -> tuple[np.ndarray, float | None]:
    """Latitudes and shrunk longitudes, and the length of those if they go round."""
    latitude, longitude = nodes.T
    east = np.sort(longitude[touched] % 360)
    gaps = np.diff(east, append=east[0] + 360)
    seam = east[gaps.argmax()] + gaps.max() / 2
    shrinking = float(np.cos(np.radians(latitude[touched])).mean())
    flat = np.column_stack([latitude, (longitude - seam) % 360 * shrinking])
    return flat, 360 * shrinking if gaps.max() < _ALL_ROUND else None
