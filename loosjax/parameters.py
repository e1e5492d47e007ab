"""Named parameters, each with its transform, its bounds and its role.

An optimiser sees them as one vector θ. Its scale is the logarithm for a positive
parameter, the logit for one within an interval, and otherwise the natural one.
"""

import abc
import copy
import enum
from collections.abc import Collection, Mapping
from typing import NamedTuple, Self, TypeVar

import equinox as eqx
import numpy as np

from loosjax.backend import (
    Array,
    Bool,
    Float,
    Module,
    Scalar,
    as_floats,
    is_traced,
    namespace,
)
from loosjax.errors import InputError, unknown

T = TypeVar("T")
Values = Mapping[str, Scalar | None]
"""Values on the natural scale, by the names of their parameters."""


class Role(enum.Enum):
    """The part of a model that a parameter belongs to."""

    MEAN = "mean"
    FIELD = "field"
    FAMILY = "family"


class Limit(NamedTuple):
    """A default bound on a parameter, and what it means when a fit ends there."""

    value: Scalar
    advice: str = ""
    flattens_mean: bool = False
    """Whether, at a bound on this side, the field absorbs a constant in the mean."""
    relative: bool = False
    """Whether the value is a multiple of the data's spread."""
    drops_out: bool = False
    """Whether this bound only means that a part of the model is not needed."""
    is_for_scores: bool = False
    """Whether an upper bound is lifted for an objective that sees all distances."""

    def at(self, spread: Scalar) -> Scalar:
        """The bound for data of this spread."""
        return self.value * spread if self.relative else self.value


class Parameter(NamedTuple):
    """A number or vector that a fit can estimate, on its natural scale."""

    value: Scalar | None
    """None until the user gives one or a fit finds a start."""
    positive: bool = False
    """Positive parameters are optimised, and get intervals, on the log scale."""
    lower: Limit | None = None
    upper: Limit | None = None
    shape: tuple[int, ...] = ()
    """() for a number, (length,) for a vector."""
    unit: Scalar | None = None
    """A large change, if optimised on the natural scale; by default its own size."""
    between: tuple[Scalar, Scalar] | None = None
    """An open interval, for a parameter that is optimised on the logit scale."""
    role: Role = Role.FIELD

    @property
    def ends(self) -> tuple[Scalar, Scalar]:
        """The natural values that the optimiser's scale sends to infinity."""
        return self.between or (0.0 if self.positive else -np.inf, np.inf)

    def to_scale(self, value: Scalar | None) -> Array:
        """A natural value on the optimiser's scale."""
        xp = namespace(value, self.between)
        natural = xp.asarray(value)
        if self.between is not None:
            low, high = self.between
            return xp.log(natural - low) - xp.log(high - natural)
        return xp.log(natural) if self.positive else natural

    def from_scale(self, theta: Array) -> Array:
        """The inverse of `to_scale`."""
        xp = namespace(theta, self.between)
        if self.between is not None:
            low, high = map(xp.asarray, self.between)
            return xp.asarray(low + (high - low) * (1 + xp.tanh(theta / 2)) / 2)
        return xp.asarray(xp.exp(theta)) if self.positive else theta

    def stretch(self, value: float) -> float:
        """The derivative of `from_scale`, at a natural value."""
        if self.between is not None:
            low, high = map(float, self.between)
            return (value - low) * (high - value) / (high - low)
        return value if self.positive else 1.0

    def large_change(self) -> Float[Array, " numbers"]:
        """For each number, on the optimiser's scale: `unit`, or 1, or its own size."""
        xp = namespace(self.value, self.unit)
        if self.unit is not None:
            change = self.unit
        elif self.positive or self.between:
            change = 1.0
        else:
            change = xp.maximum(xp.abs(self.value), 1.0)
        return xp.broadcast_to(change, self.shape).ravel()


