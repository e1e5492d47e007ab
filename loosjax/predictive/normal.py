"""Means over a normal prediction X, as of its distance to y, where r = y − mean."""

import functools
import math
from collections.abc import Callable

import jax
import numpy as np

from loosjax.backend import Scalar, erf, erfc, in_numpy, stop_gradient, xnp

_Pair = tuple[jax.Array, jax.Array]


@functools.cache
def normal_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss–Hermite points and weights, for a mean over a standard normal."""
    points, weights = np.polynomial.hermite_e.hermegauss(count)
    return points, weights / weights.sum()


def _standardise(r: jax.Array, sd: jax.Array) -> jax.Array:
    """r/(√2 sd), cut where exp(−x²) is already zero, so that x² cannot overflow."""
    x = r * (math.sqrt(0.5) / sd)
    return xnp.where(xnp.abs(x) > 28, xnp.sign(stop_gradient(x)) * 28, x)


def _twice_density(x: jax.Array) -> jax.Array:
    """2φ(√2 x)."""
    return math.sqrt(2 / math.pi) * xnp.exp(-(x * x))


def _homogeneous(
    partials: Callable[[jax.Array, jax.Array], _Pair],
) -> Callable[[jax.Array, jax.Array], jax.Array]:
    """The function f(r, sd) = r ∂f/∂r + sd ∂f/∂sd that has the given partials.

    Differentiating the sum term by term would leave pieces that cancel only in exact
    arithmetic. The partials are both cheaper and accurate in the tails.
    """

    def plain(r: jax.Array, sd: jax.Array) -> jax.Array:
        by_r, by_sd = partials(r, sd)
        return r * by_r + sd * by_sd

    function = jax.custom_jvp(plain)

    @function.defjvp
    def _(primals: _Pair, tangents: _Pair) -> _Pair:
        by_r, by_sd = partials(*primals)
        return function(*primals), tangents[0] * by_r + tangents[1] * by_sd

    return lambda r, sd: (plain if in_numpy() else function)(r, sd)


@_homogeneous
def distance(r: jax.Array, sd: jax.Array) -> _Pair:
    """E|X − y|, from its partials 2Φ − 1 and 2φ."""
    x = _standardise(r, sd)
    return erf(x), _twice_density(x)


@_homogeneous
def _excess(r: jax.Array, sd: jax.Array) -> _Pair:
    """E|X − y| − r, which vanishes for large r, from its partials 2Φ − 2 and 2φ."""
    x = _standardise(r, sd)
    return -erfc(x), _twice_density(x)


def capped_distance(r: jax.Array, sd: jax.Array, c: Scalar) -> jax.Array:
    """E min(|X − y|, c) = E(r) − ½E(r − c) − ½E(r + c) + c.

    The parts of E that are linear in r are cancelled by hand, leaving min(|r|, c).
    Each branch of a `where` is the whole smooth function, so derivatives hold at the
    joins too.
    """
    a = xnp.where(r < 0, -r, r)
    linear = xnp.where(a < c, a, c)
    gap = xnp.where(a < c, c - a, a - c)
    return linear + (_excess(a, sd) - (_excess(gap, sd) + _excess(a + c, sd)) / 2)
