"""Losses of the form ρ(z) + log sd, where z is an error in sds.

They are the same in any units, so a smooth place counts as much as a rough one. A score
such as the CRPS would see only the rough places.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.special

from loosjax.objectives import Objective
from loosjax.predictive.normal import normal_rule

_DEGREES = 4.0


class Loss(NamedTuple):
    """ρ with its derivative, scaled so that normal errors get their own sd."""

    rho: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

    @property
    def is_robust(self) -> bool:
        """Whether it grows more slowly than the square."""
        return self.rho is not _square

    @property
    def curvature(self) -> float:
        """The expected second derivative in log sd. That in the mean is 1/sd²."""
        return _expected(lambda z: z * self.rho(z)[1] * (z * z - 1))


def loss_like(objective: Objective) -> Loss:
    """The loss that resists outliers as this objective's score does."""
    if objective.name == "rcrps":
        return Loss(_student)
    is_fragile = objective.name in ("log", "hyvarinen") or not objective.leaves_out
    return Loss(_square if is_fragile else _scrps)


def _square(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log score."""
    return z * z / 2, z


def _scrps(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The SCRPS, which grows as |z|."""
    slope = np.pi**0.5 * scipy.special.erf(z * 0.5**0.5)
    return z * slope + 2**0.5 * np.exp(-0.5 * z * z), slope


def _student(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Student's log score, on which an outlier has a bounded pull."""
    room = _DEGREES + z * z
    scale = _student_scale()
    return scale / 2 * np.log(room), scale * z / room


@functools.cache
def _student_scale() -> float:
    return 1 / _expected(lambda z: z * z / (_DEGREES + z * z))


def _expected(function: Callable[[np.ndarray], np.ndarray]) -> float:
    """The mean under a standard normal distribution."""
    z, weights = normal_rule(80)
    return float(np.average(function(z), weights=weights))
