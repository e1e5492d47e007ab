"""What precedes the fit of a field that has weights to learn."""

from collections.abc import Callable

import numpy as np

from loosjax.backend import Array
from loosjax.fields import Matern, Varied
from loosjax.inference.estimate import fitted_model
from loosjax.inference.learning.lesson import Lesson
from loosjax.inference.learning.losses import loss_like
from loosjax.inference.learning.record import Learning
from loosjax.inference.learning.surfaces import Learner
from loosjax.inference.parallel.placement import Placement
from loosjax.inference.parallel.streams import Stream
from loosjax.inference.plan import Plan
from loosjax.inference.solve import Solution
from loosjax.models import Model


def learn_first(
    model: Model,
    y: Array | Stream,
    plan: Plan,
    solve: Callable[[Model, Plan], Solution],
    placement: Placement,
    report: Callable[[int, float], None],
) -> tuple[Model, Learning | None]:
    """The model with its weights held as data, and its parameters as they were given.

    `solve` fits the parameters of a model to y.
    """
    field = model.term.field
    if not (isinstance(field, Matern) and field.learn):
        return model, None
    first = fitted_model(model, solve(model, plan), plan)
    varied = Varied(first.term.field)
    loss = loss_like(plan.objective)
    lesson = Lesson(first, y, placement, loss, varied.pattern)
    with np.errstate(all="ignore"):  # trial steps may overflow, and are rejected
        found, learning = Learner(lesson, varied, plan.constraints.names).run(report)
    return model.with_field(varied.unfitted(found.term.field, field)), learning
