"""Outliers, told apart from the neighbours whose predictions they spoil."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from loosjax.backend import ArrayLike, robust
from loosjax.models import Model, check_count


class Suspect(NamedTuple):
    """An observation that is far from its leave-one-out prediction."""

    replicate: int
    site: int
    value: float
    predicted: float
    z: float
    """The residual in robust standard deviations, with worse outliers set aside."""
    disturbs: tuple[int, ...]
    """Sites that look suspect only because of this one."""


def suspects(model: Model, y: ArrayLike, count: int = 10) -> list[Suspect]:
    """Up to `count` outliers, worst first.

    An outlier's standardised residual is larger than any that it causes. So the largest
    in each replicate is replaced by its prediction, and the rest are judged afresh,
    until none is beyond what chance gives one data set in twenty.
    """
    data = np.asarray(model.check_response(y))
    count = min(check_count(count, "count"), data.size)
    mean, z = model.standardised(data)
    scale = robust.scale(z.ravel()[robust.subsample(z.size)]) or 1.0
    limit = -NormalDist().inv_cdf(0.025 / np.sum(~np.isnan(data)))
    cleaned = data.copy()
    aside = np.zeros(data.shape, dtype=bool)
    size = np.nan_to_num(np.abs(z) / scale)
    found = []
    for _ in range(count):
        worst = size.argmax(axis=1)
        bar = sorted([limit] * count + [abs(s.z) for s in found])[-count]
        rows = np.flatnonzero(size.max(axis=1) > bar)
        if not len(rows):
            break
        # Neighbouring outliers were predicted from each other: keep mending them.
        cleaned[aside] += 0.6 * (mean - cleaned)[aside]
        at = rows, worst[rows]
        cleaned[at] = mean[at] if model.family.is_gaussian else np.nan
        aside[at] = True
        before, was = size, mean
        mean, z = model.standardised(cleaned)
        size = np.nan_to_num(np.abs(z) / scale) * ~aside
        for r, i in zip(*at, strict=True):
            freed = np.flatnonzero((before[r] > limit) & (size[r] <= limit) & ~aside[r])
            value, predicted = float(data[r, i]), float(was[r, i])
            own = math.copysign(before[r, i], value - predicted)
            disturbs = tuple(freed.tolist())
            found.append(Suspect(int(r), int(i), value, predicted, own, disturbs))
    return sorted(found, key=lambda suspect: -abs(suspect.z))[:count]
