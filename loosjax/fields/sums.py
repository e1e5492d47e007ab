"""Sums of independent fields."""

import abc
import itertools
from collections.abc import Collection, Iterator
from typing import Self

import equinox as eqx
import numpy as np
from typing_extensions import override

from loosjax.backend import Array, ArrayLike, Float, Int, Scalar, as_floats, xnp
from loosjax.domains import Domain
from loosjax.errors import InputError
from loosjax.fields.custom import as_field
from loosjax.fields.field import MarkovField
from loosjax.fields.maths.roots import Root
from loosjax.fields.spde import LENGTH
from loosjax.parameters import Limit, Parameter, Values
from loosjax.sparse import BCOO, Positions, block_diagonal


class Stack(MarkovField):
    """Independent parts whose nodes follow one another, and whose values add up."""

    @override
    @abc.abstractmethod
    def parts(self) -> list[MarkovField]:
        """The parts, at the present parameters."""

    @property
    @override
    def size(self) -> int:
        """The number of nodes in all parts."""
        return sum(part.size for part in self.parts())

    @override
    def precision(self) -> BCOO:
        """The parts' precisions along the diagonal."""
        self.require_values()
        return block_diagonal([part.precision() for part in self.parts()])

    def _placed(self) -> Iterator[tuple[MarkovField, int]]:
        """Each part, and the number of its first node."""
        first = 0
        for part in self.parts():
            yield part, first
            first += part.size

    @override
    def entries(self) -> Float[Array, " entries"]:
        return xnp.concatenate([part.entries() for part in self.parts()])

    @override
    def positions(self) -> Positions:
        shifted = [np.add(part.positions(), first) for part, first in self._placed()]
        rows, columns = np.hstack(shifted)
        return rows, columns

    @override
    def coordinates(self) -> Float[Array, "nodes axes"] | None:
        found = [part.coordinates() for part in self.parts()]
        known = [points for points in found if points is not None]
        if len(known) < len(found):
            return None
        # A part without a time lies at the middle one.
        widest = max(known, key=lambda points: points.shape[1])
        middle = np.median(widest, axis=0)
        filled = [
            np.hstack([np.tile(middle[: -points.shape[1]], (len(points), 1)), points])
            for points in known
        ]
        return np.vstack(filled)

    @override
    def location_width(self) -> int:
        return max(part.location_width() for part in self.parts())

    @override
    def embed(self, locations: ArrayLike) -> Float[Array, "points axes"] | None:
        widest = max(self.parts(), key=lambda part: part.location_width())
        return widest.embed(locations)

    @override
    def locate(self, locations: ArrayLike) -> tuple[Array, Array]:
        nodes = []
        weights = []
        for part, first in self._placed():
            own_nodes, own_weights = part.locate(self._locations_for(part, locations))
            nodes.append(own_nodes + first)
            weights.append(own_weights)
        return np.hstack(nodes), np.hstack(weights)

    def _locations_for(self, part: MarkovField, locations: ArrayLike) -> ArrayLike:
        """The last of the coordinates, for a part that takes fewer than others."""
        width = part.location_width()
        if width == self.location_width():
            return locations
        return np.atleast_2d(as_floats(locations, "locations"))[:, -width:]

    @override
    def anchors(self, nodes: Int[Array, "rows corners"]) -> Int[Array, "rows _"]:
        """The nodes of the largest part. Its first stands in for those of the rest."""
        part, first = max(self._placed(), key=lambda placed: placed[0].size)
        own = (nodes >= first) & (nodes < first + part.size)
        stand_in = nodes[np.arange(len(nodes)), own.argmax(axis=1), None]
        return np.where(own, nodes, stand_in)

    @override
    def root(self) -> Root:
        starts = [first for _, first in self._placed()]
        return _Roots([part.root() for part in self.parts()], (*starts, self.size))

    @override
    def require_direct(self) -> None:
        raise InputError(
            f"A {type(self).__name__} adds up several Markov fields, and their sum is "
            "not Markov. Use Latent(field, locations), with noise_sd=0 if there is no "
            "noise."
        )


