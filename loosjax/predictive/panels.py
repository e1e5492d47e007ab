"""Gauss–Legendre panels that suit a product of NIG densities.

Each factor has a peak that may be far narrower than the product, which may have several
modes. So the panels are laid one after another, from where the density begins to where
it ends. Each is as long as the peaks, the slope and the curvature there allow.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from loosjax.backend import (
    Array,
    Float,
    Scalar,
    in_numpy,
    scan,
    stop_gradient,
    xnp,
)
from loosjax.predictive.nig import Factors

ORDER = 8
"""The number of points in a panel."""
_ELLIPSE = 1.75
"""A peak's distances to a panel's ends add up to at least so many of its lengths."""
_FALL = 15.0
"""The most by which the log density may change along a panel."""
_SDS = 3.5
"""The length of a panel where the density is like a normal one."""
_DEPTH = 23.0
"""The density is left out where its logarithm is this far below its top."""
_MOST_HALVINGS = 60
_MOST_PANELS = 2000

_Each = Float[Array, " values"]


class Rule(NamedTuple):
    """Points and weights, a panel after another."""

    points: Float[Array, "values points"]
    weights: Float[Array, "values points"]

    @staticmethod
    def between(edges: Float[Array, "values edges"], order: int = ORDER) -> "Rule":
        """For panels with these edges."""
        nodes, weights, _ = _legendre(order)
        lengths = xnp.diff(edges)[:, :, None]
        points = edges[:, :-1, None] + lengths * nodes[None, None]
        shape = len(edges), -1
        return Rule(
            points.reshape(shape), (lengths * weights[None, None]).reshape(shape)
        )


def below(masses: Float[Array, "... points"]) -> Float[Array, "... points"]:
    """The integral up to each point, from the integrand times the weights."""
    panels = masses.reshape(-1, ORDER)
    shares = _legendre(ORDER)[2]
    totals = (panels @ np.ones(ORDER)).reshape(*masses.shape[:-1], -1)
    before = xnp.cumsum(totals, axis=-1) - totals
    return (panels @ shares.T + before.reshape(-1, 1)).reshape(masses.shape)


def above(masses: Float[Array, "... points"]) -> Float[Array, "... points"]:
    """The integral from each point on. As a matrix, it is the transpose of `below`."""
    return masses.sum(axis=-1, keepdims=True) - below(masses)


@functools.cache
def _legendre(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes and weights from 0 to 1, and the share of each weight below each node."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    nodes, weights = (nodes + 1) / 2, weights / 2
    powers = np.vander(nodes, increasing=True)
    integrals = powers * nodes[:, None] / np.arange(1, order + 1)
    return nodes, weights, integrals @ np.linalg.inv(powers) / weights


def lay_panels(factors: Factors, cap: Scalar | None) -> Float[Array, "values edges"]:
    """The edges, of which the last may repeat. One of them is t = 0, where |t| bends.

    With a `cap`, ±cap are edges too, and the panels also suit the density at t + cap.
    """
    factors, cap = stop_gradient((factors, cap))
    first, last = _ends(factors)
    cuts = [last, 0.0] if cap is None else [last, 0.0, 0 - cap, cap, last - cap]

    def advance(t: _Each) -> _Each:
        rate = _rate(factors, t)
        if cap is not None:
            shifted = xnp.where(t < last - cap, _rate(factors, t + cap), 0.0)
            rate = xnp.maximum(rate, shifted)
        end = xnp.minimum(t + 1 / rate, last)
        for cut in cuts:
            end = xnp.where((t < cut) & (cut < end), cut, end)
        return end

    if in_numpy():
        edges = [first]
        while (edges[-1] < last).any() and len(edges) < _MOST_PANELS:
            edges.append(advance(edges[-1]))
        found = np.stack(edges, axis=1)
    else:  # a program's shapes are fixed, so it has room for the worst case
        count = (16 + 8 * len(factors.slope)) * (1 if cap is None else 2)
        later = scan(lambda t, _: (end := advance(t), end), first, np.zeros(count))
        found = xnp.column_stack([first, later.T])
    return xnp.where((found[:, -1] >= last)[:, None], found, np.nan)


def finest_scale(factors: Factors, t: _Each) -> _Each:
    """About the length over which the log density keeps its form, around t."""
    x = factors.at(t).x
    rates = factors.slope**2 * (1 / x**2 + factors.floor**2 / x**3)
    return rates.sum(axis=0) ** -0.5


def _rate(factors: Factors, t: _Each) -> _Each:
    """One over the length of the panel that starts at t."""
    v, x, _ = factors.at(t)
    slope, floor = factors.slope, factors.floor
    # A factor is singular where x = 0, which lies off the line beside its peak.
    nearness = slope**2 / (_ELLIPSE * x * xnp.abs(slope) + v * slope + 1e-300)
    by_peaks = ((nearness**2) ** 2).sum(axis=0) ** 0.25 * (_ELLIPSE**2 - 1) / 2
    by_slope = (slope * (factors.tilt - v / x)).sum(axis=0) / _FALL

    def rate(x: Array) -> Array:
        curvature = ((slope * floor) ** 2 / (x * x * x)).sum(axis=0)
        return xnp.sqrt(by_peaks**2 + by_slope**2 + curvature / _SDS**2)

    # The curvature is largest where the panel comes nearest to a peak.
    return rate(_least_x(floor, v, v + slope / rate(x)[None]))


def _least_x(floor: Array, v: Array, other: Array) -> Array:
    """The least x while v moves to the other value."""
    nearest = xnp.where(v * other > 0, xnp.minimum(v * v, other * other), 0.0)
    return xnp.sqrt(nearest + floor * floor)


def _ends(factors: Factors) -> tuple[_Each, _Each]:
    """Points beyond which neither the density nor its first moments count."""
    moves = factors.slope != 0
    slope = xnp.where(moves, factors.slope, np.inf)
    zeros = -factors.shift / slope
    centre = _top_of_concave_part(factors, zeros)
    narrowest = finest_scale(factors, centre)
    peaks = xnp.where(moves, zeros - factors.floor * factors.lean / slope, centre[None])

    def height(x: Array, concave: Array) -> Array:
        """About the log density."""
        power = 0.5 * xnp.log((x + 0.64) / (x * x) ** 2)
        return (concave + power).sum(axis=0)

    def at_peak(t: _Each) -> _Each:
        _, x, concave = factors.at(t)
        return height(x, concave) + xnp.log(finest_scale(factors, t) / narrowest)

    top = functools.reduce(xnp.maximum, map(at_peak, [centre, *peaks]))

    def end(side: float) -> _Each:
        def excess(reach: _Each) -> _Each:
            """A bound on all that lies beyond, less what can be left out."""
            t = centre + side * narrowest * xnp.expm1(reach)
            v, _, concave = factors.at(t)
            x = _least_x(factors.floor, v, v + 1e100 * side * factors.slope)
            return height(x, concave) + reach - top + _DEPTH

        zero = xnp.zeros_like(centre)
        reach = _bisect(excess, zero, zero + 48.0, lambda low, high, found: found > -3)
        return centre + side * narrowest * xnp.expm1(reach)

    return end(-1.0), end(1.0)


def _top_of_concave_part(factors: Factors, zeros: Array) -> _Each:
    """It lies among the points where a factor's noise is zero."""

    def slope(t: _Each) -> _Each:
        v, x, _ = factors.at(t)
        return (factors.slope * (factors.tilt - v / x)).sum(axis=0)

    def is_near(low: _Each, high: _Each, at_high: _Each) -> Array:
        return (high - low) * at_high > -0.5

    return _bisect(slope, zeros.min(axis=0), zeros.max(axis=0), is_near)


def _bisect(
    falling: Callable[[_Each], _Each],
    low: _Each,
    high: _Each,
    is_near: Callable[[_Each, _Each, _Each], Array],
) -> _Each:
    """A point just past the zero of a function that falls."""

    def proceed(state: tuple) -> Scalar:
        count, *bracket = state
        is_open = ~is_near(*bracket) & xnp.isfinite(bracket[2])
        return is_open.any() & (count < _MOST_HALVINGS)

    def halve(state: tuple) -> tuple:
        count, *bracket = state
        low, high, at_high = bracket
        middle = (low + high) / 2
        found = falling(middle)
        is_done = is_near(*bracket)  # so that no value depends on the others
        is_past = (found < 0) & ~is_done
        return (
            count + 1,
            xnp.where(is_past | is_done, low, middle),
            xnp.where(is_past, middle, high),
            xnp.where(is_past, found, at_high),
        )

    state = 0, low, high, falling(high)
    if not in_numpy():
        return jax.lax.while_loop(proceed, halve, state)[2]
    while proceed(state):
        state = halve(state)
    return state[2]