class Entry(NamedTuple):
    """One number of a parameter, such as beta[1]."""

    name: str
    position: int | None
    parameter: Parameter

    @property
    def label(self) -> str:
        """Its name on the natural scale."""
        return self.name + ("" if self.position is None else f"[{self.position}]")

    @property
    def scaled_label(self) -> str:
        """Its name on the optimiser's scale."""
        if self.parameter.between is not None:
            return f"logit_{self.label}"
        return f"log_{self.label}" if self.parameter.positive else self.label

    @property
    def value(self) -> float:
        """Its natural value, on the host."""
        return float(np.asarray(self.parameter.value).ravel()[self.position or 0])

    @property
    def is_coefficient(self) -> bool:
        """Whether it multiplies a covariate in the mean."""
        return self.parameter.role is Role.MEAN

    def lookup(self, table: Mapping[str, T]) -> T | None:
        """What a table keyed by names or labels holds for this entry, or None."""
        return table.get(self.label, table.get(self.name))


class Layout:
    """Some parameters, laid out number by number as the vector θ.

    This is the one place that knows where the mean's coefficients β lie in θ.
    """

    def __init__(self, parameters: Mapping[str, Parameter]) -> None:
        self.parameters = parameters
        self.entries = [
            Entry(name, position, parameter)
            for name, parameter in parameters.items()
            for position in (range(parameter.shape[0]) if parameter.shape else [None])
        ]

    def __len__(self) -> int:
        return len(self.entries)

    @property
    def coefficients(self) -> list[Entry]:
        """The entries of β."""
        return [entry for entry in self.entries if entry.is_coefficient]

    @property
    def of_mean(self) -> Bool[np.ndarray, " size"]:
        """Where β lies in θ."""
        return np.array([entry.is_coefficient for entry in self.entries], dtype=bool)

    @property
    def mean_axes(self) -> Float[np.ndarray, "size coefficients"]:
        """The matrix that puts a vector like β in its place in θ."""
        return np.eye(len(self))[:, self.of_mean]

    def where(self, mask: Bool[Array, " size"]) -> list[Entry]:
        """The entries that a mask over θ picks."""
        return [self.entries[k] for k in np.flatnonzero(mask)]

    def vector(self) -> Float[Array, " size"]:
        """θ at the parameters' values."""
        return _joined([p.to_scale(p.value).ravel() for p in self.parameters.values()])

    def units(self) -> Float[Array, " size"]:
        """A large change in each number of θ."""
        return _joined([p.large_change() for p in self.parameters.values()])

    def split(self, vector: Float[Array, " size"]) -> dict[str, Array]:
        """A vector like θ, cut into the parameters' shapes."""
        parts = {}
        start = 0
        for name, parameter in self.parameters.items():
            stop = start + (parameter.shape[0] if parameter.shape else 1)
            parts[name] = vector[start:stop].reshape(parameter.shape)
            start = stop
        return parts


def _joined(parts: list[Array]) -> Array:
    return namespace(parts).concatenate([np.zeros(0), *parts])