class Sum(Stack):
    """The sum of independent fields, each on its own domain, for use in `Latent`.

    The keywords name the parts, and their parameters: "short.kappa" below. List parts
    from the shortest range to the longest, which is how they start. With
    `one_range=True`, Matérn parts all have the range of the first.

    A part with fewer coordinates than another takes the last ones. So with locations
    (replicate, x, y), `Sum(each=Replicated(field, count), shared=other)` gives every
    replicate a field of its own and a pattern that all share.

    >>> from loosjax import Lattice, Matern
    >>> fine, coarse = Lattice(range(21)), Lattice([0, 10, 20])
    >>> Sum(short=Matern(fine), long=Matern(coarse)).size
    24
    """

    names: tuple[str, ...] = eqx.field(static=True)
    _fields: list[MarkovField]
    one_range: bool = eqx.field(static=True)

    def __init__(self, /, *unnamed: object, **fields: eqx.Module | bool) -> None:
        is_switch = isinstance(fields.get("one_range"), bool)  # and no part's name
        self.one_range = is_switch and bool(fields.pop("one_range"))
        if (
            unnamed
            or len(fields) < 2
            or not all(name.isidentifier() for name in fields)
        ):
            raise InputError(
                "Sum needs two or more fields, each with a name: "
                "Sum(short=Matern(fine_mesh), long=Matern(coarse_mesh))."
            )
        self.names = tuple(fields)
        self._fields = [as_field(field) for field in fields.values()]
        if self.one_range:
            if not all("kappa" in field.quantities() for field in self._fields):
                raise InputError(
                    "one_range=True needs parts that are all Matérn fields."
                )
            self._fields = self._tied(self._fields)

    def _tied(self, fields: list[MarkovField]) -> list[MarkovField]:
        if not self.one_range:
            return fields
        kappa = {"kappa": fields[0].quantities()["kappa"].value}
        return [fields[0], *(field.with_values(kappa) for field in fields[1:])]

    def _within(self, name: str, keys: Collection[str]) -> dict[str, str]:
        return within(name, keys)

    def __getitem__(self, name: str) -> object:
        """The part of this name."""
        return dict(self._named())[name].as_given

    @override
    def parts(self) -> list[MarkovField]:
        return self._fields

    def _named(self) -> Iterator[tuple[str, MarkovField]]:
        return zip(self.names, self._fields, strict=True)

    @override
    def arguments(self) -> dict[str, object]:
        tied = {"one_range": True} if self.one_range else {}
        return {name: self[name] for name in self.names} | tied

    @override
    def describe(self) -> str:
        return (
            " + ".join(_about(name, field.describe()) for name, field in self._named())
            + ", of one range" * self.one_range
        )

    def _joined(self, found: list[dict[str, Parameter]]) -> dict[str, Parameter]:
        """The parameters of all parts, with the part's name on each and its advice."""

        def named(name: str, limit: Limit | None) -> Limit | None:
            return limit._replace(advice=_about(name, limit.advice)) if limit else None

        return {
            _key(name, key): p._replace(
                lower=named(name, p.lower), upper=named(name, p.upper)
            )
            for name, parameters in zip(self.names, found, strict=True)
            for key, p in parameters.items()
            if not (self.one_range and key in LENGTH and name != self.names[0])
        }

    @override
    def parameters(self) -> dict[str, Parameter]:
        return self._joined([field.parameters() for field in self._fields])

    @override
    def quantities(self) -> dict[str, Parameter]:
        return self._joined([field.quantities() for field in self._fields])

    @override
    def with_values(self, values: Values) -> Self:
        fields = [
            field.with_values(
                {own: values[key] for own, key in self._within(name, values).items()}
            )
            for name, field in self._named()
        ]
        return self.with_attributes({"_fields": self._tied(fields)})

    @override
    def respelled(self, names: Collection[str]) -> Self:
        fields = [
            field.respelled(self._within(name, names)) for name, field in self._named()
        ]
        return self.with_attributes({"_fields": self._tied(fields)})

    @override
    def scaling(self) -> dict[str, float] | None:
        found = {}
        for name, field in self._named():
            if (scaling := field.scaling()) is None:
                return None
            found |= {_key(name, key): power for key, power in scaling.items()}
        return found

    @override
    def node_spacing(self) -> float:
        return min(field.node_spacing() for field in self._fields)

    @override
    def unresolved_variance(self, locations: ArrayLike) -> Array:
        """That of the finest parts, which take up what the coarser ones miss."""
        variances = [
            field.unresolved_variance(self._locations_for(field, locations))
            for field in self._fields
            if field.node_spacing() <= 1.5 * self.node_spacing()
        ]
        return sum(variances[1:], variances[0])

    @override
    def time_axes(self) -> int:
        return max(field.time_axes() for field in self._fields)

    @override
    def linked_times(self) -> np.ndarray | None:
        found = (field.linked_times() for field in self._fields)
        return next((times for times in found if times is not None), None)

    @override
    def spatial_domains(self) -> list[Domain]:
        return [domain for field in self._fields for domain in field.spatial_domains()]

    @override
    def variogram(self, offsets: Float[np.ndarray, "... axes"]) -> np.ndarray | None:
        widths = {field.location_width() - field.time_axes() for field in self._fields}
        if len(widths) > 1:
            return None
        found = [field.variogram(offsets) for field in self._fields]
        known = [part for part in found if part is not None]
        return np.sum(known, axis=0) if len(known) == len(found) else None

    @override
    def smoothness(self) -> float:
        return self._fields[0].smoothness()

    @override
    def guessed(self, sd: Scalar, reach: Scalar) -> Self:
        # The parts share the variance equally, and their ranges rise in order.
        factors = np.geomspace(1 / 3, 3, len(self._fields)) ** (not self.one_range)
        fields = [
            field.guessed(sd / len(factors) ** 0.5, reach * factor)
            for field, factor in zip(self._fields, factors, strict=True)
        ]
        return self.with_attributes({"_fields": self._tied(fields)})

    @override
    def advice(self, nodes: np.ndarray | None = None) -> list[str]:
        assert nodes is not None  # a sum is never observed directly
        notes = []
        for name, (part, first) in zip(self.names, self._placed(), strict=True):
            own = nodes[(nodes >= first) & (nodes < first + part.size)] - first
            notes += [_about(name, note) for note in part.advice(own)]
        return notes


