"""The second fit: the long distances are supplied, and the score fits the rest."""

import dataclasses
from typing import NamedTuple, cast

import numpy as np
import scipy.special

from loosjax.fields import OneRange, TypeG, with_two_ranges
from loosjax.inference.constraints import Constraints
from loosjax.inference.long_range import broad
from loosjax.inference.long_range.maps import Maps
from loosjax.inference.long_range.ranges import (
    fit_one_range,
    fit_ranges,
    variogram_ratio,
)
from loosjax.inference.long_range.scales import SUPPLIED, fit_scales
from loosjax.inference.long_range.variogram import Sample
from loosjax.inference.plan import Plan
from loosjax.inference.supplied import Supplied
from loosjax.models import Model
from loosjax.objectives import are_many

_LENGTHS = ("kappa", "range", "sd")
"""A user who constrains one of these has said what the long distances are like."""
_DIRECTED = 1.3
"""From this ratio on, a field's angle means something."""
_STRETCH = 2.0
"""The score's ratio stands up to this many times the variogram's. Else it gives way."""


class Refit(NamedTuple):
    """The model to start from, and the plan that holds what was supplied."""

    model: Model
    plan: Plan


def has_room(model: Model, constraints: Constraints) -> bool:
    """Whether the model's field can take a range from the variogram."""
    constrained = any(name in constraints.names for name in _LENGTHS)
    field = model.term.field
    return (field.has_one_range or isinstance(field, TypeG)) and not constrained


def prepare_refit(fitted: broad.Fitted, plan: Plan, sample: Sample) -> Refit | None:
    """None if nothing but the intercept could change."""
    widens = has_room(fitted.model, plan.constraints)
    has_scales = _has_two_scales(fitted.model, plan.constraints)
    slopes = False
    refit = Refit(fitted.model, dataclasses.replace(plan, supplied=Supplied.nothing()))
    if broad.is_possible(fitted, sample.maps) and (
        widens or has_scales or _has_slopes(fitted)
    ):
        found = broad.fit_broad(fitted, sample.maps)
        slopes = _has_slopes(fitted._replace(free=found.slow))
        supplied = _coefficients(fitted.model, found)
        model = fitted.model.with_beta(found.beta)
        refit = _holding(refit, model, supplied, supplied.labels, {})
    if not (widens or has_scales):
        return refit if slopes else None
    pilot = fitted.pilot.with_beta(refit.model.coefficients())
    if isinstance(pilot.term.field, TypeG):
        kappa, variance = fit_one_range(sample, pilot)
        model = refit.model.with_values({"kappa": np.asarray(kappa)})
        supplied = Supplied(("kappa",), np.array([[variance]]))
        return _holding(refit, model, supplied, ("kappa",), {})
    if widens:
        return _widened(refit, pilot, sample)
    values, covariance = fit_scales(sample, pilot)
    supplied = Supplied(SUPPLIED, covariance)
    return _holding(refit, refit.model.with_values(values), supplied, SUPPLIED, {})


def _has_two_scales(model: Model, constraints: Constraints) -> bool:
    """Whether the field is a short one plus a long one, and the user said no more."""
    said = any(name.startswith(("short.", "long.")) for name in constraints.names)
    return not said and set(SUPPLIED) <= set(model.parameters())


def _widened(refit: Refit, pilot: Model, sample: Sample) -> Refit:
    """With a second range, and a limit on the stretch that both ranges share."""
    field = fitted = cast(OneRange, refit.model.term.field)  # as `has_room` found
    given = refit.plan.constraints.names
    bounds = {}
    overstretched = False
    ratio = field.value_of("ratio") if "ratio" in field.quantities() else 1.0
    if ratio > _DIRECTED and not {"ratio", "anisotropy"} & set(given):
        shown = variogram_ratio(sample, pilot, field.value_of("angle"))
        most = _STRETCH * shown
        if overstretched := ratio > most:
            most = max(shown, _DIRECTED)
            field = field.with_values({"ratio": np.asarray(most)})
        bounds["ratio"] = np.asarray(1 / most), np.asarray(most)
    ranges = fit_ranges(sample, pilot, fitted, overstretched)
    field = with_two_ranges(field, ranges.start, ranges.long_kappa)
    if overstretched and "tau" not in given:
        field = field.with_values({"tau": None})  # so that it starts from the data
    limited = tuple(bounds)
    bounds["kappa"] = np.asarray(ranges.least), None
    supplied = Supplied(("kappa", "long_kappa"), ranges.covariance, limited=limited)
    model = refit.model.with_field(field)
    return _holding(refit, model, supplied, ("long_kappa",), bounds)


def _holding(
    refit: Refit, model: Model, supplied: Supplied, fixed: tuple[str, ...], bounds: dict
) -> Refit:
    """The refit with another model, and more that is supplied to it."""
    plan = refit.plan
    before = plan.constraints
    assert plan.supplied is not None
    constraints = Constraints((*before.fixed, *fixed), before.bounds | bounds)
    plan = dataclasses.replace(plan, supplied=plan.supplied.along_with(supplied))
    return Refit(model, plan.constrained(model, constraints))


def broad_errors(fitted: broad.Fitted, maps: Maps, level_held: bool) -> Supplied | None:
    """The errors of the score's own slow coefficients, as the block means judge them.

    A 95% interval about the score's estimate then holds 95% of the blocks' own
    uncertainty. None if the score determined the level, and its errors are sound: if
    no other covariate is slow, or there are enough replicates to show the spread.
    """
    few = not are_many(len(fitted.y), len(fitted.model.layout()))
    if not (level_held or (few and _has_slopes(fitted))):
        return None
    found = broad.fit_broad(fitted, maps)
    if not (level_held or _has_slopes(fitted._replace(free=found.misleading))):
        return None
    apart = found.beta - fitted.model.coefficients()
    sd = np.sqrt(np.diagonal(found.covariance))
    apart = np.divide(apart, sd, out=np.zeros(len(sd)), where=sd > 0)
    # The squared error is a non-central χ², whose quantile sets the interval.
    near = apart.clip(-5, 5)  # from there on, it grows one for one
    reach = scipy.special.chndtrix(0.95, 1, near**2) ** 0.5 + np.abs(apart - near)
    extra = np.sign(apart) * sd * np.sqrt(np.maximum((reach / 1.959964) ** 2 - 1, 0))
    covariance = found.covariance + np.outer(extra, extra)
    return _coefficients(fitted.model, found._replace(covariance=covariance))._replace(
        judges=True
    )


def _coefficients(model: Model, found: broad.Broad) -> Supplied:
    entries = model.layout().coefficients
    labels = tuple(entries[k].label for k in np.flatnonzero(found.slow))
    return Supplied(
        labels, found.covariance[np.ix_(found.slow, found.slow)], found.ties
    )


def _has_slopes(fitted: broad.Fitted) -> bool:
    """Whether any free covariate is more than a constant."""
    design = np.asarray(fitted.model.design())[:, :, fitted.free]
    return bool((design != design[0, 0]).any())
