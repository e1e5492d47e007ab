"""Checks that the parts of a saved fit tell one story.

A file says many things twice: the estimates are in the model and in `params`, and the
sites in the model and in the data's record. Nothing here solves or factorises.
"""

import numpy as np

from loosjax.building.problem import Problem
from loosjax.fields import CAR
from loosjax.inference import Check, Uncertainty, Verdict
from loosjax.inference.uncertainty.godambe import METHODS
from loosjax.models import Dense, Direct, Model
from loosjax.objectives import LIKELIHOODS, NAMES, Buffer, Groups, Holdout, Nearest
from loosjax.parameters import Layout, Parameter
from loosjax.results.fitted import Fit, Outcome
from loosjax.results.saved.kinds import require
from loosjax.results.view import View

_WITHOUT_PILOT = 1_000_000
"""Up to so many values, the leave-one-out scores are surely those of all the data."""


def quantities_of(model: Model) -> dict[str, Parameter]:
    """A fit may have worked with other parameters than the constructor takes."""
    return model.respelled(()).quantities() | model.quantities()


def require_agreement(fit: Fit) -> None:
    """Raise a ValueError that names the first disagreement, if there is one."""
    problem, outcome = fit.problem, fit.outcome
    errors = fit.uncertainty("auto")
    _params(outcome, problem.model)
    _counts(fit)
    _score(fit)
    _holdout(problem, outcome.score)
    _method(errors, outcome, len(problem.y))
    _errors(errors, outcome)
    _fixed(errors, outcome, problem)
    if problem.check is not None:
        _long_distances(problem.check, outcome)
    if problem.origin is not None:
        _sites(View(problem))


def _params(outcome: Outcome, model: Model) -> None:
    known = quantities_of(model)
    usual = model.respelled(()).parameters().keys() & model.quantities().keys()
    require(
        usual <= outcome.params.keys() <= known.keys(),
        "the parameters' names do not match the model",
    )
    for name, value in outcome.params.items():
        own = np.asarray(known[name].value, dtype=float)
        # This vector comes back by way of a ratio and an angle.
        slack = 1e-9 if name.endswith("anisotropy") else 0.0
        require(
            np.shape(value) == own.shape and np.allclose(value, own, 1e-9, slack),
            f"its {name} does not match the model's",
        )


def _counts(fit: Fit) -> None:
    observed = fit.observed()
    for scored in (fit.outcome.scored, fit.leave_one_out().scored):
        require(
            scored is None or 0 < scored <= observed,
            "the number of scored values does not match the data",
        )


def _score(fit: Fit) -> None:
    outcome = fit.outcome
    require(outcome.score and np.isfinite(outcome.objective), "it lacks its score")
    if outcome.score in NAMES:
        require(
            (outcome.c is not None) == (outcome.score == "rcrps"),
            "the cut-off does not match the score",
        )
    require(outcome.c is None or outcome.c > 0, "the cut-off is not positive")
    left_out, count = fit.leave_one_out()
    is_plain = fit.problem.holdout is None and outcome.scored in (count, fit.observed())
    is_sound = outcome.converged and not outcome.warnings and outcome.score in NAMES
    if is_plain and is_sound and np.size(fit.problem.y) <= _WITHOUT_PILOT:
        same = left_out.get(outcome.score, outcome.objective)
        require(
            np.isclose(outcome.objective, same, 1e-2, 1e-3),
            "the mean score does not match the leave-one-out scores",
        )


def _holdout(problem: Problem, score: str) -> None:
    holdout, model = problem.holdout, problem.model
    if holdout is None:
        return
    suits = isinstance(holdout, Holdout) and score not in LIKELIHOODS
    if isinstance(holdout, Groups):
        suits &= np.size(holdout.arguments()["labels"]) == model.size  # pyright: ignore[reportArgumentType]
    elif isinstance(holdout, Nearest):
        suits &= isinstance(model, Dense)
    elif isinstance(holdout, Buffer):
        suits &= model.term.points() is not None
    require(suits, "the holdout does not match the model and the score")


