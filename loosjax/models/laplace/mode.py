"""The likeliest field given the observations, by Newton's method with a line search."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from loosjax.backend import Array, Float, Scalar, in_numpy, select, while_loop, xnp
from loosjax.models.laplace.parts import Data
from loosjax.solvers import Weighed

Weigh = Callable[[Array, bool], Weighed]
"""From weights, and whether any may be negative."""

_SETTLED = 1e-7
_ROUNDED = 1e-4
"""A step this short, in the family's units, that no longer shrinks is rounding."""
_NEAR = 0.1
_MOST_STEPS = 300
_MOST_HALVINGS = 40


class Mode(NamedTuple):
    """A field's values f at the sites, and a = Σ⁻¹f."""

    f: Float[Array, " sites"]
    a: Float[Array, " sites"]

    def height(self, data: Data) -> Scalar:
        """The log density of the field and the data, less a constant."""
        found = data.kernel(self.f) - self.a @ self.f / 2
        return xnp.where(xnp.isnan(found), -np.inf, found)


class Step(NamedTuple):
    """Where Newton's method goes, and the Gaussian that took it there."""

    mode: Mode
    solved: Array
    weighed: Weighed


def newton_step(weigh: Weigh, data: Data, f: Array, is_exact: Scalar = True) -> Step:
    """From f. Unless it `is_exact`, no weight is negative."""
    g, w, _ = data.slopes(f)
    if not data.family.is_concave:
        w = xnp.where(is_exact, w, data.steady_weight(f))
    weighed = weigh(w, not data.family.is_concave)
    b = g + w * f
    solved = weighed.solve(b[:, None])
    moved = weighed.at_sites(solved)[:, 0]
    return Step(Mode(moved, b - w * moved), solved[:, 0], weighed)


class _State(NamedTuple):
    mode: Mode
    length: Array
    """Of the last full step, in the family's units."""
    is_exact: Array
    """Whether the next step is to use the true weights."""
    is_settled: Array
    steps: Scalar


def find_mode(
    weigh: Weigh, data: Data, near: Array | None = None
) -> tuple[Mode, Step | None]:
    """NaN if it is not found. In NumPy the last step comes with it.

    `near` holds the field's values at the mode for other parameters.
    """
    latest: list[Step] = []

    def advance(state: _State) -> _State:
        step = newton_step(weigh, data, state.mode.f, state.is_exact)
        latest[:] = [step] if in_numpy() else []
        length = _length(data, step.mode.f - state.mode.f)
        mode, share = _searched(data, state.mode, step.mode, length)
        is_true = state.is_exact | data.family.is_concave
        has_stalled = (length < _ROUNDED) & (length > state.length / 2)
        is_settled = (length < _SETTLED) | (is_true & has_stalled)
        is_exact = (length < _NEAR) & (share == 1)
        # With the true weights and far from a mode, the matrix may be indefinite.
        is_lost = ~xnp.isfinite(length) & (data.family.is_concave | ~state.is_exact)
        steps = xnp.where(is_lost, _MOST_STEPS, state.steps + 1)
        return _State(mode, length, is_exact, is_settled, steps)

    zero = xnp.zeros(len(data.mean))
    state = _State(Mode(zero, zero), *map(xnp.asarray, (np.inf, False, False, 0)))
    if near is not None:
        state = _warmed(weigh, data, near, state)
    state = while_loop(
        lambda s: ~s.is_settled & (s.steps < _MOST_STEPS), advance, state
    )
    lost = xnp.where(state.is_settled, 0.0, np.nan)
    return Mode(state.mode.f + lost, state.mode.a + lost), next(iter(latest), None)


def _warmed(weigh: Weigh, data: Data, near: Array, cold: _State) -> _State:
    """After a step from there, if that is better than no field at all."""
    for is_exact in (True,) if data.family.is_concave else (True, False):
        mode = newton_step(weigh, data, near, is_exact).mode
        length = _length(data, mode.f - near)
        is_sound = data.family.is_concave or not is_exact or length < _NEAR
        if is_sound and mode.height(data) > cold.mode.height(data):
            return cold._replace(mode=mode, length=length, is_exact=length < _NEAR)
    return cold


def _length(data: Data, change: Array) -> Array:
    return xnp.abs(change * data.is_seen).max() / data.family.unit


def _searched(data: Data, old: Mode, new: Mode, length: Scalar) -> tuple[Mode, Scalar]:
    """A point towards the new one that is no lower, and its share of the way."""

    def towards(share: Scalar) -> Mode:
        return Mode(*(a + share * (b - a) for a, b in zip(old, new, strict=True)))

    floor = old.height(data)
    least = 0.5**_MOST_HALVINGS

    def is_lower(share: Scalar) -> Scalar:
        # The gain of a very short step is lost in rounding.
        is_short = (share * length < _ROUNDED) & (share == 1)
        return (towards(share).height(data) < floor) & ~is_short & (share > least)

    share = while_loop(is_lower, lambda share: share / 2, xnp.asarray(1.0))
    return select(share > least, towards(share), old), share


def at_mode(weigh: Weigh, data: Data, near: Array | None = None) -> Step:
    """On the host: the mode, with the Gaussian that approximates the field there."""
    mode, step = find_mode(weigh, data, near)
    assert step is not None
    weighed = (
        step.weighed
        if data.family.is_concave
        else weigh(data.information(mode.f).w, False)
    )
    return Step(mode, step.solved, weighed)


def adjoint(step: Step, data: Data) -> tuple[Array, Array]:
    """The slope s of −½ log|I + ΣW| in the mode, and the solution for s.

    To first order, that solution is also how far the mean lies from the mode.
    """
    slope = -step.weighed.variances() * data.information(step.mode.f).bend / 2
    return slope, step.weighed.solve(slope[:, None])
