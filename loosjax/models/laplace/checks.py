"""What is refused or warned of, if a family cannot suit the data or the fit."""

from collections.abc import Sequence

import numpy as np

from loosjax.backend import (
    Bool,
)
from loosjax.errors import InputError, some
from loosjax.families import PREFIX, Other, TwoPart
from loosjax.models.laplace.parts import parts_of, response_of, values_of
from loosjax.models.laplace.start import regress
from loosjax.models.specification import Specification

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
