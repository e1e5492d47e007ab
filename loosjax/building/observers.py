"""Each way of observing a field, as a function from the data to a model."""

from collections.abc import Callable
from typing import Any

import numpy as np

from loosjax.building import sitewise, terms
from loosjax.building.choices import Choices
from loosjax.building.markov_fields import locations, markov_field
from loosjax.data.observations import Observations
from loosjax.data.remarks import option
from loosjax.errors import InputError
from loosjax.fields import MarkovField, MaternCovariance, NoField
from loosjax.models import Dense, Direct, Latent, Model

MARKOV = ("learn", "barrier", "sphere", "two_scales", "time", "neighbours", "form")
"""Options that only a Markov field has, and that do not set its smoothness."""


def _direct(found: Observations, choices: Choices) -> Model:
    if found.kind != "grid" and choices.neighbours is None:
        raise InputError(
            f"A direct model needs a grid. For points, say {option('model', 'latent')}."
        )
    if sitewise.has_noise(found, choices):
        raise InputError(
            f"A direct model has no noise. Say {option('model', 'latent')} to add it."
        )
    if choices.is_a_sum:
        keyword = choices.given("two_scales", "nu", "estimate_nu", "time")[0]
        raise InputError(
            f"With {option(keyword)} the field is a sum, which a direct model cannot "
            f"hold. Say {option('model', 'latent')}, and if there is no noise, "
            "fixed={'noise_sd': 0} (--fix noise_sd=0)."
        )
    if choices.needs_latent:
        raise InputError(
            "A direct model is the field alone, so it has no family, random effect, "
            f"smooth or varying slope. Leave out {option('model')}."
        )
    columns = terms.Columns.of(found, choices)
    return Direct(
        markov_field(found, choices),
        columns.covariates,
        offset=columns.offset,
        interior=choices.interior,
        subgrid=True,
    )


def _latent(found: Observations, choices: Choices) -> Model:
    choices.refuse("the field is observed with noise", "interior")
    field = markov_field(found, choices)
    return _observed(field, locations(found, choices), found, choices)


def _none(found: Observations, choices: Choices) -> Model:
    shaping = "alpha", "nu", "estimate_nu", "anisotropic", "interior", "anomalies"
    choices.refuse("there is no field", *shaping, *MARKOV, *choices.mesh)
    if found.shape[0] > 1 and (choices.is_joined or not found.space.names):
        raise InputError(
            "Without a field, each row is an observation of its own. Give a long "
            f"table, and leave out {option('replicate')}."
        )
    points = np.zeros((found.shape[1], 0))
    if found.kind != "areas":
        points = locations(found, choices)
    return _observed(NoField(points.shape[1]), points, found, choices)


def _observed(
    field: MarkovField, points: np.ndarray, found: Observations, choices: Choices
) -> Model:
    """The field with the formula's effects, at these sites in each replicate."""
    if (times := field.linked_times()) is not None:
        when = np.repeat(times, len(points))
        points = np.column_stack([when, np.tile(points, (found.shape[0], 1))])
    field = terms.mixed(field, found, terms.Columns.of(found, choices).inputs)
    subgrid = choices.family == "gaussian"
    return Latent(field, points, subgrid=subgrid, **observing(found, choices))


def observing(found: Observations, choices: Choices) -> dict[str, Any]:
    """The arguments that `Latent` and `Dense` share."""
    columns = terms.Columns.of(found, choices)
    noise_sd = sitewise.noise(found, choices)
    if choices.is_linked and noise_sd is not None and np.ndim(noise_sd):
        noise_sd = np.tile(noise_sd, found.shape[0])
    return {
        "covariates": columns.covariates,
        "noise_sd": noise_sd,
        "family": choices.family,
        "weights": terms.weights(found, choices),
        "offset": columns.offset,
    }


def _dense(found: Observations, choices: Choices) -> Model:
    points = locations(found, choices)
    if choices.has_effects:
        raise InputError(
            "A random effect, a smooth or a varying slope needs a Markov field, which "
            f"has up to two coordinates. Say {option('model', 'latent')}."
        )
    stretch = None
    if choices.anisotropic and points.shape[1] == 3:  # a start, whatever the units
        spans = np.ptp(points, axis=0)
        stretch = spans[1:] / spans[0] if spans.all() else np.ones(2)
    else:
        choices.refuse("the covariance is dense", "anisotropic")
    choices.refuse(
        "the covariance is dense",
        "alpha",
        *MARKOV,
        "interior",
        *choices.mesh,
    )
    for name in choices.fixed.keys() & {"kappa", "tau"}:
        raise InputError(f"A dense covariance has no {name} to fix. Fix range or sd.")
    return Dense(
        MaternCovariance(
            nu=choices.nu, estimate_nu=choices.estimate_nu, stretch=stretch
        ),
        points,
        **observing(found, choices),
    )


OBSERVERS: dict[str, Callable[[Observations, Choices], Model]] = {
    "direct": _direct,
    "latent": _latent,
    "dense": _dense,
    "none": _none,
}