def _method(errors: Uncertainty, outcome: Outcome, replicates: int) -> None:
    methods = set(METHODS) - {"auto"} if outcome.converged else {"none"}
    if outcome.score in NAMES and outcome.score not in LIKELIHOODS:
        methods -= {"fisher"}
    require(
        errors.method in methods,
        "the method of the standard errors does not match the fit",
    )
    count = errors.rows[0].replicates
    require(
        count is None or (errors.method == "replicates" and 0 < count <= replicates),
        "the replicates of the standard errors do not match the data",
    )


def _errors(errors: Uncertainty, outcome: Outcome) -> None:
    rows = errors.rows
    reported = {row.entry.name: row.entry.parameter for row in rows}
    labels = [entry.label for entry in Layout(reported).entries]
    require(
        labels == [row.entry.label for row in rows]
        and outcome.params.keys() <= reported.keys(),
        "the standard errors do not match the parameters",
    )
    for row, variance in zip(rows, np.diagonal(errors.covariance), strict=True):
        if np.isnan(row.scaled_error):
            agrees = bool(row.note) or np.isinf(variance)
        else:
            agrees = outcome.converged and not row.note and row.scaled_error > 0
            agrees = agrees and np.isclose(row.scaled_error, variance**0.5, 1e-6, 0)
        require(
            agrees,
            f"the standard error of {row.entry.label} does not match the covariance",
        )
    given = np.flatnonzero([not np.isnan(row.scaled_error) for row in rows])
    sd = np.array([rows[k].scaled_error for k in given])
    correlation = errors.covariance[np.ix_(given, given)] / sd[:, None] / sd
    # A local J may be indefinite, and so may a K away from the maximum.
    is_definite = errors.method != "local" and not (errors.warnings or outcome.warnings)
    require(
        np.allclose(correlation, correlation.T, 1e-2, 1e-2)
        and not (is_definite and (np.abs(correlation) > 1.1).any()),
        "the covariance does not match the standard errors",
    )


def _fixed(errors: Uncertainty, outcome: Outcome, problem: Problem) -> None:
    entries = Layout(quantities_of(problem.model)).entries
    names = {name for entry in entries for name in (entry.name, entry.label)}
    fixed = set(outcome.fixed)
    require(fixed <= names, "the fixed parameters do not match the model")
    if problem.check is not None and problem.check.refitted:
        return  # what was refitted counts as fixed, and yet has standard errors
    usual = problem.model.respelled(()).parameters()
    for row in errors.rows:
        entry = row.entry
        fault = f"the standard error of {entry.label} does not match what was fixed"
        if fixed & {entry.name, entry.label}:
            require(row.note, fault)
        elif not fixed and entry.name in usual and entry.parameter.positive:
            require(row.note != "fixed", fault)


def _long_distances(check: Check, outcome: Outcome) -> None:
    require(
        set(check.refitted) <= set(outcome.fixed),
        "the refitted parameters do not match the fit",
    )
    require(
        (check.variogram is None) == (check.verdict is Verdict.UNCHECKED),
        "the verdict on long distances does not match the variogram",
    )


def _sites(view: View) -> None:
    """The data's coordinates, or its areas, against the model's."""
    model, origin = view.model, view.origin
    assert origin is not None
    require(
        not (~np.isnan(view.y) & ~origin.has_covariates).any(),
        "the values without covariates do not match the data",
    )
    if isinstance(model.field, CAR):
        areas = tuple(map(str, model.field.graph.ids))
        is_numbered = areas == tuple(map(str, range(len(areas))))
        require(
            is_numbered or areas == origin.ids or set(areas) != set(origin.ids),
            "the order of the areas does not match the model",
        )
    domains = model.term.field.spatial_domains()
    if not (domains or isinstance(model, Dense)):
        return
    own = domains[0].nodes if isinstance(model, Direct) else model.term.site_locations()
    own = np.asarray(own)[: view.size]
    if view.times is not None and not isinstance(model, Direct):
        own = own[:, 1:]
    points = view.place(view.places.points)
    require(
        own.shape == points.shape and np.allclose(own, points, 0, _slack(own)),
        "the sites' coordinates do not match the model",
    )


def _slack(points: np.ndarray) -> float:
    """How far rounding may have moved a site."""
    return 1e-6 * float(np.ptp(points, axis=0).max())
