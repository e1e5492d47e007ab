"""What models and inference need from a field."""

import abc
import copy
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import equinox as eqx
import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float, Int

from loosjax.arrays import Array, as_floats, in_batches, is_traced, namespace
from loosjax.domains.base import Domain, as_points
from loosjax.errors import InputError
from loosjax.fields.roots import Factored, Root
from loosjax.sparse.matrices import BCOO, times
from loosjax.sparse.ordering import partition
from loosjax.sparse.solver import Positions, plan


class Limit(NamedTuple):
    """A default bound on a parameter, and what it means when a fit ends there."""

    value: Any
    advice: str = ""
    flattens_mean: bool = False
    """Whether, at a bound on this side, the field absorbs a constant in the mean."""
    relative: bool = False
    """Whether the value is a multiple of the data's spread."""
    drops_out: bool = False
    """Whether this bound only means that a part of the model is not needed."""

    def at(self, spread: Array) -> Array:
        """The bound for data of this spread."""
        return self.value * spread if self.relative else self.value


class Parameter(NamedTuple):
    """A number or vector that a fit can estimate, on its natural scale."""

    value: Any
    """None until the user gives one or a fit finds a start."""
    positive: bool = False
    """Positive parameters are optimised, and get intervals, on the log scale."""
    lower: Limit | None = None
    upper: Limit | None = None
    shape: tuple[int, ...] = ()
    """() for a number, (length,) for a vector."""
    unit: Any = None
    """A large change, if optimised on the natural scale; by default its own size."""
    between: tuple[Any, Any] | None = None
    """An open interval, for a parameter that is optimised on the logit scale."""

    @property
    def ends(self) -> tuple[Any, Any]:
        """The natural values that the optimiser's scale sends to infinity."""
        return self.between or (0.0 if self.positive else -np.inf, np.inf)

    def to_scale(self, value: Array) -> Array:
        """A natural value on the optimiser's scale."""
        xp = namespace(value, self.between)
        if self.between is not None:
            return xp.log(value - self.between[0]) - xp.log(self.between[1] - value)
        return xp.log(value) if self.positive else value

    def from_scale(self, theta: Array) -> Array:
        """The inverse of `to_scale`."""
        xp = namespace(theta, self.between)
        if self.between is not None:
            low, high = self.between
            return xp.asarray(low + (high - low) * (1 + xp.tanh(theta / 2)) / 2)
        return xp.asarray(xp.exp(theta)) if self.positive else theta

    def stretch(self, value: Array) -> Array:
        """The derivative of `from_scale`, at a natural value."""
        if self.between is not None:
            low, high = self.between
            return (value - low) * (high - value) / (high - low)
        return value if self.positive else 1.0


def spell(values: Mapping[str, Any]) -> str:
    """Named values to five digits, on one line."""

    def one(value: Any) -> str:
        if np.ndim(value):
            return f"[{', '.join(map(one, value))}]"
        return "?" if value is None else format(float(value), ".5g")

    return ", ".join(f"{name}={one(value)}" for name, value in values.items())


