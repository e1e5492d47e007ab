"""Predictions at new places, with their uncertainty."""

from typing import NamedTuple

import numpy as np

from loosjax.backend import Array, Float, portable, xnp
from loosjax.fields import Targets
from loosjax.models.specification import Specification
from loosjax.solvers import Replicates, Solver
from loosjax.sparse import inverse_factor


class NewSites(NamedTuple):
    """Where to predict, checked."""

    targets: Targets
    design: Float[Array, "_ targets coefficients"]
    noise: Array
    """The variance to add to the field's: one for all, or one for each."""
    offset: Array = np.zeros(())
    inputs: Array | None = None
    """What the term needs of each target."""


@portable
def krige(
    model: Specification,
    solver: Solver,
    replicates: Replicates,
    new: NewSites,
    beta_covariance: Array | bool,
) -> tuple[Float[Array, "replicates targets"], Float[Array, "replicates targets"]]:
    """The mean and sd at the new sites, for which the solver was planned.

    With kriging weights w, an error δ in β moves a prediction by (x − Xᵀw)ᵀδ.
    `beta_covariance` is δ's covariance, False for none, or True for (XᵀWX)⁻¹.
    """
    given = model.solved_by(solver)
    sites = model.size

    def predict(observed: Array, columns: Array) -> tuple[Array, Array]:
        answer = given(observed, columns)
        assert answer.mean is not None and answer.variance is not None
        return xnp.concatenate([answer.weighted, answer.mean]), answer.variance

    of_errors, of_design, variance = replicates.apply(predict, solver.operations)
    mean = new.design @ model.coefficients() + of_errors[:, sites:] + new.offset
    # Rounding can take the variance below zero, where the field is known.
    variance = xnp.maximum(variance, 0.0) + xnp.atleast_2d(new.noise)
    if beta_covariance is True:
        information = replicates.design.mT @ of_design[:, :sites]
        R = inverse_factor(information.mean(axis=0) * len(mean))
        beta_covariance = R.T @ R
    if not isinstance(beta_covariance, bool):
        lever = new.design - of_design[:, sites:]
        variance = variance + (lever @ beta_covariance * lever).sum(axis=2)
    return mean, xnp.broadcast_to(xnp.sqrt(variance), mean.shape)
