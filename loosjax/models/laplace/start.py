"""Starting values from a regression without the field, and checks of the data."""

from collections.abc import Sequence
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
from loosjax.errors import InputError, some
from loosjax.families import PREFIX, Other, Response, TwoPart, Values
from loosjax.models import start
from loosjax.models.laplace.parts import parts_of, response_of, values_of, weights_of
from loosjax.models.specification import Specification

M = TypeVar("M", bound=Specification)

_ROUNDS = 30
_LONGEST = 3.0
"""No round moves a linear predictor further."""
_FAINT = 0.02
_LARGEST_SD = 5.0
_WILD = (
    "An sd exceeds 5 on the link's scale, as happens with few events. The Laplace "
    "approximation is then poor, and means may be far too large. Give a prior, such as "
    "priors={'sd': (2, 0.05)} (--prior sd=2,0.05)."
)
_COLLAPSED = (
    "The field has collapsed: the data shows no spatial structure beyond the "
    "covariates, and the range means nothing. Say model='none' (--model none), or give "
    "priors."
)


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


def require_variation(
    model: Specification,
    y: np.ndarray,
    held: Bool[np.ndarray, " coefficients"],
    names: Sequence[str],
) -> None:
    """Refuse data for which a coefficient would be infinite."""
    is_two = isinstance(model.family, TwoPart)
    for (prefix, part), own in zip(
        parts_of(model).items(), values_of(model, y), strict=True
    ):
        if is_two and not np.nanmin(own, initial=np.inf) < np.nanmax(own, initial=0.0):
            raise InputError(
                "A family of two parts needs zeros, and positive values that differ. "
                "With no zeros, use the family gamma."
            )
        if prefix == PREFIX:
            _require_rank(part, np.asarray(own), names)
        elif response_of(part).link != "identity":
            _require_finite(part, np.asarray(own), held, names)


def _require_rank(part: Specification, y: np.ndarray, names: Sequence[str]) -> None:
    X = np.broadcast_to(part.design(), (*y.shape, len(names)))[~np.isnan(y)]
    if len(names) and np.linalg.matrix_rank(X / (np.abs(X).max(axis=0) + 1e-300)) < len(
        names
    ):
        raise InputError(
            "The positive values alone cannot tell the covariates apart. Use fewer "
            "covariates, or the family tweedie."
        )


def _require_finite(
    part: Specification, y: np.ndarray, held: np.ndarray, names: Sequence[str]
) -> None:
    found = regress(part, y, held)
    X = np.broadcast_to(part.design(), (*y.shape, len(names)))[~np.isnan(y)]
    moved = np.abs(X @ found.change)
    if moved.max(initial=0) < 0.1:
        return
    pulls = np.abs(found.change) * X.std(axis=0)
    involved = [
        name for name, p in zip(names, pulls, strict=True) if p > 0.05 * pulls.max()
    ]
    ends = "all 0 or all 1" if response_of(part).link == "logit" else "all zero"
    raise InputError(
        f"The covariates {some(involved or names)} separate the response: they pick "
        f"out values that are {ends}, so a coefficient would be infinite. Merge that "
        "level with another, make the factor a random effect as in (1 | factor), or "
        "leave those rows or that covariate out."
    )


def priors_for_wild(model: Specification) -> dict[str, tuple[float, float]]:
    """One for each sd of a field or a group, if any is more than a link can bear."""
    if not isinstance(model.family, Other) or model.family.link == "identity":
        return {}
    # A slope's sd is in its covariate's units, and a smooth's may well be large.
    names = [n for n in model.quantities() if n.split(".")[-1] == "sd" and "(" not in n]
    if not any(model.value_of(name) > _LARGEST_SD for name in names):
        return {}
    return dict.fromkeys(names, (2.0, 0.05))


def advice(model: Specification) -> list[str]:
    """Warnings about each part's fitted field."""
    found = []
    for prefix, part in parts_of(model).items():
        sd = part.term.field.quantities().get("sd")
        said = part.term.advice()
        if sd is not None and part.value_of("sd") < _FAINT * response_of(part).unit:
            said = [_COLLAPSED]
        if priors_for_wild(part):
            said = [_WILD, *said]
        found += [prefix.replace(".", ": ") + text for text in said]
    return found
