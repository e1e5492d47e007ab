"""L-BFGS with a preconditioner, which needs few steps for any number of weights."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

_MEMORY = 20
_TRIALS = 8
_ENOUGH = 1e-4
"""The share of the fall that the slope promises, which a step must achieve."""


class Step(NamedTuple):
    """A point, with the function's value and gradient there."""

    x: np.ndarray
    value: float
    gradient: np.ndarray


def descend(
    function: Callable[[np.ndarray], tuple[float, np.ndarray]],
    x: np.ndarray,
    precondition: Callable[[np.ndarray], np.ndarray],
    longest: float,
) -> Iterator[Step]:
    """The start, and then ever lower points until none can be found.

    `precondition` applies a rough inverse of the Hessian. No step moves a weight
    further than `longest`.
    """
    pairs: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_MEMORY)
    here = Step(x, *function(x))
    while True:
        yield here
        move = -_times_inverse(here.gradient, pairs, precondition)
        if not move @ here.gradient < 0:
            return
        move *= min(1.0, longest / np.abs(move).max())
        for _ in range(_TRIALS):
            there = Step(here.x + move, *function(here.x + move))
            is_finite = np.isfinite(there.gradient).all()
            if is_finite and there.value <= here.value + _ENOUGH * move @ here.gradient:
                break
            move /= 3
        else:
            return
        if move @ (change := there.gradient - here.gradient) > 0:
            pairs.append((move, change))
        here = there


def _times_inverse(
    gradient: np.ndarray,
    pairs: deque[tuple[np.ndarray, np.ndarray]],
    precondition: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """The two loops of L-BFGS."""
    shares = []
    for move, change in reversed(pairs):
        shares.append(move @ gradient / (move @ change))
        gradient = gradient - shares[-1] * change
    found = precondition(gradient)
    if pairs:
        move, change = pairs[-1]
        found *= move @ change / (change @ precondition(change))
    for (move, change), share in zip(pairs, reversed(shares), strict=True):
        found += (share - change @ found / (move @ change)) * move
    return found
