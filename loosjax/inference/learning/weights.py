"""Learning the weights of a user's own field, such as those of a small network.

Nothing is known of what they mean, so they have no penalty. The descent stops when the
held-out values no longer gain.
"""

import itertools
from collections.abc import Callable

import numpy as np

from loosjax.fields import MarkovField, Weighted
from loosjax.inference.learning.descent import descend
from loosjax.inference.learning.evidence import Evidence
from loosjax.inference.learning.lesson import Lesson
from loosjax.inference.learning.record import Learning
from loosjax.inference.learning.surfaces import Report
from loosjax.models import Model

_MOST_ROUNDS = 10
_STEPS = 60
_LAST_STEPS = 15
_WORTH = 1e-3
"""A round that gains less than this for each held-out value is the last."""
_LONGEST = 1.0


def learn_weights(
    lesson: Lesson, weighted: Weighted, report: Report
) -> tuple[MarkovField, Learning]:
    """The lesson's field with its weights, and their record."""
    x = np.append(weighted.start, 0.0)  # the last is the change to the noise

    def model(x: np.ndarray) -> Model:
        return lesson.model_with(weighted.field(x[:-1]), x[-1])

    def loss(evidence: Evidence) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        def mean(x: np.ndarray) -> tuple[float, np.ndarray]:
            Q, pull_back = weighted.linearise(x[:-1])
            noise, share = lesson.noise(x[-1])
            total, by_entry, by_noise = evidence.slope(Q, noise)
            gradient = np.append(pull_back(by_entry), share * by_noise)
            return total / evidence.count, gradient / evidence.count

        return mean

    record = Learning(weighted.names, lesson.by_replicates, weights=len(weighted.start))
    if not lesson.can_judge:
        return weighted.field(x[:-1]), record
    parts = lesson.parts(lambda: model(x), 0)
    total = 0.0
    for number in range(1, _MOST_ROUNDS + 1):
        if lesson.is_filled and number > 1:
            parts = lesson.parts(lambda x=x: model(x), number)
        path = descend(loss(parts.train), x, np.copy, _LONGEST)
        tried = [step.x for step in itertools.islice(path, _STEPS + 1)]
        tried = tried[:-1:3] + tried[-1:]
        losses = np.array([loss(parts.held_out)(one)[0] for one in tried])
        best = int(np.nan_to_num(losses, nan=np.inf).argmin())
        x, gain = tried[best], losses[0] - losses[best]
        total += gain
        report(number, total)
        if not gain > _WORTH:
            break
    if not total > 0:
        return weighted.field(x[:-1]), record
    record = record._replace(gain=lesson.gain(model(x), parts.held_out))
    path = descend(loss(parts.whole), x, np.copy, _LONGEST)
    *_, last = itertools.islice(path, _LAST_STEPS + 1)
    return weighted.field(last.x[:-1]), record
