"""Markov fields, seen at their nodes or through a projector."""

import abc
from typing import ClassVar

import equinox as eqx
import numpy as np
from typing_extensions import override

from loosjax.backend import (
    Array,
    ArrayLike,
    Float,
    Host,
    Int,
    Scalar,
    in_numpy,
    is_traced,
    namespace,
)
from loosjax.errors import InputError
from loosjax.families import Family
from loosjax.fields.field import MarkovField
from loosjax.fields.maths.roots import Root
from loosjax.fields.mixed import Mixed
from loosjax.fields.terms.term import (
    Draws,
    Randomness,
    Targets,
    Term,
    drawing,
    normal,
    split,
)
from loosjax.sparse import Projector


class MarkovTerm(Term):
    """The values Ax at the sites, where x is a Markov field and A a projector."""

    field: MarkovField
    size: int = eqx.field(static=True)
    subgrid: bool = eqx.field(static=True)
    """Whether predictions add the variance that is lost between nodes."""

    @abc.abstractmethod
    def projector(self) -> Projector:
        """A, on the host."""

    @override
    def embed(self, locations: ArrayLike) -> Float[Array, "points axes"] | None:
        return self.field.embed(locations)

    @override
    def location_width(self) -> int:
        return self.field.location_width()

    @override
    def targets(self, locations: ArrayLike | None = None) -> Projector:
        if locations is None:
            return self.projector()
        if is_traced(locations):
            raise InputError(
                "Points are located in the mesh on the host, so locations cannot be "
                "traced. Close over them, or build the model outside jit."
            )
        return Projector.of(*self.field.locate(locations))


class NodeTerm(MarkovTerm):
    """A field that is observed at each of its nodes, so that A is the identity."""

    at_nodes: ClassVar[bool] = True

    @override
    def projector(self) -> Projector:
        return Projector.onto(np.arange(self.size))

    @override
    def points(self) -> Float[Array, "sites axes"] | None:
        return self.field.coordinates()

    @override
    def areas(self) -> Float[Array, " sites"]:
        return self.field.areas()

    @override
    def map_count(self) -> int:
        return self.field.map_count()

    @override
    def lattice_shape(self) -> tuple[int, ...] | None:
        return self.field.lattice_shape()

    @override
    def grid(self) -> np.ndarray | None:
        return self.field.grid()

    @override
    def partition(self, parts: int) -> Int[Array, " sites"]:
        return self.field.partition(parts)

    @override
    def unresolved_variance(
        self, locations: ArrayLike | None, fitted_noise: Scalar | None
    ) -> Array:
        if not self.subgrid or locations is None:
            return np.zeros(())
        return self.field.unresolved_variance(locations)

    @override
    def draw(
        self, family: Family, key: Randomness, count: int, targets: Targets | None
    ) -> Draws:
        shape = count, self.size
        return _draw(self.field, self.field.root(), key, shape, None, targets)


class ProjectedTerm(MarkovTerm):
    """A field that is observed anywhere in its domain."""

    _sites: Host
    """The locations and their projector."""

    def __init__(self, field: MarkovField, locations: ArrayLike, subgrid: bool) -> None:
        self.field = field
        self.subgrid = subgrid
        locations = () if locations is None else locations
        own = self.inputs()
        projector = (
            self.targets(locations)
            if own is None
            else self.targets_with(locations, own)
        )
        self.size = len(projector.nodes)
        self._sites = Host((np.array(locations, dtype=float), projector))

    @override
    def inputs(self) -> Float[np.ndarray, "sites inputs"] | None:
        return self.field.inputs if isinstance(self.field, Mixed) else None

    @override
    def targets_with(self, locations: ArrayLike, inputs: Array) -> Projector:
        assert isinstance(self.field, Mixed)
        return Projector.of(*self.field.locate_with(locations, np.asarray(inputs)))

    @override
    def unknown_variance(self, inputs: Array | None) -> Array:
        if inputs is None or not isinstance(self.field, Mixed):
            return np.zeros(())
        return self.field.unknown_variance(np.asarray(inputs))

    @override
    def site_locations(self) -> Array:
        return self._sites.value[0]

    @override
    def projector(self) -> Projector:
        return self._sites.value[1]

    @override
    def points(self) -> Float[Array, "sites axes"] | None:
        return self.embed(self.site_locations())

    @override
    def grid(self) -> np.ndarray | None:
        domain = self.field.host_domain()
        if domain is None or not np.array_equal(domain.nodes, self.site_locations()):
            return None
        return self.field.grid()

    @override
    def partition(self, parts: int) -> Int[Array, " sites"]:
        return self.field.partition(parts)[self.projector().nodes[:, 0]]

    @override
    def advice(self) -> list[str]:
        return self.field.advice(np.asarray(self.projector().nodes))

    @override
    def unresolved_variance(
        self, locations: ArrayLike | None, fitted_noise: Scalar | None
    ) -> Array:
        if not self.subgrid:
            return np.zeros(())
        lost = self.field.unresolved_variance
        variance = lost(self.site_locations() if locations is None else locations)
        if fitted_noise is None:
            return variance
        # What is lost at the sites themselves has been fitted as noise already.
        at_sites = variance if locations is None else lost(self.site_locations())
        xp = namespace(variance, fitted_noise)
        return xp.maximum(variance - xp.minimum(at_sites.mean(), fitted_noise), 0.0)

    @override
    def draw(
        self, family: Family, key: Randomness, count: int, targets: Targets | None
    ) -> Draws:
        shape = count, self.field.size
        seen = self.projector(), family
        return _draw(self.field, self.field.root(), key, shape, seen, targets)


@drawing
def _draw(
    field: MarkovField,
    root: Root,
    key: Randomness,
    shape: tuple[int, int],
    seen: tuple[Projector, Family] | None,
    targets: Targets | None,
) -> Draws:
    """Draws of this shape at the nodes, observed there or as `seen` says."""
    field_key, noise_key = (key, key) if seen is None else split(key)
    # NumPy is slow to transpose, and a JAX key must give the draws that it always has.
    z = normal(field_key, shape[::-1]) if in_numpy() else normal(field_key, shape).T
    x = field.realised(root, z, field_key)
    at_targets = targets.times(x).T if isinstance(targets, Projector) else None
    if seen is None:
        return Draws(x.T, at_targets)
    projector, family = seen
    values = projector.times(x).T
    return Draws(family.observe(values, normal(noise_key, values.shape)), at_targets)
