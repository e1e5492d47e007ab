"""The second fit: the long distances are supplied, and the score fits the rest."""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy.linalg

from loosjax.fields.two_ranges import TwoRangeMatern
from loosjax.inference.constraints import Constraints
from loosjax.inference.solve import Plan
from loosjax.inference.supplied import Supplied
from loosjax.long_range import broad
from loosjax.long_range.maps import Maps
from loosjax.long_range.ranges import fit_ranges
from loosjax.long_range.variogram import Sample
from loosjax.models.base import Model

_LENGTHS = ("kappa", "range", "sd")
"""A user who constrains one of these has said what the long distances are like."""


class Refit(NamedTuple):
    """The model to start from, and the plan that holds what was supplied."""

    model: Model
    plan: Plan


def has_room(model: Model, constraints: Constraints) -> bool:
    """Whether the model's field can take a second range."""
    constrained = any(name in constraints.names for name in _LENGTHS)
    return TwoRangeMatern.extends(model._field) and not constrained


def prepare_refit(fitted: broad.Fitted, plan: Plan, sample: Sample) -> Refit | None:
    """None if nothing but the intercept could change."""
    model, pilot = fitted.model, fitted.pilot
    widens = has_room(model, plan.constraints)
    fixed, bounds = plan.constraints.fixed, plan.constraints.bounds
    supplied, slopes = Supplied((), np.zeros((0, 0))), False
    if broad.is_possible(fitted, sample.maps) and (widens or _has_slopes(fitted)):
        found = broad.fit_broad(fitted, sample.maps)
        supplied = _coefficients(found)
        model, pilot = (m._replace({"beta": found.beta}) for m in (model, pilot))
        fixed += supplied.labels
        slopes = _has_slopes(fitted._replace(free=found.slow))
    if not (widens or slopes):
        return None
    if widens:
        ranges = fit_ranges(sample, pilot)
        field = TwoRangeMatern.of(model._field, ranges.start, ranges.long_kappa)
        model = model._with_field(field)
        fixed += ("long_kappa",)
        bounds = bounds | {"kappa": (np.asarray(ranges.least), None)}
        supplied = supplied._replace(
            labels=(*supplied.labels, "kappa", "long_kappa"),
            covariance=scipy.linalg.block_diag(supplied.covariance, ranges.covariance),
        )
    plan = plan.constrained(model, Constraints(fixed, bounds))
    return Refit(model, dataclasses.replace(plan, supplied=supplied))


def broad_errors(fitted: broad.Fitted, maps: Maps, level_held: bool) -> Supplied | None:
    """The errors of the score's own slow coefficients, as the block means judge them.

    Each is that of the blocks' estimate, and its distance from the score's. None for a
    lone intercept that the score determined.
    """
    if not (level_held or _has_slopes(fitted)):
        return None
    found = broad.fit_broad(fitted, maps)
    if not (level_held or _has_slopes(fitted._replace(free=found.slow))):
        return None
    apart = found.beta - fitted.model._coefficients()
    covariance = found.covariance + np.outer(apart, apart)
    return _coefficients(found._replace(covariance=covariance))._replace(judges=True)


def _coefficients(found: broad.Broad) -> Supplied:
    labels = tuple(f"beta[{k}]" for k in np.flatnonzero(found.slow))
    return Supplied(
        labels, found.covariance[np.ix_(found.slow, found.slow)], found.ties
    )


def _has_slopes(fitted: broad.Fitted) -> bool:
    """Whether any free covariate is more than a constant."""
    design = np.asarray(fitted.model._design())[:, :, fitted.free]
    return bool((design != design[0, 0]).any())
