"""A whole fit: by the score, then the check, then if need be the refit."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from loosjax.backend import Array
from loosjax.errors import InputError
from loosjax.fields import NoField
from loosjax.inference.estimate import fitted_model
from loosjax.inference.long_range.broad import Fitted, is_possible
from loosjax.inference.long_range.check import Check, Verdict, check_solution, sample_of
from loosjax.inference.long_range.refit import (
    Refit,
    broad_errors,
    has_room,
    prepare_refit,
)
from loosjax.inference.long_range.variogram import Sample, has_formula
from loosjax.inference.parallel.placement import Placement
from loosjax.inference.parallel.streams import Stream
from loosjax.inference.plan import Plan
from loosjax.inference.solve import Review, Solution
from loosjax.inference.supplied import Supplied
from loosjax.models import Model


class Ending(NamedTuple):
    """Where the last fit ended, and what is known of its long distances."""

    start: Model
    """The model that it was given."""
    solution: Solution
    plan: Plan
    check: Check | None
    """None if it needs draws from the model, and so waits until it is wanted."""
    automatic: bool = False
    """Whether the slow coefficients have their errors from means over blocks."""
    errors: Callable[[], Supplied | None] | None = None
    """Works those out, if there was no refit."""


def fit_and_check(
    model: Model,
    y: Array | Stream,
    plan: Plan,
    solve: Callable[[Model, Plan, Review | None], Solution],
    long_range: object,
    placement: Placement,
) -> Ending:
    """`solve` fits a model to y. `long_range` is as in `fit_formula`."""
    forced = _is_forced(long_range, model, plan)
    if not model.family.is_gaussian or isinstance(model.term.field, NoField):
        if forced:
            raise InputError(
                "long_range=True (--long-range) needs the Gaussian family."
            )
        return Ending(
            model, solve(model, plan, None), plan, Check(Verdict.UNCHECKED), True
        )
    allowed = forced or (bool(long_range) and not plan.objective.sees_all_distances)
    first = _FirstFit(model, y, plan, placement, forced)
    solution = solve(model, plan, first.review if allowed else None)
    if first.refit is None:
        allowed = allowed and bool(solution.steps < plan.max_steps)
        with placement.active():
            first.judge(solution, allowed)
    sample, check, refit = first.sample, first.check, first.refit
    if sample is None or check is None or not allowed:
        return Ending(model, solution, plan, check)
    if refit is None:
        fitted = first.fitted(solution)
        if not is_possible(fitted, sample.maps):
            return Ending(model, solution, plan, check)
        level_held = bool(solution.level_held)
        errors = functools.partial(broad_errors, fitted, sample.maps, level_held)
        return Ending(model, solution, plan, check, True, errors)

    steps = solution.steps
    del solution  # frees its products of the data
    solution = solve(*refit, None)
    solution = solution._replace(steps=steps + solution.steps)
    return _after_refit(refit, solution, check, sample)


@dataclasses.dataclass
class _FirstFit:
    """What the score's own fit shows, once it has ended or nearly so."""

    model: Model
    y: Array | Stream
    plan: Plan
    placement: Placement
    forced: bool
    sample: Sample | None = None
    check: Check | None = None
    refit: Refit | None = None

    def review(self, rough: Solution) -> bool:
        """Whether a refit will replace this fit."""
        self.judge(rough, True)
        return self.refit is not None

    def judge(self, solution: Solution, may_refit: bool) -> None:
        """Check the solution, and prepare a refit if it needs one."""
        if self.sample is not None and self.check is not None:  # the verdict stands
            self.check = Check(
                self.check.verdict, self.sample.by_formula(solution.model)
            )
            return
        known = has_formula(solution.model)
        self.sample = (
            sample_of(solution.model, np.asarray(solution.y)) if known else None
        )
        if self.sample is None and self.forced:
            raise InputError(
                "There are too few sites for a variogram, so the long distances cannot "
                "be refitted. Leave out long_range=True (--long-range)."
            )
        if self.sample is None:
            self.check = Check(Verdict.UNCHECKED) if known else None
            return
        self.check = check_solution(solution, self.sample)
        if may_refit and (self.forced or self.check.failed):
            self.refit = prepare_refit(self.fitted(solution), self.plan, self.sample)

    def fitted(self, solution: Solution) -> Fitted:
        """The solution, as the means over blocks need it."""
        whole = fitted_model(self.model, solution, self.plan)
        free = self.plan.constraints.open_coefficients(self.model)
        pilot_y = np.asarray(solution.y)
        return Fitted(whole, self.y, solution.model, pilot_y, free, self.placement)


def _is_forced(long_range: object, model: Model, plan: Plan) -> bool:
    """Whether a refit is asked for. It is refused now if there can be none."""
    if not isinstance(long_range, bool | np.bool_):
        if isinstance(long_range, str) and long_range == "auto":
            return False
        raise InputError(
            f"long_range is 'auto', True or False, not {long_range!r}. To give the "
            "long range a value, build a TwoRangeMatern and use fit."
        )
    if long_range and not has_room(model, plan.constraints):
        raise InputError(
            "long_range=True (--long-range) gives a second range to one Matérn field "
            "with alpha = 2, whose range and sd are neither fixed nor bounded. Leave "
            "it out, or leave out the options that change the field."
        )
    return bool(long_range)


def _after_refit(
    refit: Refit, solution: Solution, first: Check, sample: Sample
) -> Ending:
    model, plan = refit
    assert plan.supplied is not None and first.variogram is not None
    layout = solution.model.layout()
    taken = plan.supplied.applies(layout, solution.point.x > solution.box.lower)
    variogram = sample.by_formula(solution.model)
    check = Check(
        first.verdict,
        variogram,
        tuple(entry.label for entry in layout.where(taken)),
        first.variogram.worst(),
    )
    if "long_kappa" in check.refitted:
        noise = np.median(solution.model.family.sd)
        if (
            not 0.5
            < np.hypot(solution.model.value_of("sd"), noise) / variogram.spread
            < 2
        ):
            supplied = plan.supplied._replace(doubted=("sd",))
            plan = dataclasses.replace(plan, supplied=supplied)
    return Ending(model, solution, plan, check, automatic=not solution.level_held)