class _Roots(Root[Stack]):
    """A block-diagonal root, with a block for each part."""

    roots: list[Root]
    edges: tuple[int, ...] = eqx.field(static=True)
    """The first node of each part, and then the number of nodes."""

    @property
    @override
    def is_spectral(self) -> bool:
        return all(root.is_spectral for root in self.roots)

    @override
    def blocks(self, field: Stack) -> list[tuple[Root, MarkovField]]:
        pairs = zip(self.roots, field.parts(), strict=True)
        return [block for root, part in pairs for block in root.blocks(part)]

    def _split(self, x: Array) -> list[Array]:
        return [x[start:stop] for start, stop in itertools.pairwise(self.edges)]

    @override
    def log_determinant(self, field: Stack) -> Array:
        blocks = zip(self.roots, field.parts(), strict=True)
        terms = [root.log_determinant(part) for root, part in blocks]
        return sum(terms[1:], terms[0])

    @override
    def colour(self, field: Stack, z: Array) -> Array:
        blocks = zip(self.roots, field.parts(), self._split(z), strict=True)
        return xnp.concatenate([root.colour(part, x) for root, part, x in blocks])

    @override
    def half(self, field: Stack, b: Array) -> Array:
        blocks = zip(self.roots, field.parts(), self._split(b), strict=True)
        return xnp.concatenate([root.half(part, x) for root, part, x in blocks])

    @override
    def rotate(self, b: Array) -> Array:
        blocks = zip(self.roots, self._split(b), strict=True)
        return np.concatenate([root.rotate(x) for root, x in blocks])


def within(name: str, keys: Collection[str]) -> dict[str, str]:
    """The keys that belong to the named part, by what is left without that name."""
    start = f"{name}."
    return {key.removeprefix(start): key for key in keys if key.startswith(start)}


def _key(name: str, key: str) -> str:
    return f"{name}.{key}" if name else key


def _about(name: str, text: str) -> str:
    return f"{name}: {text}" if name else text
