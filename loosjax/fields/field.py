"""A field says what its parameters are, and what precision or covariance they give.

Methods that speak of "the host" use concrete arrays, and so are called outside `jit`.
"""

import abc
from collections.abc import Callable
from typing import ClassVar, Self

import jax
import numpy as np
import scipy.sparse as sp
from typing_extensions import override

from loosjax.backend import (
    Array,
    ArrayLike,
    Bool,
    Float,
    Int,
    Scalar,
    as_floats,
    in_batches,
    in_numpy,
)
from loosjax.domains import Domain, as_points
from loosjax.errors import InputError
from loosjax.fields.maths.roots import Factored, Root
from loosjax.parameters import Parametric
from loosjax.sparse import (
    BCOO,
    Basis,
    KroneckerBasis,
    Positions,
    Tridiagonal,
    canonical,
    partition,
    plan,
    times,
)

LinearBasis = Basis | KroneckerBasis
"""Fixed matrices M_k, of which a precision is a weighted sum."""


class Field(Parametric):
    """A zero-mean field: a `MarkovField` or a `Covariance`."""

    is_gaussian: ClassVar[bool] = True

    @property
    def as_given(self) -> object:
        """What the user passed: this field, or the module that it stands for."""
        return self

    @property
    def has_one_range(self) -> bool:
        """Whether it is the case of a `TwoRangeMatern` whose ranges are equal."""
        return False

    def started(self, sd: Scalar, misfit: Callable[["Field"], Scalar]) -> Self:
        """A copy with a starting value for every parameter that has none.

        `sd` is the data's spread about its mean. `misfit(candidate)` is the robust
        spread of a candidate's standardised leave-one-out residuals: 1 is calibrated.
        """
        self.require_values()
        return self

    def guessed(self, sd: Scalar, reach: Scalar) -> Self:
        """As `started`, for noisy data: a field of about this sd and this range."""
        self.require_values()
        return self

    def smoothness(self) -> float:
        """Roughly the Matérn ν that the field resembles."""
        return 1.0

    def variogram(self, offsets: Float[np.ndarray, "... axes"]) -> np.ndarray | None:
        """Half the variance of a difference across each offset in space, at one time.

        It is worked out on the host. None if there is no formula for it.
        """
        return None

    def advice(self, nodes: np.ndarray | None = None) -> list[str]:
        """Warnings about fitted values. `nodes` are those that noisy data touches."""
        return []

    def time_axes(self) -> int:
        """How many of a location's first coordinates are times, and not places."""
        return 0

    def linked_times(self) -> np.ndarray | None:
        """The times of the maps that this field holds one after another, if any."""
        return None

    def host_domain(self) -> Domain | None:
        """Where all of the nodes lie, on the host, if that is one domain."""
        return None

    def spatial_domains(self) -> list[Domain]:
        """The domains in space of all of the field's parts, on the host."""
        return [] if (domain := self.host_domain()) is None else [domain]


