"""Starting values from a regression without the field."""

from typing import NamedTuple, TypeVar

import numpy as np

from loosjax.backend import (
    Array,
    Bool,
    Float,
    is_traced,
    robust,
    using_numpy,
    while_loop,
    xnp,
)
from loosjax.families import Response, TwoPart, Values
from loosjax.models import start
from loosjax.models.laplace.parts import parts_of, response_of, values_of, weights_of
from loosjax.models.specification import Specification

M = TypeVar("M", bound=Specification)

_ROUNDS = 30
_LONGEST = 3.0
"""No round moves a linear predictor further."""


class Regression(NamedTuple):
    """The coefficients, and their last change: zero, unless they are running off."""

    beta: Float[Array, " coefficients"]
    change: Float[Array, " coefficients"]
    rounds: Array


def linked(part: Specification, y: Array) -> Array:
    """A linear predictor near each value, with NaN in the gaps."""
    with using_numpy(not is_traced(part, y)):
        return response_of(part).linked(_values(part, y), xnp.nanmean(y))


def _values(part: Specification, y: Array) -> Values:
    return Values(y, xnp.broadcast_to(weights_of(part), y.shape))


def regress(
    part: Specification, y: Array, held: Bool[np.ndarray, " coefficients"]
) -> Regression:
    """By iterated weighted least squares, without moving the `held` coefficients."""
    with using_numpy(not is_traced(part, y)):
        X = xnp.broadcast_to(part.design(), (*y.shape, len(held))).reshape(y.size, -1)
        given = (
            xnp.where(held, part.coefficients(), 0.0)
            if held.any()
            else xnp.zeros(len(held))
        )
        base = xnp.broadcast_to(part.with_beta(given).mean(), y.shape).ravel()
        first = linked(part, y).ravel()
        is_seen = ~xnp.isnan(first)
        values = _values(part, y)
        family = response_of(part).started(
            values, first.reshape(y.shape) * 0 + xnp.nanmean(first), 1.0
        )
        values = Values(xnp.where(is_seen, y.ravel(), 1.0), values.weight.ravel())
        X = X * (is_seen[:, None] & ~held[None])
        # In this basis the columns are orthonormal, whatever their units.
        sizes = xnp.sqrt((X**2).sum(axis=0)) + 1e-300
        basis = (
            xnp.linalg.pinv(xnp.linalg.qr(X / sizes[None], mode="r")) / sizes[:, None]
        )
        U = X @ basis
        found = _iterate(
            family, values, U, base * is_seen, U.T @ xnp.nan_to_num(first - base)
        )
        return Regression(
            given + basis @ found.beta, basis @ found.change, found.rounds
        )


def _iterate(
    family: Response, values: Values, U: Array, base: Array, b: Array
) -> Regression:
    def longest(change: Array) -> Array:
        return xnp.abs(U @ change).max(initial=0.0) / family.unit

    def advance(last: Regression) -> Regression:
        m = base + U @ last.beta
        weighted = U.T * family.steady_weight(values, m)[None]
        change = robust.pseudo_inverse(weighted @ U) @ (family.slopes(values, m).g @ U)
        change = change / xnp.maximum(longest(change) / _LONGEST, 1.0)
        return Regression(last.beta + change, change, last.rounds + 1)

    def proceed(last: Regression) -> Array:
        return (last.rounds == 0) | (
            (longest(last.change) > 1e-6) & (last.rounds < _ROUNDS)
        )

    return while_loop(proceed, advance, Regression(b, 0 * b, xnp.asarray(0)))


def started(model: M, y: Array) -> M:
    """With a start for every parameter but the model's own β, which has one."""
    pairs = zip(parts_of(model).values(), values_of(model, y), strict=True)
    first, *others = (_started_part(part, own) for part, own in pairs)
    family = first.family
    if isinstance(model.family, TwoPart):
        family = model.family.with_attributes({"positive": others[0]})
    return model.with_attributes({"term": first.term, "family": family})


def _started_part(part: Specification, y: Array) -> Specification:
    if part.beta is None:
        part = part.with_beta(
            regress(part, y, np.zeros(part.covariates.shape[-1], bool)).beta
        )
    family, field = response_of(part), part.term.field
    with using_numpy(not is_traced(part, y)):
        mean = xnp.broadcast_to(part.mean(), y.shape)
        errors = linked(part, y) - mean
        errors = errors - robust.median(errors)
        guess = start.from_variogram(
            part.term.points(), errors, robust.scale(errors), field.smoothness()
        )
        share = guess.noise_sd**2 / (guess.noise_sd**2 + guess.sd**2)
        sd = guess.sd
        if family.link != "identity":  # where ties and zeros make a variogram rough
            sd = xnp.clip(sd, xnp.minimum(xnp.nanstd(errors) / 2, 0.7), 2.0)
            share = xnp.maximum(share, 0.2)
        family = family.started(_values(part, y), mean, share)
    return part.with_field(field.guessed(sd, guess.reach)).with_attributes(
        {"family": family}
    )
