"""From a formula's offset and effects to the parts of a model."""

import dataclasses
from typing import NamedTuple, cast

import numpy as np

from loosjax.building.choices import Choices
from loosjax.data.observations import Observations
from loosjax.data.remarks import option
from loosjax.errors import InputError
from loosjax.fields import Grouped, MarkovField, Matern, Mixed, Smooth

_TAKEN = ("each", "shared", "short", "long", "positive", "field")
"""The starts of other parameters' names."""


class Columns(NamedTuple):
    """The data's `covariates`, as a model takes them."""

    covariates: np.ndarray
    offset: np.ndarray | None
    inputs: np.ndarray
    """A column for each effect."""

    @staticmethod
    def of(found: Observations, choices: Choices) -> "Columns":
        """With one replicate after another, if the field links them."""
        X = found.covariates
        if choices.is_linked:
            X = np.broadcast_to(X, (*found.shape, X.shape[-1])).reshape(
                np.prod(found.shape), -1
            )
        p = len(found.covariate_names)
        if X.shape[-1] == p:
            return Columns(X, None, X[..., p:])
        has_offset = bool(found.encoding.design.formula.offsets)
        covariates = X[..., :p]
        if X.ndim == 3 and (covariates == covariates[0]).all():
            covariates = covariates[0]
        return Columns(
            covariates, X[..., p] if has_offset else None, X[..., p + has_offset :]
        )


def with_effects(found: Observations, choices: Choices) -> Choices:
    """The choices, with what the formula implies.

    An effect is the same in all replicates, so it links them, as changing weights do.
    """
    has_effects = bool(found.encoding.design.formula.effects)
    links = found.shape[0] > 1 and (has_effects or _weights_change(found))
    is_apart = (
        choices.placement.is_lazy or choices.anomalies or choices.model == "dense"
    )
    if links and is_apart:
        raise InputError(
            "A random effect, a smooth, a varying slope or weights that change tie "
            f"the replicates together. Leave out {option('chunk')}, "
            f"{option('anomalies', True)} and {option('model', 'dense')}."
        )
    if choices.anomalies and (
        found.encoding.design.formula.offsets or choices.family != "gaussian"
    ):
        raise InputError(
            f"{option('anomalies', True)} takes each site's mean off Gaussian values, "
            "and goes with no offset or other family. Leave it out."
        )
    return dataclasses.replace(choices, has_effects=has_effects, is_joined=links)


def _weights_change(found: Observations) -> bool:
    if found.encoding.weights is None or found.noise_sd is None:
        return False
    return bool((np.fmax.reduce(found.noise_sd) > np.fmin.reduce(found.noise_sd)).any())


def weights(found: Observations, choices: Choices) -> np.ndarray | None:
    """One for each of the model's sites."""
    if found.encoding.weights is None or (given := found.noise_sd) is None:
        return None
    own = given.ravel() if choices.is_linked else np.fmax.reduce(given)
    return np.where(own > 0, own, 1.0)  # the others are never observed


def mixed(field: MarkovField, found: Observations, inputs: np.ndarray) -> MarkovField:
    """The field with the formula's effects, if it has any."""
    design = found.encoding.design
    effects: dict[str, MarkovField] = {}
    centres = []
    for term in design.formula.effects:
        name = design.formula.name_of(term)
        learned = cast(list[float], design.state.get(name, [0.0]))
        centres.append(learned[0])
        if term.kind == "group":
            count = len(design.levels[f"(1 | {name})"])
            effects[f"group({name})" if name in _TAKEN else name] = Grouped(count)
        elif term.kind == "s":
            effects[name] = Smooth(learned)
        elif domains := field.spatial_domains():
            effects[name] = Matern(domains[0])
        else:
            raise InputError(f"{name} needs a field on a map. Leave it out.")
    return Mixed(field, effects, inputs, centres) if effects else field
