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
    held = plan.constraints.names
    broad = None
    with np.errstate(all="ignore"):  # trial steps may overflow, and are rejected
        if lesson.by_replicates and not lesson.is_surrounded.all():
            broad = Learner(lesson.by_tiles(), varied, held).run(report)
        logs, _, record = Learner(lesson, varied, held, broad).run(report)
    # The factors get a geometric mean of 1, so that the parameters are typical values.
    weights = model.term.projector().scipy(field.size).T @ lesson.sites
    centre = np.zeros((4, 1))
    centre[:2, 0] = np.average(logs[:2], axis=1, weights=weights)
    learned = varied.field(logs - centre, record.errors)
    if broad is not None and record.gain is not None:
        record = record._replace(broad=varied.surfaces(broad.logs - centre, record.errors))
    return model.with_field(varied.unfitted(learned, field)), record
