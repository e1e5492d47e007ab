"""What precedes the fit of a field that has weights to learn."""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from loosjax.backend import Array
from loosjax.errors import InputError
from loosjax.fields import Custom, Matern, Varied, Weighted, with_surfaces_to_learn
from loosjax.inference.estimate import fitted_model
from loosjax.inference.learning.lesson import Lesson
from loosjax.inference.learning.record import Learning
from loosjax.inference.learning.surfaces import Report, learn_surfaces
from loosjax.inference.learning.weights import learn_weights
from loosjax.inference.parallel.placement import Placement
from loosjax.inference.parallel.streams import Stream
from loosjax.inference.plan import Plan
from loosjax.inference.solve import Solution
from loosjax.models import Model
from loosjax.objectives import Groups, Holdout


class Taught(NamedTuple):
    """A model whose weights are now data, and whose parameters are as given."""

    model: Model
    learning: Learning | None = None
    holdout: Holdout | None = None
    """One that the fit needs, since gaps leave too few values with all neighbours."""


def learn_first(
    model: Model,
    y: Array | Stream,
    plan: Plan,
    solve: Callable[[Model, Plan], Solution],
    placement: Placement,
    report: Report,
) -> Taught:
    """`solve` fits the parameters of a model to y."""
    given = model.term.field
    if any(part is not given for part in with_surfaces_to_learn(given)):
        raise InputError(
            "Surfaces are learned for a Matern that is the model's whole field, and "
            "not for a part of one. Learn them in a fit of their own, and give the "
            "part surfaces=result.model.field.surfaces."
        )
    has_surfaces = isinstance(given, Matern) and bool(given.learn)
    if not (has_surfaces or (isinstance(given, Custom) and given.is_learning)):
        return Taught(model)
    first = fitted_model(model, solve(model, plan), plan)
    with np.errstate(all="ignore"):  # trial steps may overflow, and are rejected
        if isinstance(given, Matern):
            varied = Varied(cast(Matern, first.term.field))
            lesson = Lesson(first, y, plan, placement, varied.pattern)
            field, record = learn_surfaces(lesson, varied, report)
            field = varied.unfitted(field, given)
        else:
            weighted = Weighted(cast(Custom, first.term.field))
            lesson = Lesson(first, y, plan, placement, weighted.pattern)
            field, record = learn_weights(lesson, weighted, report)
    holdout = None
    if lesson.is_starved and record.gain and plan.objective.is_plain_leave_one_out:
        holdout = Groups(np.arange(model.size))
    return Taught(model.with_field(field), record, holdout)
