"""What inference needs to know of the thing that it maximises."""

import abc
from typing import ClassVar, Generic, Self, TypeVar

import equinox as eqx
import jax
import numpy as np

from loosjax.backend import (
    Array,
    Float,
    Module,
    Scalar,
    compiled,
    differentiate,
    portable,
    to_host,
    using_numpy,
)
from loosjax.models import Model, Prepared, Residuals
from loosjax.objectives.fast.local import Differentiates
from loosjax.objectives.holdouts import Holdout
from loosjax.objectives.priors import Priors
from loosjax.objectives.score import Score

Data = TypeVar("Data", bound=Prepared)


class Objective(Module, Generic[Data]):
    """A sum of terms over the data, as a function of a model's parameters.

    It holds no data. `prepare` does the work that needs no parameters, and the other
    methods take what that returns.
    """

    sees_all_distances: ClassVar[bool] = False
    """Whether it determines the level of the mean and the long range by itself."""
    has_fisher_identity: ClassVar[bool] = False
    """Whether, for a true model, its gradient's variance is its negative Hessian."""
    leaves_out: ClassVar[bool] = True
    """Whether it can take a holdout, and can leave some observations unscored."""

    holdout: Holdout | None = eqx.field(default=None, kw_only=True)
    priors: Priors | None = eqx.field(default=None, kw_only=True)

    @property
    def name(self) -> str:
        """For the summary and for a saved fit."""
        return type(self).__name__.lower()

    @abc.abstractmethod
    def prepare(self, model: Model, y: Float[Array, "replicates sites"]) -> Data:
        """The data, made ready. Of the model's parameters, only β needs a value."""

    @abc.abstractmethod
    def terms(self, model: Model, prepared: Data) -> Float[Array, "_ replicates"]:
        """The parts of the sum, with a column for each replicate."""

    def residuals_at(
        self, model: Model, y: np.ndarray, near: Data, sites: np.ndarray
    ) -> Residuals:
        """Left-out residuals by which to check a fit, as in `Model.residuals_at`."""
        return model.residuals_at(y, sites)

    def expansion(self, model: Model, prepared: Data, order: int) -> Float[Array, ""]:
        """The sum, with derivatives in the parameters that are exact to `order`.

        A subclass can return a Taylor polynomial that is cheaper to differentiate.
        """
        return self.terms(model, prepared).sum()

    @property
    def is_penalised(self) -> bool:
        """Whether the whole has a `penalty`, and so cannot be summed in pieces."""
        return self.priors is not None

    def penalty(self, model: Model, prepared: Data) -> Scalar:
        """What is added to the sum, but belongs to no observation."""
        return self.prior_term(model)

    def prior_term(self, model: Model) -> Scalar:
        """The priors' log density, in the objective's units."""
        return 0.0 if self.priors is None else self.priors.log_density(model)

    def for_coefficients(self, free: np.ndarray, basis: Array | None) -> Self:
        """The objective, for a fit of the `free` coefficients of X @ basis."""
        return self

    def in_numpy(
        self, model: Model, prepared: Data, theta: Array, task: str
    ) -> Differentiates | None:
        """Its derivatives at θ without JAX, if that is possible and suits the task."""
        return None

    @property
    def argument(self) -> str | Score:
        """The `score` argument that stands for it."""
        return self.name

    @property
    def is_plain_leave_one_out(self) -> bool:
        """Whether it scores each observation given all the others."""
        return self.leaves_out and self.holdout is None

    @property
    def cutoff(self) -> Array | None:
        """The score's `c`, if it has one."""
        return None

    @property
    def needs_cutoff(self) -> bool:
        """Whether that is still to be chosen from the data."""
        return False

    @property
    def needs_residuals(self) -> bool:
        """Whether `with_cutoff` has anything to take from the data."""
        return self.needs_cutoff

    def with_cutoff(self, model: Model, prepared: Data) -> Self:
        """With a cut-off, and a weight for the priors, that suit the residuals."""
        return self

    def is_robust(self, sd: Scalar, y: Scalar) -> Scalar:
        """Whether a term grows more slowly than the square of a large error."""
        return False

    def log_likelihood(self, total: float) -> float | None:
        """The log-likelihood, if this value of the sum gives it."""
        return None

    def own_fault(self, model: Model, prepared: Data) -> str | None:
        """For a sum that is not finite: the message, if the model is not to blame."""
        return None


@portable
def mean_term(
    model: Model, prepared: Prepared, objective: Objective
) -> Float[Array, ""]:
    """The sum over the number of scored observations."""
    total = objective.terms(model, prepared).sum() + objective.penalty(model, prepared)
    return total / prepared.scored.sum()


def derivatives(
    model: Model, prepared: Prepared, objective: Objective, theta: Float[Array, " size"]
) -> tuple[Float[Array, ""], Float[Array, " size"], Float[Array, "size size"]]:
    """The sum with its gradient and Hessian, on the optimiser's scale."""
    if (local := objective.in_numpy(model, prepared, theta, "derivatives")) is None:
        return _derivatives(model, prepared, objective, theta)
    found = local.derivatives()
    if not objective.is_penalised:
        return found
    model, prepared, objective = to_host((model, prepared, objective))
    layout = model.layout()
    axes = np.eye(len(layout))[:, ~layout.of_mean]  # no penalty depends on β

    def penalty(change: np.ndarray) -> np.ndarray:
        return np.asarray(
            objective.penalty(model.with_vector(theta + axes @ change), prepared)
        )

    with using_numpy():
        value, slope, hessian = differentiate(
            penalty, np.asarray(layout.units()) @ axes
        )
    return (
        found.value + value,
        found.gradient + axes @ slope,
        found.hessian + axes @ hessian @ axes.T,
    )


@compiled
def _derivatives(
    model: Model, prepared: Prepared, objective: Objective, theta: Array
) -> tuple[Array, Array, Array]:
    def total(theta: Array) -> Array:
        there = model.with_vector(theta)
        return objective.expansion(there, prepared, 2) + objective.penalty(
            there, prepared
        )

    def gradient(theta: Array) -> tuple[Array, tuple[Array, Array]]:
        value, slope = jax.value_and_grad(total)(theta)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(theta)
    return value, slope, hessian
