"""`loos`: the objective as a pure function of a model and its data."""

import numpy as np

from loosjax.backend import MANY_VALUES, Array, ArrayLike, as_jax, compiling, is_traced
from loosjax.errors import InputError
from loosjax.models import NOT_DEFINITE, Model, require_model
from loosjax.objectives.holdouts import Holdout
from loosjax.objectives.naming import USUAL, ScoreArgument, objective_for
from loosjax.objectives.objective import mean_term


def loos(
    model: Model,
    y: ArrayLike,
    score: ScoreArgument = USUAL,
    *,
    holdout: Holdout | None = None,
    c: ArrayLike | None = None,
) -> Array:
    """The mean leave-one-out score of y under the model. Higher is better.

    `y` is (sites,) or (replicates, sites), with NaN where it is missing. `score` is a
    name from `loosjax.scores`, any function of (mean, sd, y), or "likelihood" for the
    log-likelihood per observation. `holdout` is as in `fit`. `c` is the cut-off of
    "rcrps", here 2 unless given. Works under `jit`, `grad`, `hessian` and `vmap`.

    >>> import jax
    >>> from loosjax import Direct, Lattice, Matern
    >>> def at(tau):
    ...     field = Matern(Lattice(range(4)), kappa=1.0, tau=tau)
    ...     return loos(Direct(field), [0.1, 0.4, 0.3, -0.2], score="log")
    >>> bool(jax.grad(at)(1.0) > 0)
    True
    """
    objective = objective_for(model, score, c, holdout)
    require_model(model).require_values()
    prepared = objective.prepare(model, model.check_response(y))
    with compiling(prepared.scored.size > MANY_VALUES and not prepared.is_costly):
        value = as_jax(mean_term(model, prepared, objective))
    if is_traced(value) or np.isfinite(value):
        return value
    fault = objective.own_fault(model, prepared)
    if fault and np.isinf(value):
        return value  # a user's score may mean it
    raise InputError(fault or NOT_DEFINITE)
