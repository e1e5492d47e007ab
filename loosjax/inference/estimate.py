"""The pure estimator, and the eager fit that checks its input."""

import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from loosjax.backend import Array, ArrayLike, Scalar, is_traced, namespace
from loosjax.errors import InputError
from loosjax.fields import with_surfaces_to_learn
from loosjax.inference.constraints import Bounds, Constraints, Names
from loosjax.inference.mean import check_data
from loosjax.inference.optimise.checkpoints import Checkpoint
from loosjax.inference.optimise.newton import newton
from loosjax.inference.optimise.surface import Point
from loosjax.inference.parallel.pieces import Division, divide
from loosjax.inference.parallel.placement import Placement
from loosjax.inference.parallel.streams import Stream
from loosjax.inference.plan import OptimiserArgument, Plan
from loosjax.inference.solve import Review, Solution, solve
from loosjax.models import Model
from loosjax.models.laplace.checks import require_variation
from loosjax.objectives import (
    USUAL,
    Holdout,
    PriorsArgument,
    ScoreArgument,
    objective_for,
)


class Estimate(NamedTuple):
    """What an `estimator` returns. Check `converged` before using the rest."""

    params: dict[str, Any]
    objective: Array
    converged: Array
    steps: Scalar


def estimator(
    model: Model,
    score: ScoreArgument = USUAL,
    optimizer: OptimiserArgument = "newton",
    *,
    holdout: Holdout | None = None,
    fixed: Names = (),
    bounds: Bounds | None = None,
    c: float | None = None,
    max_steps: int | None = None,
    priors: PriorsArgument | None = None,
) -> Callable[[ArrayLike], Estimate]:
    """`fit` as a pure function of the data, for `jax.jit` and `jax.vmap`.

    It gives the same estimates as `fit`. Traced data cannot be checked, so data that
    `fit` would refuse comes back with `converged` false.

    >>> import jax
    >>> from loosjax import Direct, Lattice, Matern
    >>> estimate = estimator(Direct(Matern(Lattice(range(30)), alpha=1)), score="log")
    >>> walks = np.random.default_rng(0).normal(size=(3, 30)).cumsum(axis=1)
    >>> jax.vmap(estimate)(walks).params["tau"].shape
    (3,)
    """
    objective = objective_for(model, score, c, holdout, priors)
    constraints = Constraints.of(model, fixed, bounds)
    if with_surfaces_to_learn(model.term.field):
        raise InputError(
            "Surfaces are chosen from held-out data, which cannot be traced. Learn "
            "them once with fit, and give result.model to estimator."
        )
    plan = Plan.of(model, objective, constraints, optimizer, max_steps)
    working, plan = plan.untangled(model)

    def estimate(y: ArrayLike) -> Estimate:
        return _estimate(model, working, model.check_response(y), plan)

    return estimate


@eqx.filter_jit
def _estimate(model: Model, working: Model, y: Array, plan: Plan) -> Estimate:
    solution = solve(Division(working, y), plan, lambda steps, point: None)
    xp = namespace(y)
    usable = (xp.nanmin(y) < xp.nanmax(y)) & ~xp.isinf(y).any()
    fitted = plan.restored(fitted_model(working, solution, plan), model)
    params = reported(model, fitted)
    return Estimate(
        params, solution.point.value, solution.converged & usable, solution.steps
    )


class Running(NamedTuple):
    """How an eager fit is run. None of it changes the estimates."""

    placement: Placement
    progress: Callable[[int, float], None]
    """Told the number of steps so far, and the objective."""
    checkpoint: str | os.PathLike[str] | None = None


def fit_eagerly(
    model: Model,
    y: ArrayLike | Stream,
    plan: Plan,
    names: Sequence[str],
    running: Running,
    review: Review | None = None,
) -> Solution:
    """Check the data, then solve on the host. `names` label the covariates."""
    if is_traced(y):
        raise InputError(
            "fit cannot be traced. Use estimator(model) under jit or vmap."
        )
    if plan.optimiser is newton:
        data = divide(model, y, plan.objective, running.placement)
    elif running.placement.splits:
        raise InputError(
            "Several devices, several processes and chunks need optimizer='newton': "
            "each pass over such data is dear, and it needs the fewest."
        )
    else:
        data = Division(model, model.check_response(y))
    free = np.flatnonzero(~plan.constraints.held(model.layout().coefficients))
    X = model.covariates[..., free]
    # A pilot sample may lack a level of a factor that varies by replicate.
    is_aligned = X.ndim == 2 or len(X) == len(data.y)
    check_data(X, data.y, [names[k] for k in free.tolist()], is_aligned)
    if not model.family.is_gaussian:
        held = plan.constraints.held(model.layout().coefficients)
        require_variation(model, np.asarray(data.y), held, names)
    checkpoint = None
    if running.checkpoint is not None:
        checkpoint = Checkpoint(running.checkpoint, _identity(data, np.shape(y), plan))

    def report(steps: int, point: Point) -> None:
        running.progress(steps, float(point.value))

    # Trial points may overflow. The optimisers reject them, so NumPy need not warn.
    with np.errstate(all="ignore"), running.placement.active():
        solution = solve(data, plan, report, checkpoint, review)
        if solution.point.finite:
            return solution
        fault = plan.objective.own_fault(solution.model, solution.near())
    raise InputError(
        fault
        or "The score or its derivatives are not finite at the starting values. Look "
        "for huge values in y (fill values should be NaN), leave out the starting "
        "values, and check that a field of your own is positive definite."
    )


def _identity(data: Division, shape: tuple[int, ...], plan: Plan) -> list[object]:
    """What makes a checkpoint that of the same fit. Its order is part of the format."""
    model, holdout = data.model, plan.objective.holdout
    held = plan.constraints.fixed, holdout and holdout.describe()
    described = [shape, model.describe(), held, plan.objective.name]
    return [data.y, model.covariates, *described, [*model.parameters()]]


def fitted_model(model: Model, solution: Solution, plan: Plan) -> Model:
    """The model at the estimates, with fixed values and bounds kept to the last bit."""
    fitted = solution.model.with_covariates(model.covariates)  # not the pilot's
    given = model.quantities()
    xp = namespace(fitted)
    exact = {}
    for name, parameter in fitted.parameters().items():
        low, high = plan.constraints.bounds.get(name, (None, None))
        if name in plan.constraints.fixed:
            exact[name] = xp.asarray(given[name].value)
        elif low is not None or high is not None:
            exact[name] = xp.asarray(xp.clip(parameter.value, low, high))
    return fitted.with_values(exact)


def reported(model: Model, fitted: Model) -> dict[str, Any]:
    """The fitted values of the usual parameters, and of any others the user gave."""
    wanted = {
        *fitted.respelled(()).parameters(),
        *model.parameters(),
        *fitted.parameters(),
    }
    return {name: p.value for name, p in fitted.quantities().items() if name in wanted}
