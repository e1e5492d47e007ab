"""The choices for a fit, checked against its model."""

import contextlib
import dataclasses
from typing import TYPE_CHECKING, Any, TypeAlias, cast

from loosjax.backend import Array, Float, Module, is_traced
from loosjax.errors import InputError, unknown
from loosjax.inference.constraints import Constraints
from loosjax.inference.mean import Levels, find_levels
from loosjax.inference.optimise.newton import newton
from loosjax.inference.optimise.subsets import Subsets
from loosjax.inference.optimise.surface import Optimiser
from loosjax.inference.supplied import Supplied
from loosjax.models import Model
from loosjax.objectives import Objective

if TYPE_CHECKING:  # optax is slow to import
    import optax

OptimiserArgument: TypeAlias = "str | Subsets | optax.GradientTransformation"


class Plan(Module):
    """What is maximised, over which parameters, and how."""

    objective: Objective
    constraints: Constraints
    levels: Levels | None
    """The parts of the mean that are constant in space."""
    optimiser: Optimiser
    max_steps: int
    supplied: Supplied | None = None
    """What another estimator has given, if this is a refit."""
    basis: Float[Array, "coefficients coefficients"] | None = None
    """T, if the fit works with the covariates X @ T. Its coefficients b give β = Tb."""

    @staticmethod
    def of(
        model: Model,
        objective: Objective,
        constraints: Constraints,
        optimizer: OptimiserArgument,
        max_steps: int | None,
    ) -> "Plan":
        """The last two arguments are those of `fit`."""
        model.respelled(constraints.names)  # refuses names that exclude each other
        if is_traced(model.covariates):
            raise InputError(
                "The model of a fit cannot be traced. Build estimator(model) outside "
                "jit and vmap, and trace the function that it returns."
            )
        if not model.layout().entries:
            raise InputError(
                "The model has no parameters. A field of your own needs at least one "
                "attribute that is a float, or the model needs covariates."
            )
        optimiser, usual = _optimiser(optimizer)
        most = usual if max_steps is None else _most_steps(max_steps)
        free = ~constraints.held(model.layout().coefficients)
        plan = Plan(
            objective.for_coefficients(free, None), constraints, None, optimiser, most
        )
        return plan.constrained(model, constraints)

    @property
    def doubtful_levels(self) -> Levels | None:
        """`levels`, unless the objective is sure to determine them."""
        return None if self.objective.sees_all_distances else self.levels

    def untangled(self, model: Model) -> tuple[Model, "Plan"]:
        """The model and the plan to fit with, whose covariates are well apart."""
        is_open = self.constraints.open_coefficients(model)
        if (basis := model.untangling(is_open)) is None:
            return model, self
        model = model.in_basis(basis)
        free = ~self.constraints.held(model.layout().coefficients)
        objective = self.objective.for_coefficients(free, basis)
        plan = dataclasses.replace(self, objective=objective, basis=basis)
        return model, plan.constrained(model, self.constraints)

    def restored(self, fitted: Model, given: Model) -> Model:
        """The `fitted` model with the covariates of the one `given` to `untangled`."""
        if self.basis is None:
            return fitted
        beta = self.basis @ fitted.coefficients()
        return fitted.with_covariates(given.covariates).with_beta(beta)

    def constrained(self, model: Model, constraints: Constraints) -> "Plan":
        """The same choices for another model, with other constraints."""
        levels = find_levels(model, constraints.open_coefficients(model))
        return dataclasses.replace(self, constraints=constraints, levels=levels)


def _most_steps(given: Any) -> int:
    """The argument `max_steps`. Infinity is a number of steps that no fit reaches."""
    with contextlib.suppress(TypeError, ValueError):
        most = min(given, 2**62)
        if type(given) is not bool and most >= 0 and most == int(most):
            return int(most)
    raise InputError(
        f"max_steps must be 0, 1, 2, … or inf for no limit, not {given!r}."
    )


def _optimiser(choice: object) -> tuple[Optimiser, int]:
    """The optimiser and its usual limit on steps."""
    if isinstance(choice, str) and choice == "newton":
        return newton, 200
    if isinstance(choice, Subsets):
        return choice, 10**6
    from loosjax.inference.optimise import first_order  # optax is slow to import

    if hasattr(choice, "init") and hasattr(choice, "update"):
        return first_order.Transformation(
            cast("optax.GradientTransformation", choice)
        ), 10_000
    named = {"bfgs": first_order.bfgs, "lbfgs": first_order.lbfgs}
    if not isinstance(choice, str) or choice not in named:
        options = ["newton", *named, "an optax transformation such as optax.adam(0.05)"]
        raise unknown("optimizer", choice, options)
    return named[choice], 2_000
