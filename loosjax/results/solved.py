"""A fit that has just been made, and so still has its solution."""

import dataclasses

from typing_extensions import override

from loosjax.backend import to_host, using_numpy
from loosjax.building.problem import Problem
from loosjax.errors import Advice
from loosjax.inference import (
    Ending,
    LeaveOneOut,
    Placement,
    Solution,
    Uncertainty,
    diagnose,
    fitted_model,
    has_room,
    leave_one_out_scores,
    reported,
)
from loosjax.inference.uncertainty.table import uncertainty
from loosjax.objectives import ScoreArgument
from loosjax.results import distances
from loosjax.results.fitted import Fit, Outcome, plain


@dataclasses.dataclass(eq=False)
class SolvedFit(Fit):
    """It works out standard errors and scores once, on the devices of the fit."""

    ending: Ending
    placement: Placement
    _errors: dict[str, Uncertainty] = dataclasses.field(default_factory=dict)
    _scores: LeaveOneOut | None = None

    @override
    def uncertainty(self, method: str) -> Uncertainty:
        if method not in self._errors:
            with self.placement.active():
                plan = self.ending.plan
                if method == "auto" and self.ending.errors is not None:
                    plan = dataclasses.replace(plan, supplied=self.ending.errors())
                self._errors[method] = uncertainty(
                    self.ending.solution, plan, self.problem.model, method
                )
        return self._errors[method]

    @override
    def leave_one_out(self) -> LeaveOneOut:
        if self._scores is None:
            with self.placement.active():
                self._scores = leave_one_out_scores(self.ending.solution)
        return self._scores

    @override
    def score(self) -> ScoreArgument:
        return self.ending.plan.objective.argument


def conclude(problem: Problem, ending: Ending, placement: Placement) -> SolvedFit:
    """Put the estimates into the problem's model, and gather the warnings."""
    solution = ending.solution
    plan = ending.plan
    model = plan.restored(fitted_model(ending.start, solution, plan), problem.model)
    model = model.with_offset(problem.model.offset)
    objective = float(solution.point.value) - _of_priors(solution)
    warnings, notes = diagnose(solution, plan, ending.automatic)
    fixed = plan.constraints.fixed
    if (check := ending.check) is not None:
        if solution.converged:  # or else that is the warning
            can_widen = has_room(model, plan.constraints)
            warnings += tuple(distances.warnings(check, can_widen))
        if plan.supplied is not None and plan.supplied.doubted and check.variogram:
            notes += (distances.about_sd(model.value_of("sd"), check.variogram.spread),)
        fixed = tuple(dict.fromkeys((*fixed, *check.refitted)))
    cutoff = solution.surface.objective.cutoff
    outcome = Outcome(
        params={name: plain(v) for name, v in reported(problem.model, model).items()},
        objective=objective,
        converged=bool(solution.converged),
        steps=int(solution.steps),
        scored=int(solution.surface.count),
        score=plan.objective.name,
        c=None if cutoff is None else float(cutoff),
        fixed=fixed,
        warnings=(*problem.warnings, *warnings),
    )
    fitted = dataclasses.replace(
        problem, model=model, notes=(*problem.notes, *notes), check=check
    )
    return SolvedFit(fitted, outcome, Advice(), ending, placement)


def _of_priors(solution: Solution) -> float:
    """Their share of the mean that was maximised."""
    objective, model = to_host((solution.surface.objective, solution.model))
    if objective.priors is None:
        return 0.0
    with using_numpy():
        return float(objective.prior_term(model) / solution.surface.count)
