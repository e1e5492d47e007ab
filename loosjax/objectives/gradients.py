"""J: how the gradient of an objective varies from one data set to another."""

import functools
from collections.abc import Callable

import jax

from loosjax.backend import Array, Float, compiled, each, to_host, using_numpy, xnp
from loosjax.models import Model, Prepared, Specification
from loosjax.objectives.fast.local import LocalTerms
from loosjax.objectives.fast.local_score import LocalScore
from loosjax.objectives.objective import Objective

MANY_REPLICATES = 30
"""From here on, a standard error from the replicates is itself good to about 13%."""


def are_many(replicates: int, parameters: int) -> bool:
    """Whether the spread between so many replicates is a sound estimate of J."""
    return replicates >= max(MANY_REPLICATES, 3 * parameters)


def variability(
    model: Model,
    prepared: Prepared,
    objective: Objective,
    theta: Float[Array, " size"],
    directions: Float[Array, "directions size"],
    method: str,
) -> Float[Array, "directions directions"]:
    """J, for derivatives g along the given directions.

    By "replicates" it is Σᵣ gᵣgᵣᵀ over their summed terms. By "local" it is Σ gᵢgⱼᵀ
    over the pairs of terms that are linked.
    """
    arguments = model, prepared, objective, theta, directions, method
    local = objective.in_numpy(model, prepared, theta, method)
    if not isinstance(local, LocalTerms) or not len(directions):
        return _variability(*arguments)
    with using_numpy():
        return _spread(local.slopes, local.model, to_host(prepared), directions, method)


@compiled
def _variability(
    model: Model,
    prepared: Prepared,
    objective: Objective,
    theta: Array,
    directions: Array,
    method: str,
) -> Array:
    along = functools.partial(slopes, model, prepared, objective, theta)
    return _spread(along, model.with_vector(theta), prepared, directions, method)


def _spread(
    along: Callable[[Array], Array],
    model: Specification,
    prepared: Prepared,
    directions: Array,
    method: str,
) -> Array:
    """J, from the function that gives each term's derivative along a direction."""
    if method == "replicates":
        summed = each(lambda direction: along(direction).sum(0), directions)
        return summed @ summed.T
    g = each(along, directions)
    J = each(lambda one: xnp.tensordot(g, prepared.neighbour_sum(model, one)), g)
    return (J + J.T) / 2


def own_terms(
    model: Model,
    prepared: Prepared,
    objective: Objective,
    theta: Float[Array, " size"],
    directions: Float[Array, "directions size"],
) -> Float[Array, "3 directions"]:
    """Along directions that move β alone: Σg², Σg⁴, and the sum's curvature."""
    local = objective.in_numpy(model, prepared, theta, "own terms")
    if not isinstance(local, LocalScore):
        return _own_terms(model, prepared, objective, theta, directions)
    with using_numpy():
        return each(lambda one: _sizes(*local.along_mean(one)), directions).T


@compiled
def _own_terms(
    model: Model,
    prepared: Prepared,
    objective: Objective,
    theta: Array,
    directions: Array,
) -> Array:
    def along(direction: Array) -> Array:
        g, h = jax.jvp(
            lambda theta: slopes(model, prepared, objective, theta, direction),
            (theta,),
            (direction,),
        )
        return _sizes(g, h)

    return each(along, directions).T


def _sizes(slope: Array, curvature: Array) -> Array:
    squares = slope * slope
    return xnp.stack([squares.sum(), (squares * squares).sum(), curvature.sum()])


def slopes(
    model: Model,
    prepared: Prepared,
    objective: Objective,
    theta: Array,
    direction: Array,
) -> Float[Array, "terms replicates"]:
    """Each term's derivative along a direction in θ."""

    def terms(theta: Array) -> Array:
        return objective.terms(model.with_vector(theta), prepared)

    return jax.jvp(terms, (theta,), (direction,))[1]
