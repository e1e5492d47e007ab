"""A model with its data, as one or two models that each have one linear predictor."""

from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np

from loosjax.backend import Array, Bool, Float, Int, is_traced, namespace, xnp
from loosjax.families import PREFIX, Binomial, Other, Response, Slopes, TwoPart, Values
from loosjax.models.specification import Specification


def parts_of(model: Specification) -> dict[str, Specification]:
    """By what their parameters' names start with. An offset goes to the amount."""
    if not isinstance(family := model.family, TwoPart):
        return {"": model}
    presence = model.with_attributes({"family": Binomial(None), "offset": None})
    shared = {"covariates": model.covariates, "offset": model.offset}
    return {
        "": presence,
        PREFIX: cast(Specification, family.positive.with_attributes(shared)),
    }


def values_of(model: Specification, y: Array) -> list[Array]:
    """The data of each part, with NaN where it is missing."""
    if not isinstance(model.family, TwoPart):
        return [y]
    xp = namespace(y)
    return [xp.sign(y), xp.where(y > 0, y, np.nan)]


def response_of(part: Specification) -> Response:
    """A part's family."""
    return cast(Response, part.family)


def weights_of(model: Specification) -> Float[Array, " sites"]:
    """Those of a family that is not Gaussian: ones, unless it was given any."""
    weights = cast(Other, model.family).weights
    return np.ones(model.size) if weights is None else weights


def seen_sites(y: Array) -> Int[np.ndarray, " seen"]:
    """Those that any replicate has a value at, or may have."""
    if is_traced(y) or np.isnan(y).all():
        return np.arange(y.shape[1])
    return np.flatnonzero(~np.isnan(y).all(axis=0))


class Data(NamedTuple):
    """One replicate of one part, at some sites. A missing value adds nothing."""

    family: Response
    values: Values
    is_seen: Bool[Array, " sites"]
    mean: Float[Array, " sites"]
    """The linear predictor without the field."""

    @staticmethod
    def of(part: Specification, y: Array, mean: Array, sites: Array) -> "Data":
        """From that replicate's values and mean at all sites."""
        y, mean = xnp.asarray(y), xnp.asarray(mean)
        is_seen = ~xnp.isnan(y[sites])
        # Every family can have the value 1.
        values = Values(
            xnp.where(is_seen, y[sites], 1.0), xnp.asarray(weights_of(part))[sites]
        )
        return Data(response_of(part), values, is_seen, mean[sites])

    def predictor(self, f: Array) -> Array:
        """With the field's values f. It is kept in range where nothing is seen."""
        return xnp.where(self.is_seen, self.mean + f, 0.0)

    def total(self, terms: Array) -> Array:
        """Their sum over what is seen."""
        return xnp.where(self.is_seen, terms, 0.0).sum()

    def kernel(self, f: Array) -> Array:
        """The log density, less what does not depend on the predictor."""
        return self.total(self.family.kernel(self.values, self.predictor(f)))

    def log_density(self, f: Array) -> Array:
        """That of the observations, given the field."""
        return self.kernel(f) + self.total(self.family.constant(self.values))

    def slopes(self, f: Array) -> Slopes:
        """As the family's."""
        return self._seen(self.family.slopes(self.values, self.predictor(f)))

    def information(self, f: Array) -> Slopes:
        """As the family's."""
        return self._seen(self.family.information(self.values, self.predictor(f)))

    def steady_weight(self, f: Array) -> Array:
        """As the family's."""
        return self.is_seen * self.family.steady_weight(self.values, self.predictor(f))

    def _seen(self, slopes: Slopes) -> Slopes:
        return Slopes(*(self.is_seen * part for part in slopes))


def means_of(part: Specification, count: int) -> Float[Array, "replicates sites"]:
    """The linear predictor without the field, in each of so many replicates."""
    return xnp.broadcast_to(part.mean().reshape(-1, part.size), (count, part.size))


def each_replicate(part: Specification, y: Array, sites: Array) -> Iterator[Data]:
    """On the host."""
    for values, mean in zip(y, means_of(part, len(y)), strict=True):
        yield Data.of(part, values, mean, sites)
