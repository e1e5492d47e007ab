"""An estimator at one point: all that its sandwich or its influence depends on."""

from typing import NamedTuple

import numpy as np

from loosjax.backend import Array, ArrayLike, Bool, Float, is_traced, require_memory
from loosjax.errors import InputError
from loosjax.inference.constraints import Constraints, Names
from loosjax.inference.optimise.surface import Surface
from loosjax.inference.parallel.pieces import Division, divide
from loosjax.inference.parallel.placement import Placement
from loosjax.inference.parallel.sharding import Summand, T
from loosjax.models import Free, Model, check_count
from loosjax.objectives import Objective


class Observed(NamedTuple):
    """The data, as a point x on the objective's surface."""

    surface: Surface
    x: Float[Array, " size"]

    def total(self, summand: Summand[T], *rest: object) -> T:
        """`Surface.total`, exactly at the point."""
        return self.surface.total(summand, self.x, *rest, within=0.0)


class Setting(NamedTuple):
    """A model at its values, an objective, and the shape of the data."""

    model: Model
    objective: Objective
    free: Free
    missing: Bool[np.ndarray, "replicates sites"]
    """For the pilot sample, if the data is in pieces."""
    observed: Observed | None
    """None if there is no data."""

    @staticmethod
    def of_data(
        model: Model,
        y: ArrayLike,
        objective: Objective,
        fixed: Names,
        placement: Placement | None = None,
    ) -> "Setting":
        """For a user's arguments. Without a placement, the data is never split."""
        model, free = _free(model, fixed, y)
        objective = objective.for_coefficients(
            np.asarray(free)[model.layout().of_mean], None
        )
        if placement is None:
            data = Division(model, model.check_response(y))
        else:
            data = divide(model, y, objective, placement)
        model = data.model
        prepared = objective.prepare(model, data.y)
        surface = Surface.around(model, prepared, objective, free, data.pieces(model))
        x = np.zeros(len(free))
        if objective.needs_cutoff:
            surface = surface.with_cutoff(model, x)
        observed = Observed(surface, x)
        return Setting(model, surface.objective, free, np.isnan(data.y), observed)

    @staticmethod
    def of_shape(
        model: Model, replicates: int | None, objective: Objective, fixed: Names
    ) -> "Setting":
        """For so many complete replicates: by default, as many as the design has."""
        model, free = _free(model, fixed, None)
        count = len(model.design()) if replicates is None else replicates
        count = check_count(count, "replicates")
        require_memory(
            count * model.size, f"Drawing {count:,} replicates", "Use fewer."
        )
        missing = np.isnan(model.check_response(np.zeros((count, model.size))))
        if objective.needs_cutoff:
            drawn = model.simulated([0], count)
            objective = objective.with_cutoff(model, objective.prepare(model, drawn))
        return Setting(model, objective, free, missing, None)

    @property
    def names(self) -> list[str]:
        """Those of the free parameters, on the optimiser's scale."""
        return [entry.scaled_label for entry in self.model.layout().where(self.free)]


def untangled(model: Model, fixed: Names) -> tuple[Model, Float[Array, "free free"]]:
    """The model with its covariates well apart, and M in θ = Mθ′ for what is free."""
    model, free = _free(model, fixed, None)
    layout = model.layout()
    M = np.eye(len(free))
    if (T := model.untangling(np.asarray(free)[layout.of_mean])) is not None:
        M[np.ix_(layout.of_mean, layout.of_mean)] = T
        model = model.in_basis(T)
    return model, M[np.ix_(free, free)]


def _free(model: Model, fixed: Names, y: ArrayLike | None) -> tuple[Model, Free]:
    """The model, spelt so that what is fixed is a parameter; and the other ones."""
    constraints = Constraints.of(model, fixed)
    model.require_values()
    model = model.respelled(constraints.names)
    if is_traced(model, y):
        raise InputError("This checks its result on the host: call it outside jit.")
    return model, ~constraints.held(model.layout().entries)
