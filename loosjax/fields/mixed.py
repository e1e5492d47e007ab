"""A field together with the other terms of a formula: groups, smooths and slopes."""

from collections.abc import Collection, Iterator, Mapping
from typing import Self

import numpy as np
from typing_extensions import override

from loosjax.backend import Array, ArrayLike, Float, Host, Scalar, as_floats
from loosjax.errors import InputError
from loosjax.fields.custom import as_field
from loosjax.fields.effects import Effect, Grouped, Rows
from loosjax.fields.field import MarkovField
from loosjax.fields.sums import Sum, within


class Mixed(Sum):
    """The parameters of `field` keep their names, and an effect's start with its own.

    Each site has an input for each effect, in order. An effect that is itself a field
    is a slope that varies in space: it multiplies its input, less that input's centre.
    Locations that come without inputs get the field alone.
    """

    _sites: Host
    """The sites' inputs, and the inputs' centres."""

    def __init__(
        self,
        field: MarkovField,
        effects: Mapping[str, MarkovField],
        inputs: ArrayLike,
        centres: ArrayLike,
    ) -> None:
        self.names = ("", *effects)
        self._fields = [as_field(part) for part in (field, *effects.values())]
        self.one_range = False
        given, middle = (np.asarray(as_floats(a, "inputs")) for a in (inputs, centres))
        is_aligned = given.ndim == 2 and given.shape[1:] == middle.shape == (
            len(effects),
        )
        if not (is_aligned and np.isfinite(given + middle).all() and all(effects)):
            raise InputError(
                "Each effect needs a name, and a finite input at each site."
            )
        self._sites = Host((given, middle))

    @property
    def inputs(self) -> Float[np.ndarray, "sites effects"]:
        """Those of the model's own sites."""
        return self._sites.value[0]

    @property
    def _base(self) -> MarkovField:
        return self._fields[0]

    @override
    def arguments(self) -> dict[str, object]:
        effects = dict(zip(self.names[1:], self._fields[1:], strict=True))
        inputs, centres = self._sites.value
        return {
            "field": self._base,
            "effects": effects,
            "inputs": inputs,
            "centres": centres,
        }

    @override
    def _within(self, name: str, keys: Collection[str]) -> dict[str, str]:
        if name:
            return super()._within(name, keys)
        taken = {
            key for other in self.names[1:] for key in within(other, keys).values()
        }
        return {key: key for key in keys if key not in taken}

    @override
    def location_width(self) -> int:
        return self._base.location_width()

    @override
    def embed(self, locations: ArrayLike) -> Float[Array, "points axes"] | None:
        return self._base.embed(locations)

    @override
    def locate(self, locations: ArrayLike) -> tuple[Array, Array]:
        return self._base.locate(locations)

    def locate_with(
        self, locations: ArrayLike, inputs: Float[np.ndarray, "sites effects"]
    ) -> Rows:
        """As `locate`, with the effects."""
        nodes, weights = ([np.asarray(part)] for part in self.locate(locations))
        if len(inputs) != len(nodes[0]):
            raise InputError("The effects need a row of inputs for each location.")
        for (part, first), column, centre in self._effects(inputs):
            if isinstance(part, Effect):
                own = part.rows(column)
            else:
                corners, shares = part.locate(self._locations_for(part, locations))
                own = corners, shares * (column - centre)[:, None]
            nodes.append(np.asarray(own[0]) + first)
            weights.append(np.asarray(own[1]))
        return np.hstack(nodes), np.hstack(weights)

    def slope_inputs(self) -> Float[np.ndarray, "sites slopes"]:
        """The inputs of the slopes that vary."""
        return self.inputs[
            :, [not isinstance(part, Effect) for part in self._fields[1:]]
        ]

    def unknown_variance(self, inputs: Float[np.ndarray, "sites effects"]) -> Array:
        """That of the effects of groups which the data lacks."""
        parts = [
            (column < 0) * part.node_sd**2
            for (part, _), column, _ in self._effects(inputs)
            if isinstance(part, Grouped)
        ]
        return sum(parts, np.zeros(len(inputs)))

    def _effects(
        self, inputs: np.ndarray
    ) -> Iterator[tuple[tuple[MarkovField, int], np.ndarray, float]]:
        """Each effect with its first node, its column of inputs and their centre."""
        placed = list(self._placed())[1:]
        return zip(placed, inputs.T, self._sites.value[1], strict=True)

    @override
    def coordinates(self) -> Float[Array, "nodes axes"] | None:
        """An `Effect`'s are NaN, which an ordering places by their links."""
        if (own := self._base.coordinates()) is None:
            return None
        found = [own]
        for part in self._fields[1:]:
            points = np.full((part.size, own.shape[1]), np.nan)
            if (places := part.coordinates()) is not None:
                points[:] = np.median(own, axis=0)
                points[:, -places.shape[1] :] = places
            found.append(points)
        return np.vstack(found)

    @override
    def unresolved_variance(self, locations: ArrayLike) -> Array:
        return self._base.unresolved_variance(locations)

    @override
    def variogram(self, offsets: Float[np.ndarray, "... axes"]) -> None:
        return None

    @override
    def guessed(self, sd: Scalar, reach: Scalar) -> Self:
        fields = [self._base.guessed(sd, reach)]
        for (part, _), column, centre in self._effects(self.inputs):
            size = (
                1.0 if isinstance(part, Effect) else np.median(np.abs(column - centre))
            )
            fields.append(part.guessed(sd / 2 / (size or np.ptp(column)), reach))
        return self.with_attributes({"_fields": fields})