class MarkovField(Field):
    """A field on a finite set of nodes, whose precision Q is sparse."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of nodes."""

    @abc.abstractmethod
    def precision(self) -> BCOO:
        """The sparse, symmetric, positive definite precision matrix Q."""

    @abc.abstractmethod
    def positions(self) -> Positions:
        """The row and column of each entry of Q, on the host. They may repeat."""

    @override
    def describe(self) -> str:
        return f"{type(self).__name__} on {self.size:,} nodes"

    def entries(self) -> Float[Array, " entries"]:
        """Q's values, in the order of `positions`."""
        return self.precision().data

    def linear_basis(self) -> LinearBasis | None:
        """The M_k in Q = Σ a_k M_k, if Q has that form.

        They are free of parameters, so a fit multiplies them with the data only once.
        """
        return None

    def weights(self) -> Float[Array, " terms"]:
        """The a_k that go with `linear_basis`, at the present parameters."""
        raise NotImplementedError

    def multiply(self, columns: Float[Array, "nodes k"]) -> Float[Array, "nodes k"]:
        """Q @ columns."""
        basis = self.linear_basis()
        if in_numpy() and isinstance(basis, Basis):
            return basis.pattern.multiply(self.entries(), columns)
        if basis is not None:
            return weighted_sum(self.weights(), basis.apply(columns))
        if in_numpy():
            entries = self.entries(), self.positions()
            return sp.coo_array(entries, shape=(self.size, self.size)) @ columns
        Q = self.precision()
        return in_batches(lambda column: times(Q, column), columns.T, 4 * Q.nse).T

    def root(self) -> Root:
        """A square root of the covariance, prepared on the host."""
        return Factored(
            plan(self.size, [self.positions()], self.coordinates()).factoriser
        )

    def realised(
        self,
        root: Root,
        z: Float[Array, "nodes k"],
        key: jax.Array | np.random.Generator,
    ) -> Float[Array, "nodes k"]:
        """Draws of the field, from the standard normal z that came from this key."""
        return root.colour(self, z)

    def parts(self) -> list["MarkovField"]:
        """The independent fields that add up to this one, in the order of the nodes."""
        return [self]

    def separated(self) -> "tuple[MarkovField, Callable[[], Tridiagonal]] | None":
        """If Q = T ⊗ S: the field in space, and a function that gives T."""
        return None

    def links(self) -> sp.csr_array:
        """A matrix that is positive wherever Q has an entry, on the host."""
        rows, columns = self.positions()
        entries = np.ones(len(rows)), (rows, columns)
        return canonical(sp.coo_array(entries, shape=(self.size, self.size)))

    def partition(self, parts: int) -> Int[Array, " nodes"]:
        """Labels for this many compact parts of Q's graph."""
        return partition(self.links(), None, parts)

    def map_count(self) -> int:
        """How many maps of the domain follow one another in the nodes."""
        return 1

    def lattice_shape(self) -> tuple[int, ...] | None:
        """The number of nodes along each axis, if they form a lattice."""
        return getattr(self.host_domain(), "shape", None)

    def grid(self) -> Int[np.ndarray, "..."] | None:
        """The numbers of the nodes at the first time, if they form a lattice."""
        return None if (domain := self.host_domain()) is None else domain.grid()

    def coordinates(self) -> Float[Array, "nodes axes"] | None:
        """The nodes in a Euclidean space, on the host."""
        return None if (domain := self.host_domain()) is None else domain.coordinates()

    def node_spacing(self) -> float:
        """The typical distance between nodes."""
        domain = self.host_domain()
        return np.inf if domain is None else float(domain.spacing)

    def areas(self) -> Float[Array, " nodes"]:
        """Each node's weight in an average over the domain."""
        return np.ones(self.size)

    def location_width(self) -> int:
        """How many numbers give a location."""
        return 1 if (domain := self.host_domain()) is None else domain.nodes.shape[1]

    def embed(self, locations: ArrayLike) -> Float[Array, "points axes"] | None:
        """The locations in the space of `coordinates`."""
        if (domain := self.host_domain()) is None:
            return None
        return domain.embed(as_points(locations, "locations"))

    def locate(self, locations: ArrayLike) -> tuple[Array, Array]:
        """The nodes and weights that give the field at each location.

        Both have shape (locations, corners).
        """
        if (domain := self.host_domain()) is not None:
            return domain.locate(locations)
        nodes = as_floats(locations, "locations")
        nodes = nodes[:, 0] if nodes.shape[1:] == (1,) else nodes
        if nodes.ndim != 1 or not np.isin(nodes, np.arange(self.size)).all():
            raise InputError(
                "This field has no coordinates, so locations must be a vector of node "
                f"numbers from 0 to {self.size - 1}. To use coordinates with a field "
                "of your own, keep its Mesh or Lattice among its attributes."
            )
        return nodes.astype(int)[:, None], np.ones((len(nodes), 1))

    def unresolved_variance(self, locations: ArrayLike) -> Float[Array, "..."]:
        """The variance that interpolating to each location leaves out, if known."""
        return np.zeros(())

    def anchors(self, nodes: Int[Array, "rows corners"]) -> Int[Array, "rows _"]:
        """Among the nodes that give each location's value, those that set it apart."""
        return nodes

    def require_direct(self) -> None:
        """Refuse to be observed directly, if the nodes' values are not the field's."""

    def redundant(self) -> Bool[Array, " nodes"]:
        """The nodes at or beside copies of one point, such as a pole: never scored."""
        return np.zeros(self.size, dtype=bool)

    def interior_nodes(self) -> Bool[Array, " nodes"]:
        """The nodes whose row of Q does not depend on the boundary condition."""
        raise InputError(
            "interior=True needs a field that knows its boundary, such as Matern. "
            "Leave the option out."
        )


def weighted_sum(weights: Array, parts: Array | list[Array]) -> Array:
    """Σ weights[k] parts[k], written out term by term so that XLA fuses it."""
    terms = [weights[k] * parts[k] for k in range(len(parts))]
    return sum(terms[1:], terms[0])
