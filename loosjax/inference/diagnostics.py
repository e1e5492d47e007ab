"""What a user should know about a fit, in plain words and with advice."""

import numpy as np
from jaxtyping import Bool

from loosjax.arrays import Array
from loosjax.fields.layout import entries
from loosjax.inference.residuals import check_residuals
from loosjax.inference.solve import Plan, Solution
from loosjax.models.prepared import LeaveOut


def diagnose(solution: Solution, plan: Plan) -> list[str]:
    """The warnings that need no standard errors.

    A likelihood fit has no leave-out residuals yet, so `check_residuals` is left to
    whoever forms them.
    """
    notes = [
        *_convergence(solution, plan),
        *_bounds(solution, plan),
        *_level(solution, plan),
    ]
    if not solution.converged:
        return notes
    notes += _runaways(solution)
    model, near = solution.model, solution.surface.near(solution.point.x)
    if not all(name in plan.constraints.fixed for name in model._field._parameters()):
        notes += model._advice()
    return notes + (check_residuals(model, near) if isinstance(near, LeaveOut) else [])


def blocks_advice(plan: Plan) -> str:
    """What helps a range that is weakly determined, if anything does."""
    if plan.holdout is not None or plan.score.name == "likelihood":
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


def _bounds(solution: Solution, plan: Plan) -> list[str]:
    notes, x, box = [], solution.point.x, solution.box
    for k, entry in enumerate(entries(solution.model._parameters())):
        if box.lower[k] == box.upper[k]:
            continue
        sides = zip(
            ("lower", "upper"),
            (x[k] <= box.lower[k], x[k] >= box.upper[k]),
            plan.constraints.given(entry),
            (entry.parameter.lower, entry.parameter.upper),
            strict=True,
        )
        for side, reached, given, default in sides:
            if reached and given is not None:
                notes.append(
                    f"{entry.label} ended at your {side} bound, {float(given):g}, so "
                    "it has no standard error. Widen the bound to let the data decide."
                )
            elif reached and default is not None:
                notes.append(
                    default.advice + default.flattens_mean * blocks_advice(plan)
                )
    return notes


def _level(solution: Solution, plan: Plan) -> list[str]:
    if not solution.level_held or plan.levels is None:
        return []
    if len(plan.levels.pivots) > 1:
        return [
            "The score does not determine the intercept, nor the coefficients of "
            "covariates that are constant in space, because a field with a long range "
            "absorbs a constant. They were taken from the area-weighted residuals "
            "instead. For their standard errors, use score='likelihood'."
        ]
    return [
        "The score does not determine the intercept, because a field with a long "
        "range absorbs a constant. The intercept was taken from the area-weighted "
        "residuals instead. For its standard error, use score='likelihood'."
    ]


def ran_off(solution: Solution) -> Bool[Array, " size"]:
    """The unbounded parameters on which the score has ceased to depend."""
    point, numbers = solution.point, entries(solution.model._parameters())
    free = [
        e.name != "beta" and not (e.parameter.lower or e.parameter.upper)
        for e in numbers
    ]
    flat = np.abs(np.diagonal(point.curvature)) < 1e-10 * point.unit
    return flat & free & solution.box.inside(point.x)


def _runaways(solution: Solution) -> list[str]:
    numbers = entries(solution.model._parameters())
    labels = [numbers[k].label for k in np.flatnonzero(ran_off(solution))]
    if not labels:
        return []
    return [
        f"The score no longer depends on {', '.join(labels)}, which probably ran off "
        "towards infinity or zero. The value means nothing, and has no standard error. "
        "Take that part out of the model, or give `bounds`."
    ]
