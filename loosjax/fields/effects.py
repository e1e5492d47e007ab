"""Random effects: independent coefficients, which a site's input picks out."""

import abc
from typing import ClassVar, Self

import equinox as eqx
import numpy as np
import scipy.linalg
from typing_extensions import override

from loosjax.backend import Array, ArrayLike, Float, Host, Int, Scalar, as_floats, xnp
from loosjax.errors import InputError
from loosjax.fields.field import MarkovField
from loosjax.fields.maths.roots import Root
from loosjax.fields.maths.spellings import known
from loosjax.parameters import Limit, Parameter, positive_scalar
from loosjax.sparse import BCOO, Positions, from_entries

Rows = tuple[Int[np.ndarray, "sites width"], Float[np.ndarray, "sites width"]]
"""The nodes and the weights that give each site its value."""

_UNSEEN = Limit(
    1.5,
    "sd was stopped at 1.5 times the data's spread. Each value is predicted from its "
    "own group, so leave-one-out barely sees how much groups differ. If that matters, "
    "say score='reml' (--score reml).",
    relative=True,
    is_for_scores=True,
)


class Independent(MarkovField):
    """Nodes that lie nowhere, and are independent."""

    count: int = eqx.field(static=True)

    @property
    @abc.abstractmethod
    def node_sd(self) -> Scalar:
        """That of each."""

    @property
    @override
    def size(self) -> int:
        return self.count

    @override
    def positions(self) -> Positions:
        return np.arange(self.count), np.arange(self.count)

    @override
    def entries(self) -> Float[Array, " entries"]:
        return xnp.full(self.count, self.node_sd**-2.0)

    @override
    def precision(self) -> BCOO:
        self.require_values()
        return from_entries(self.entries(), *self.positions(), self.count)

    @override
    def root(self) -> Root:
        return _Scaled()


class _Scaled(Root[Independent]):
    """R is the sd times the identity."""

    @property
    @override
    def is_spectral(self) -> bool:
        return True

    @override
    def log_determinant(self, field: Independent) -> Array:
        return -2 * field.count * xnp.log(field.node_sd)

    @override
    def colour(self, field: Independent, z: Array) -> Array:
        return field.node_sd * z

    @override
    def half(self, field: Independent, b: Array) -> Array:
        return field.node_sd * b


class NoField(Independent):
    """The field of a model that has none: one node, which no site sees."""

    width: int = eqx.field(static=True)

    def __init__(self, width: int = 0) -> None:
        """`width` is the number of the sites' coordinates, which are ignored."""
        self.count = 1
        self.width = int(width)

    @property
    @override
    def node_sd(self) -> Scalar:
        return 1.0

    @override
    def parameters(self) -> dict[str, Parameter]:
        return {}

    @override
    def scaling(self) -> dict[str, float]:
        return {}

    @override
    def arguments(self) -> dict[str, object]:
        return {"width": self.width}

    @override
    def describe(self) -> str:
        return "No field"

    @override
    def location_width(self) -> int:
        return self.width

    @override
    def locate(self, locations: ArrayLike) -> Rows:
        shape = len(np.atleast_1d(as_floats(locations, "locations"))), 1
        return np.zeros(shape, dtype=int), np.zeros(shape)


class Effect(Independent):
    """Coefficients whose sd is a parameter."""

    _vanished: ClassVar[str]
    sd: Array | None

    @abc.abstractmethod
    def rows(self, inputs: Float[np.ndarray, " sites"]) -> Rows:
        """For sites with these inputs."""

    @property
    @override
    def node_sd(self) -> Scalar:
        return known(self.sd)

    @override
    def parameters(self) -> dict[str, Parameter]:
        lower = Limit(1e-4, self._vanished, relative=True, drops_out=True)
        return {"sd": Parameter(self.sd, True, lower)}

    @override
    def scaling(self) -> dict[str, float]:
        return {"sd": 1.0}

    @override
    def guessed(self, sd: Scalar, reach: Scalar) -> Self:
        return self.filled({"sd": sd})


class Grouped(Effect):
    """An intercept for each group. A site's input is its group's number, or −1."""

    _vanished: ClassVar[str] = (
        "sd ran to its bound: the groups differ no more than chance would make them."
    )

    def __init__(self, count: int, sd: Scalar | None = None) -> None:
        self.count = int(count)
        self.sd = positive_scalar(sd, "sd")

    @override
    def parameters(self) -> dict[str, Parameter]:
        return {"sd": super().parameters()["sd"]._replace(upper=_UNSEEN)}

    @override
    def arguments(self) -> dict[str, object]:
        return {"count": self.count, "sd": self.sd}

    @override
    def describe(self) -> str:
        return f"{self.count:,} random intercepts"

    @override
    def rows(self, inputs: Float[np.ndarray, " sites"]) -> Rows:
        if not np.isin(inputs, np.arange(-1, self.count)).all():
            raise InputError(f"A group's number must run from −1 to {self.count - 1}.")
        return inputs.astype(int).clip(0)[:, None], (inputs >= 0)[:, None] * 1.0


class Smooth(Effect):
    """What a natural cubic spline adds to a straight line, penalised by its curvature.

    `sd` is its typical size among the knots. Beyond them it goes on straight.
    """

    _vanished: ClassVar[str] = "sd ran to its bound: the smooth is a straight line."
    _spline: Host
    """The knots, and the matrix from `_powers` to the basis."""

    def __init__(self, knots: ArrayLike, sd: Scalar | None = None) -> None:
        at = np.asarray(as_floats(knots, "knots"))
        if at.ndim != 1 or not 3 <= len(at) <= 100 or not (np.diff(at) > 0).all():
            raise InputError("A smooth needs from 3 to 100 knots, in rising order.")
        self.count = len(at) - 2
        self.sd = positive_scalar(sd, "sd")
        cubics, line = np.split(_powers(at, at), [len(at)], axis=1)
        # Cubics that are orthogonal to a line have a straight sum beyond the knots.
        free = scipy.linalg.null_space(line.T)
        roughness, vectors = np.linalg.eigh(free.T @ cubics @ free)
        of_cubics = free @ vectors / np.sqrt(roughness.clip(1e-14 * roughness[-1]))
        to_basis = np.vstack([of_cubics, -np.linalg.lstsq(line, cubics @ of_cubics)[0]])
        size = np.sqrt(((_powers(at, at) @ to_basis) ** 2).sum(axis=1).mean())
        self._spline = Host((at, to_basis / size))

    @override
    def arguments(self) -> dict[str, object]:
        return {"knots": self._spline.value[0], "sd": self.sd}

    @override
    def describe(self) -> str:
        return f"a spline with {self.count + 2} knots"

    @override
    def rows(self, inputs: Float[np.ndarray, " sites"]) -> Rows:
        knots, to_basis = self._spline.value
        weights = _powers(inputs, knots) @ to_basis
        return np.broadcast_to(np.arange(self.count), weights.shape), weights


def _powers(x: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """|x − knot|³ for each knot, then 1 and x, with the knots' span as the unit."""
    x, at = ((values - knots[0]) / np.ptp(knots) for values in (x, knots))
    return np.column_stack([np.abs(x[:, None] - at) ** 3, np.ones(len(x)), x])
