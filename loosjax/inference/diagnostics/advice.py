"""What a user should know about a fit, in plain words and with advice."""

import numpy as np

from loosjax.backend import Array, Bool
from loosjax.errors import Advice
from loosjax.fields import TypeG
from loosjax.fields.type_g import LIGHTEST, SHAPE, cell_of, departure
from loosjax.inference.diagnostics.residuals import check_residuals, check_ties
from loosjax.inference.plan import Plan
from loosjax.inference.solve import Solution
from loosjax.inference.supplied import Supplied
from loosjax.models import Model

_CHANCE = 25.0
"""Jarque and Bera's statistic, as a score estimates it, is seldom larger by chance."""
_GAUSSIAN = (
    "The field is Gaussian, as far as the data can tell, so tails and skew mean "
    "little. Use Matern, or leave out type_g (--type-g)."
)


def diagnose(solution: Solution, plan: Plan, automatic: bool) -> Advice:
    """All that needs no standard errors.

    If the fit is `automatic`, the model was chosen for the user and an intercept from
    the residuals gets a standard error, so neither calls for a warning.
    """
    if (ties := check_ties(solution)) is not None:  # all else would follow from that
        return Advice((ties, *_convergence(solution, plan)))
    of_bounds = _bounds(solution, plan, automatic)
    warnings = [*_convergence(solution, plan), *of_bounds.warnings]
    warnings += [_GAUSSIAN] * _is_as_good_as_gaussian(solution, plan)
    notes = list(of_bounds.notes)
    (notes if automatic else warnings).extend(_level(solution, plan, automatic))
    if solution.converged:
        warnings += _runaways(solution)
        model = solution.model
        if not set(model.term.field.parameters()) <= set(plan.constraints.fixed):
            warnings += model.advice()
        of_residuals = check_residuals(solution)
        warnings += of_residuals.warnings
        notes += of_residuals.notes
    return Advice(tuple(warnings), tuple(notes))


def blocks_advice(plan: Plan, model: Model) -> str:
    """What helps a range that is weakly determined, if anything does."""
    if not (plan.objective.is_plain_leave_one_out and model.is_gaussian):
        return ""
    return (
        " Leave-one-out barely sees the range; leaving out blocks does: "
        "holdout=Blocks(64), or --blocks 64."
    )


def _convergence(solution: Solution, plan: Plan) -> list[str]:
    if solution.converged:
        return []
    if solution.steps >= plan.max_steps:
        return [
            f"The fit did not converge within max_steps = {plan.max_steps:,}, so the "
            "estimates are not the score's maximum. Raise it, use optimizer='newton', "
            "or leave out starting values so that they come from the data."
        ]
    return [
        f"The fit did not converge: after {solution.steps:,} steps the optimiser could "
        "not improve the score, yet this is not a maximum. Leave out starting values, "
        "fix what the data may not determine, or lower an optax learning rate."
    ]


def _bounds(solution: Solution, plan: Plan, automatic: bool) -> Advice:
    box = solution.box
    warnings, notes = [], []
    supplied = plan.supplied or Supplied.nothing()
    for k, entry in enumerate(solution.model.layout().entries):
        if box.lower[k] == box.upper[k]:
            continue
        sides = zip(
            ("lower", "upper"),
            (solution.point.x[k] <= box.lower[k], solution.point.x[k] >= box.upper[k]),
            plan.constraints.given(entry),
            (entry.parameter.lower, entry.parameter.upper),
            strict=True,
        )
        for side, reached, given, default in sides:
            if entry.name in SHAPE and _is_as_good_as_gaussian(solution, plan):
                continue
            if not reached or (side == "lower" and entry.label in supplied.labels):
                continue
            if given is not None and entry.label in supplied.limited:
                notes.append(
                    f"{entry.label} was stopped at {float(given):.3g}. The score would "
                    "take it further, but longer distances do not bear that out."
                )
            elif given is not None:
                warnings.append(
                    f"{entry.label} ended at your {side} bound, {float(given):g}, so "
                    "it has no standard error. Widen the bound to let the data decide."
                )
            elif default is not None:
                advice = default.advice
                advice += default.flattens_mean * blocks_advice(plan, solution.model)
                (notes if automatic and default.drops_out else warnings).append(advice)
    return Advice(tuple(warnings), tuple(notes))


def _is_as_good_as_gaussian(solution: Solution, plan: Plan) -> bool:
    """Whether a Type G field's tails and skew are within what chance gives."""
    field = solution.model.term.field
    if not isinstance(field, TypeG) or "tails" in plan.constraints.names:
        return False
    is_lightest = field.value_of("tails") < 1.001 * LIGHTEST * cell_of(field)
    return bool(is_lightest or solution.surface.count * departure(field) < _CHANCE)


def _level(solution: Solution, plan: Plan, has_errors: bool) -> list[str]:
    if not (solution.level_held and solution.model.is_gaussian) or plan.levels is None:
        return []
    subject = "the intercept"
    taken = "The intercept was"
    if len(plan.levels.pivots) > 1:
        subject += ", nor the coefficients of covariates that are constant in space"
        taken = "They were"
    errors = "For standard errors, use score='likelihood'."
    if has_errors:
        errors = "Standard errors come from means over blocks."
    return [
        f"The score does not determine {subject}, because a field with a long range "
        f"absorbs a constant. {taken} taken from the area-weighted residuals instead. "
        f"{errors}"
    ]


def ran_off(solution: Solution) -> Bool[Array, " size"]:
    """The parameters that the score has ceased to depend on, before any bound."""
    point = solution.point
    free = [
        not (e.is_coefficient or e.parameter.lower or e.parameter.upper)
        for e in solution.model.layout().entries
    ]
    flat = np.abs(np.diagonal(point.curvature)) < 1e-10 * point.unit
    is_idle = np.diagonal(point.curvature) == 0
    return flat & (is_idle | free) & solution.box.inside(point.x)


def _runaways(solution: Solution) -> list[str]:
    labels = [e.label for e in solution.model.layout().where(ran_off(solution))]
    if not labels:
        return []
    return [
        f"The score no longer depends on {', '.join(labels)}, which probably ran off "
        "towards infinity or zero. The value means nothing, and has no standard error. "
        "Take that part out of the model, or give `bounds`."
    ]
