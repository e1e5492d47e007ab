"""What models, solvers and holdouts need to know of a field at the sites."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np

from loosjax.backend import (
    Array,
    ArrayLike,
    Float,
    Int,
    Module,
    Scalar,
    compiled,
    in_numpy,
)
from loosjax.errors import InputError
from loosjax.families import Family
from loosjax.fields.field import Field
from loosjax.parameters import with_attributes
from loosjax.sparse import Projector

Targets = Projector | Array
"""Places to predict at: a projector from a field's nodes, or else their coordinates."""

Randomness = jax.Array | np.random.Generator
"""A JAX key; or within `using_numpy`, a generator."""


class Draws(NamedTuple):
    """Simulated values of zero mean, from the same draws of the field."""

    observed: Float[Array, "count sites"]
    at_targets: Float[Array, "count targets"] | None
    """Without noise."""


class Term(Module):
    """A field together with the sites at which it is observed."""

    field: eqx.AbstractVar[Field]
    size: eqx.AbstractVar[int]
    """The number of sites."""
    at_nodes: ClassVar[bool] = False
    """Whether the sites are the field's own nodes, in their order."""
    has_nodes: ClassVar[bool] = True
    """Whether the field lives on nodes, and not at every point of space."""

    @abc.abstractmethod
    def points(self) -> Float[Array, "sites axes"] | None:
        """The sites in a Euclidean space, on the host, if they lie anywhere."""

    @abc.abstractmethod
    def embed(self, locations: ArrayLike) -> Float[Array, "points axes"] | None:
        """New locations in the space of `points`."""

    @abc.abstractmethod
    def targets(self, locations: ArrayLike | None = None) -> Targets:
        """Locations as a solver takes them. None stands for the sites."""

    @abc.abstractmethod
    def draw(
        self, family: Family, key: Randomness, count: int, targets: Targets | None
    ) -> Draws:
        """`count` independent draws."""

    @abc.abstractmethod
    def location_width(self) -> int:
        """How many numbers give a location."""

    def inputs(self) -> Float[np.ndarray, "sites inputs"] | None:
        """What it needs of each site besides the location, such as a group."""
        return None

    def targets_with(self, locations: ArrayLike, inputs: Array) -> Targets:
        """`targets`, for places with these `inputs`."""
        return self.targets(locations)

    def unknown_variance(self, inputs: Array | None) -> Array:
        """That of the effects of groups which the data lacks."""
        return np.zeros(())

    def with_field(self, field: Field) -> Self:
        """The same sites, with the field at other values."""
        return with_attributes(self, {"field": field})

    def site_locations(self) -> Array | None:
        """Where the sites are, in the user's coordinates, if they lie anywhere."""
        domain = self.field.host_domain()
        return None if domain is None else domain.nodes

    def areas(self) -> Float[Array, " sites"]:
        """Each site's weight in an average over the domain."""
        return np.ones(self.size)

    def map_count(self) -> int:
        """Into how many equal runs of sites, each a whole map, a replicate falls."""
        return 1

    def lattice_shape(self) -> tuple[int, ...] | None:
        """The number of sites along each axis, if they form a lattice."""
        return None

    def grid(self) -> np.ndarray | None:
        """The numbers of the sites at the first time, if they form a lattice."""
        return None

    def partition(self, parts: int) -> Int[Array, " sites"]:
        """Labels for compact parts of the sites, for when they have no `points`."""
        raise InputError("Blocks need locations that are not traced. Close over them.")

    def advice(self) -> list[str]:
        """Warnings about the field's fitted values, at these sites."""
        return self.field.advice()

    def unresolved_variance(
        self, locations: ArrayLike | None, fitted_noise: Scalar | None
    ) -> Array:
        """The variance to add to predictions between nodes.

        `fitted_noise` is the variance of any estimated noise that is added too.
        """
        return np.zeros(())


def count_of(targets: Targets) -> int:
    """How many places there are."""
    return len(targets.nodes if isinstance(targets, Projector) else targets)


def drawing(function: Callable[..., Draws]) -> Callable[..., Draws]:
    """Compiled, unless within `using_numpy`: a key gives the same draws under `jit`."""
    program = compiled(function)
    return lambda *arguments: (function if in_numpy() else program)(*arguments)


def split(key: Randomness) -> tuple[Randomness, Randomness]:
    """Sources for two independent draws."""
    if isinstance(key, np.random.Generator):
        return key, key
    first, second = jax.random.split(key)
    return first, second


def normal(key: Randomness, shape: tuple[int, ...]) -> Array:
    """Independent standard normal numbers."""
    if isinstance(key, np.random.Generator):
        return key.standard_normal(shape)
    return jax.random.normal(key, shape)