class Parametric(eqx.Module):
    """Something with named parameters: a field or a model."""

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            # Equinox makes a pytree of each method that is looked up, which takes a
            # tenth of a quick fit. Private ones are never passed to JAX.
            if name[0] == "_":
                return object.__getattribute__(self, name)
            return eqx.Module.__getattribute__(self, name)

    def __repr__(self) -> str:
        try:
            values = spell({name: p.value for name, p in self._parameters().items()})
            return f"<{type(self).__name__}: {self._describe()}; {values}>"
        except Exception:
            return eqx.tree_pformat(self)  # JAX has put other things in the leaves

    @abc.abstractmethod
    def _describe(self) -> str:
        """A phrase for the summary."""

    @abc.abstractmethod
    def _parameters(self) -> dict[str, Parameter]:
        """The parameters, in a fixed order."""

    @abc.abstractmethod
    def _replace(self, values: Mapping[str, Any]) -> Self:
        """A copy with new values for some of the parameters, unchecked."""

    def _arguments(self) -> dict[str, Any]:
        """What the constructor needs to build this again, for a saved fit."""
        raise NotImplementedError

    def _quantities(self) -> dict[str, Parameter]:
        """The parameters and what follows from them, such as a range from κ."""
        return self._parameters()

    def _respell(self, names: Collection[str]) -> Self:
        """The same thing, with the named quantities among its parameters."""
        return self

    def _start(self, sd: Array, misfit: Callable[[Any], Array]) -> Self:
        """A copy with a starting value for every parameter that has none.

        `sd` is the data's spread about its mean. `misfit(candidate)` is the robust
        spread of a candidate's standardised leave-one-out residuals: 1 is calibrated.
        """
        self._require_values()
        return self

    def _guess(self, sd: Array, reach: Array) -> Self:
        """A copy with starting values for a field of about this sd and range."""
        self._require_values()
        return self

    def _smoothness(self) -> float:
        """Roughly the Matérn ν that the field resembles."""
        return 1.0

    def _variogram(self, offsets: Float[np.ndarray, "... axes"]) -> np.ndarray | None:
        """Half the variance of a difference across each offset in space, at one time.

        It is worked out on the host. None if there is no formula for it.
        """
        return None

    def _time_axes(self) -> int:
        """How many of a location's first coordinates are times, and not places."""
        return 0

    def _scaling(self) -> dict[str, float] | None:
        """The powers of c by which parameters change when the field is multiplied by c.

        None if parameters cannot absorb a factor. Knowing this saves a direction in
        every derivative of a factorisation.
        """
        return None

    def _advice(self, nodes: Array | None = None) -> list[str]:
        """Warnings about fitted values. `nodes` are those that noisy data touches."""
        return []

    def _fill(self, values: Mapping[str, Any]) -> Self:
        """A copy with these values for the parameters that have none."""
        present = self._parameters()
        return self._replace(
            {k: v for k, v in values.items() if present[k].value is None}
        )

    def _with(self, attributes: Mapping[str, Any]) -> Self:
        """A copy with other attributes, unchecked."""
        changed = copy.copy(self)
        for name, value in attributes.items():
            object.__setattr__(changed, name, value)
        return changed

    def _require_values(self) -> None:
        """Refuse to go on while a parameter has no value."""
        missing = [name for name, p in self._parameters().items() if p.value is None]
        if missing:
            raise InputError(
                f"No value was given for {' or '.join(missing)}. Give one when you "
                "build the model, or fit it and use result.model."
            )