class Parametric(Module):
    """Something with named parameters: a field, a family or a model."""

    def __repr__(self) -> str:
        try:
            values = spell({name: p.value for name, p in self.parameters().items()})
            return f"<{type(self).__name__}: {self.describe()}; {values}>"
        except Exception:
            return eqx.tree_pformat(self)  # JAX has put other things in the leaves

    @abc.abstractmethod
    def parameters(self) -> dict[str, Parameter]:
        """What a fit estimates, in a fixed order."""

    def describe(self) -> str:
        """A phrase for the summary."""
        return type(self).__name__

    def with_values(self, values: Values) -> Self:
        """A copy with new values for some of the parameters, unchecked.

        By default a parameter is the attribute of the same name.
        """
        return self.with_attributes(values)

    def arguments(self) -> dict[str, object]:
        """What the constructor needs to build this again, for a saved fit."""
        raise NotImplementedError

    def quantities(self) -> dict[str, Parameter]:
        """The parameters and what follows from them, such as a range from κ."""
        return self.parameters()

    def respelled(self, names: Collection[str]) -> Self:
        """The same thing, with the named quantities among its parameters."""
        return self

    def scaling(self) -> dict[str, float] | None:
        """The powers of c by which parameters change if the data is multiplied by c.

        None if parameters cannot absorb a factor. Knowing this saves a direction in
        every derivative of a factorisation.
        """
        return None

    def value_of(self, name: str) -> float:
        """The value of a quantity that is one number, on the host."""
        return Entry(name, None, self.quantities()[name]).value

    def layout(self) -> Layout:
        """The parameters as one vector."""
        return Layout(self.parameters())

    def with_vector(self, theta: Float[Array, " size"]) -> Self:
        """A copy with the parameters in θ."""
        layout = self.layout()
        parts = layout.split(theta).items()
        return self.with_values(
            {name: layout.parameters[name].from_scale(part) for name, part in parts}
        )

    def filled(self, values: Values) -> Self:
        """A copy with these values for those of its parameters that have none."""
        empty = {name for name, p in self.parameters().items() if p.value is None}
        return self.with_values({k: v for k, v in values.items() if k in empty})

    def with_attributes(self, attributes: Mapping[str, object]) -> Self:
        """A copy with other attributes, unchecked."""
        return with_attributes(self, attributes)

    def require_values(self) -> None:
        """Refuse to go on while a parameter has no value."""
        missing = [name for name, p in self.parameters().items() if p.value is None]
        if missing:
            raise InputError(
                f"No value was given for {' or '.join(missing)}. Give one when you "
                "build the model, or fit it and use result.model."
            )


def with_attributes(module: T, attributes: Mapping[str, object]) -> T:
    """A copy of a frozen object with other attributes, made without its constructor."""
    changed = copy.copy(module)
    for name, value in attributes.items():
        object.__setattr__(changed, name, value)
    return changed


def spell(values: Values) -> str:
    """Named values to five digits, on one line."""

    def one(value: Scalar | None) -> str:
        if value is None:
            return "?"
        if np.ndim(value):
            return f"[{', '.join(map(one, np.asarray(value)))}]"
        return format(float(value), ".5g")

    return ", ".join(f"{name}={one(value)}" for name, value in values.items())


def checked_values(
    known: Mapping[str, Parameter], given: Mapping[str, object]
) -> dict[str, Array]:
    """A user's values for some of these parameters, checked unless they are traced."""
    values = {name: as_floats(value, str(name)) for name, value in given.items()}
    for name, value in values.items():
        if name not in known:
            raise unknown("parameter", name, known)
        low, high = known[name].ends
        is_inside = is_traced(value) or np.all((low < value) & (value < high))
        if value.shape != known[name].shape or not is_inside:
            count = (
                f"{known[name].shape[0]} numbers" if known[name].shape else "one number"
            )
            raise InputError(
                f"{name} must be {count} strictly between {low:g} and {high:g}, "
                f"not {value}."
            )
    return values


def positive_scalar(value: object, name: str) -> Array | None:
    """A user's value for a positive parameter, checked unless it is traced."""
    if value is None:
        return None
    number = as_floats(value, name)
    if number.shape != ():
        raise InputError(f"{name} must be one number, but has shape {number.shape}.")
    if not is_traced(number) and not 0 < number < np.inf:
        raise InputError(
            f"{name} must be positive and finite, not {number}. Leave it out to start "
            "from the data."
        )
    return number


def scalar_between(value: object, name: str, low: Scalar, high: Scalar) -> Array | None:
    """A user's value for a parameter in an open interval, checked unless traced."""
    if value is None:
        return None
    number = as_floats(value, name)
    if number.shape or not (is_traced(number) or low < number < high):
        raise InputError(
            f"{name} must be one number strictly between {low:.6g} and {high:.6g}, not "
            f"{number}. Leave it out to start from the data."
        )
    return number
