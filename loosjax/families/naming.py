"""From a model's arguments to its family."""

from collections.abc import Callable

import numpy as np

from loosjax.backend import Array, Float, as_floats, is_traced, namespace
from loosjax.errors import InputError, unknown
from loosjax.families.binomial import Binomial
from loosjax.families.family import Family
from loosjax.families.gamma import Gamma
from loosjax.families.gaussian import gaussian_of
from loosjax.families.lognormal import Lognormal
from loosjax.families.negative_binomial import NegativeBinomial
from loosjax.families.poisson import Poisson
from loosjax.families.response import Response
from loosjax.families.student import Student
from loosjax.families.tweedie import Tweedie
from loosjax.families.two_part import DeltaGamma, DeltaLognormal
from loosjax.parameters import Parametric

GAUSSIAN = "gaussian"
_SINGLE = {
    kind.name: kind
    for kind in (Student, Poisson, NegativeBinomial, Binomial, Gamma, Tweedie)
}
_TWO_PARTS = {
    kind.name: (kind, positive)
    for kind, positive in ((DeltaGamma, Gamma), (DeltaLognormal, Lognormal))
}
FAMILIES = (GAUSSIAN, *_SINGLE, *_TWO_PARTS)


def check_family(name: object) -> str:
    """The `family` argument, as one of `FAMILIES`."""
    own = name.lower().replace("-", "_") if isinstance(name, str) else name
    if own is not None and own not in FAMILIES:
        raise unknown("family", name, FAMILIES)
    return str(own or GAUSSIAN)


def family_of(
    name: object,
    noise_sd: object,
    weights: object,
    covariates: Float[Array, "... sites coefficients"],
    model_with: Callable[[Response], Parametric],
) -> Family:
    """`model_with` gives the model for another family, as a second part needs it."""
    sites = covariates.shape[-2]
    checked = check_weights(weights, sites)
    if (own := check_family(name)) == GAUSSIAN:
        return gaussian_of(noise_sd, sites, checked)
    if noise_sd is not None:
        raise InputError(
            f"The family {own} has no noise_sd. Leave it out; to say that some values "
            "are more precise than others, give weights."
        )
    if own in _SINGLE:
        return _SINGLE[own](weights=checked)
    kind, positive = _TWO_PARTS[own]
    xp = namespace(covariates)
    sizes = xp.sqrt((covariates**2).mean(axis=tuple(range(covariates.ndim - 1))))
    return kind(
        checked, model_with(positive(checked)), 1 / xp.where(sizes > 0, sizes, 1.0)
    )


def check_weights(given: object, sites: int) -> Float[Array, " sites"] | None:
    """A positive number for each site, if any are given."""
    if given is None:
        return None
    weights = as_floats(given, "weights")
    if weights.shape != (sites,):
        raise InputError(
            f"weights has shape {weights.shape}. Give one for each of the {sites:,} "
            "sites."
        )
    if not is_traced(weights) and not ((weights > 0) & np.isfinite(weights)).all():
        raise InputError(
            "weights must be positive and finite. To leave a site out, set y to NaN."
        )
    return weights