class Field(Parametric):
    """A zero-mean Gaussian Markov random field."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of nodes."""

    @abc.abstractmethod
    def precision(self) -> BCOO:
        """The sparse, symmetric, positive definite precision matrix Q."""

    def _entries(self) -> Float[Array, " entries"]:
        """Q's values, in the order of `_positions`."""
        return self.precision().data

    @abc.abstractmethod
    def _positions(self) -> Positions:
        """The row and column of each entry of Q, on the host."""

    def _times(self, columns: Float[Array, "nodes k"]) -> Float[Array, "nodes k"]:
        """Q @ columns."""
        if (linear := self._linear()) is None:
            Q = self.precision()
            return in_batches(lambda column: times(Q, column), columns.T, 4 * Q.nse).T
        products, weights = linear[0].apply(columns), linear[1]()
        return sum(weights[k] * products[k] for k in range(len(products)))

    def _maps(self) -> int:
        """How many maps of the domain follow one another in the nodes."""
        return 1

    def _shape(self) -> tuple[int, ...] | None:
        """The number of nodes along each axis, if they form a lattice."""
        return getattr(self._domain(), "shape", None)

    def _grid(self) -> Int[np.ndarray, "..."] | None:
        """The numbers of the nodes at the first time, if they form a lattice."""
        return None if (domain := self._domain()) is None else domain._grid()

    def _partition(self, parts: int) -> Int[Array, " nodes"]:
        """Labels for compact parts of Q's graph."""
        rows, columns = self._positions()
        graph = sp.csr_array((np.ones(len(rows)), (rows, columns)), (self.size,) * 2)
        return partition(graph, None, parts)

    def _domain(self) -> Domain | None:
        """Where the nodes lie, on the host, if they lie anywhere."""
        return None

    def _coordinates(self) -> Float[Array, "nodes axes"] | None:
        """The nodes in a Euclidean space, on the host."""
        return None if (domain := self._domain()) is None else domain._positions()

    def _width(self) -> int:
        """How many numbers give a location."""
        return 1 if (domain := self._domain()) is None else domain.nodes.shape[1]

    def _embed(self, locations: Any) -> Float[Array, "points axes"] | None:
        """The locations in the space of `_coordinates`."""
        domain = self._domain()
        return (
            None if domain is None else domain._embed(as_points(locations, "locations"))
        )

    def _locate(self, locations: Any) -> tuple[Array, Array]:
        """The nodes and weights that give the field at each location."""
        if (domain := self._domain()) is not None:
            return domain._locate(locations)
        nodes = as_floats(locations, "locations")
        nodes = nodes[:, 0] if nodes.shape[1:] == (1,) else nodes
        if nodes.ndim != 1 or not np.isin(nodes, np.arange(self.size)).all():
            raise InputError(
                "This field has no coordinates, so locations must be a vector of node "
                f"numbers from 0 to {self.size - 1}. To use coordinates with a field "
                "of your own, keep its Mesh or Lattice among its attributes."
            )
        return nodes.astype(int)[:, None], np.ones((len(nodes), 1))

    def _unresolved(self, locations: Any) -> Float[Array, "..."]:
        """The variance that interpolating to each location leaves out, if known."""
        return np.zeros(())

    def _spacing(self) -> float:
        """The typical distance between nodes."""
        return np.inf if (domain := self._domain()) is None else float(domain.spacing)

    def _anchors(self, nodes: Int[Array, "rows corners"]) -> Int[Array, "rows _"]:
        """Among the nodes that give each location's value, those that set it apart."""
        return nodes

    def _require_direct(self) -> None:
        """Refuse to be observed directly, if the nodes' values are not the field's."""

    def _root(self) -> Root:
        """A square root of the covariance, prepared on the host."""
        return Factored(
            plan(self.size, [self._positions()], self._coordinates()).solver
        )

    def _areas(self) -> Float[Array, " nodes"]:
        """Each node's weight in an average over the domain."""
        return np.ones(self.size)

    def _redundant(self) -> Bool[Array, " nodes"]:
        """The nodes at or beside copies of one point, such as a pole: never scored."""
        return np.zeros(self.size, dtype=bool)

    def _interior(self) -> Bool[Array, " nodes"]:
        """The nodes whose row of Q does not depend on the boundary condition."""
        raise InputError(
            "interior=True needs a field that knows its boundary, such as Matern. "
            "Leave the option out."
        )

    def _linear(self) -> tuple[Any, Callable[[], Array]] | None:
        """A `Basis` M_k and weights a_k with Q = Σ a_k M_k, if Q has that form.

        The matrices are free of parameters, so a fit multiplies them with the data
        only once.
        """
        return None


def positive_scalar(value: Any, name: str) -> Array | None:
    """A user's value for a positive parameter, checked unless it is traced."""
    if value is None:
        return None
    value = as_floats(value, name)
    if value.shape != ():
        raise InputError(f"{name} must be one number, but has shape {value.shape}.")
    if not is_traced(value) and not 0 < value < np.inf:
        raise InputError(
            f"{name} must be positive and finite, not {value}. Leave it out to start "
            "from the data."
        )
    return value


def scalar_between(value: Any, name: str, low: Any, high: Any) -> Array | None:
    """A user's value for a parameter in an open interval, checked unless traced."""
    if value is None:
        return None
    value = as_floats(value, name)
    if value.shape or not (is_traced(value) or low < value < high):
        raise InputError(
            f"{name} must be one number strictly between {low:.6g} and {high:.6g}, not "
            f"{value}. Leave it out to start from the data."
        )
    return value
