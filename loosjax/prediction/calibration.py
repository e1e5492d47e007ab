"""Intervals that cover what they claim, even if the errors are not normal.

A robust score fits the bulk of the errors, so with heavy tails a normal interval is too
short. The leave-one-out residuals show how many sds an interval needs instead.
"""

from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from loosjax.data.problem import Problem
from loosjax.data.remarks import option
from loosjax.errors import InputError
from loosjax.models.noisy import Noisy

_TAIL = 10
"""The fewest residuals to either side of a quantile that make it worth trusting."""


class Reach(NamedTuple):
    """How many sds an interval reaches to either side, and what to say about it."""

    sds: float
    warnings: tuple[str, ...] = ()


def find_reach(problem: Problem, level: float, calibrate: Any, noise: Any) -> Reach:
    """The normal quantile, or that of the standardised leave-one-out residuals.

    `noise` is as in `model.predict`. The residuals speak only for new observations that
    are like the old, so by default they are not used for any other prediction.
    """
    if calibrate not in (None, True, False):
        raise InputError(f"calibrate must be True or False, not {calibrate!r}.")
    normal = Reach(NormalDist().inv_cdf((1 + level) / 2))
    alike = noise is True and isinstance(problem.model, Noisy)
    if not (alike if calibrate is None else calibrate):
        return normal
    y = np.asarray(problem.y)
    count, needed = np.count_nonzero(~np.isnan(y)), _TAIL / min(level, 1 - level)
    if count < round(needed) and calibrate:
        raise InputError(
            f"Calibrating intervals at level {level:g} needs {needed:,.0f} "
            f"observations, and the fit has {count:,}. Leave out "
            f"{option('calibrate', True)}."
        )
    if count < round(needed):
        return normal
    mean, sd = problem.model.loo(y)
    z = np.abs((y - np.asarray(mean)) / np.asarray(sd))[~np.isnan(y)]
    found = float(np.quantile(z, level, method="weibull"))
    if calibrate:
        return Reach(found)
    covered, spread = np.mean(z < normal.sds), level * (1 - level)
    # A departure must be both beyond chance and large enough to matter.
    if abs(covered - level) < max(3 * (spread / count) ** 0.5, 0.1 * spread):
        return normal
    message = (
        f"Normal {100 * level:g}% intervals cover {covered:.1%} of the values that are "
        f"left out one at a time. So these reach {found:.2f} sd to either side, as "
        f"those values need, and not {normal.sds:.2f}. For normal ones, say "
        "calibrate=False (--no-calibrate)."
    )
    if found > 2 * normal.sds:
        message += (
            " So wide a reach points to outliers: see the suspects. If they are "
            "faults, the normal intervals are the ones for sound values."
        )
    return Reach(found, (message,))
