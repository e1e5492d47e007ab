"""Scores for a Gaussian prediction N(mean, sd²) of y. Higher is better.

Each is a pure function of `(mean, sd, y)` that broadcasts. With r = y − mean and X, X′
independent draws from the prediction, the kernel scores are built from

    E = E|X − y| = 2 sd φ(r/sd) + r (2Φ(r/sd) − 1)        G = E|X − X′| = 2 sd/√π

>>> from loosjax import scores
>>> round(float(scores.crps(mean=0.0, sd=1.0, y=0.0)), 4)
-0.2337
"""

import math
from collections.abc import Callable
from typing import cast

import jax
from jax import lax
from jax.typing import ArrayLike

from loosjax.backend import in_numpy, rsqrt, xnp
from loosjax.errors import InputError
from loosjax.predictive.normal import capped_distance, distance

__all__ = ["crps", "hyvarinen", "kernel", "log", "rcrps", "root", "scrps"]

CUTOFF = 2.0
"""The rCRPS's cut-off, unless another is given."""

_Pair = tuple[jax.Array, jax.Array]


def log(mean: ArrayLike, sd: ArrayLike, y: ArrayLike) -> jax.Array:
    """The log density, −r²/(2 sd²) − log sd − ½ log 2π. Grows as r²."""
    r, sd = _residual(mean, sd, y)
    return -0.5 * (r / sd) ** 2 - xnp.log(sd) - 0.5 * math.log(2 * math.pi)


def crps(mean: ArrayLike, sd: ArrayLike, y: ArrayLike) -> jax.Array:
    """The continuous ranked probability score, G/2 − E. Grows as |r|."""
    E, G = _distances(mean, sd, y)
    return G / 2 - E


def scrps(mean: ArrayLike, sd: ArrayLike, y: ArrayLike) -> jax.Array:
    """The scaled CRPS, −E/G − ½ log G. Grows as |r| and is locally scale invariant."""
    E, G = _distances(mean, sd, y)
    return -E * (1 / G) - 0.5 * xnp.log(G)


def root(mean: ArrayLike, sd: ArrayLike, y: ArrayLike) -> jax.Array:
    """The root score, −E/√G. Grows as |r|, and lies between the CRPS and the SCRPS."""
    E, G = _distances(mean, sd, y)
    return -E * rsqrt(G)


def rcrps(
    mean: ArrayLike, sd: ArrayLike, y: ArrayLike, c: ArrayLike = CUTOFF
) -> jax.Array:
    """The robust CRPS, ½ E min(|X − X′|, c) − E min(|X − y|, c). Bounded in r.

    `c` is in the data's units, and does nothing when it is far above `sd`.
    """
    is_plain = type(c) in (int, float)  # an array may be traced
    if isinstance(c, str) or (is_plain and not 0 <= cast(float, c) < 1e308):
        raise InputError(f"c must be a finite distance, such as 2.0, not {c!r}.")
    mean, sd, y, c = _same_rank(mean, sd, y, c)
    between_draws = capped_distance(xnp.zeros_like(sd), math.sqrt(2) * sd, c)
    return between_draws / 2 - capped_distance(y - mean, sd, c)


def hyvarinen(mean: ArrayLike, sd: ArrayLike, y: ArrayLike) -> jax.Array:
    """The Hyvärinen score, 1/sd² − r²/(2 sd⁴). Grows as r²."""
    r, sd = _residual(mean, sd, y)
    return (1 - 0.5 * (r / sd) ** 2) / sd**2


def kernel(h: Callable[[jax.Array], jax.Array]) -> Callable[..., jax.Array]:
    """The generalised kernel score h(G) + 2h′(G)(E − G), for a decreasing convex h.

    `h` acts elementwise and is written in JAX, which supplies its derivative.
    h(x) = −x/2 gives the CRPS, −√x the root score, and −½ log x the SCRPS + 1.

    >>> cube_root = kernel(lambda x: -(x ** (1 / 3)))
    >>> bool(cube_root(0.0, 1.0, 0.0) > cube_root(0.0, 1.0, 3.0))
    True
    """

    def kernel_score(mean: ArrayLike, sd: ArrayLike, y: ArrayLike) -> jax.Array:
        E, G = _distances(mean, sd, y)
        value, slope = jax.jvp(h, (G,), (xnp.ones_like(G),))
        return value + 2 * slope * (E - G)

    return kernel_score


def _same_rank(*values: ArrayLike) -> list[jax.Array]:
    """Float arrays that broadcast even where JAX is told not to promote ranks."""
    if in_numpy():
        return cast(list[jax.Array], list(values))
    arrays = [xnp.asarray(value, dtype=float) for value in values]
    rank = max(array.ndim for array in arrays)
    return [lax.broadcast_to_rank(a, rank) if a.ndim else a for a in arrays]


def _residual(mean: ArrayLike, sd: ArrayLike, y: ArrayLike) -> _Pair:
    """r = y − mean, and sd."""
    mean, sd, y = _same_rank(mean, sd, y)
    return y - mean, sd


def _distances(mean: ArrayLike, sd: ArrayLike, y: ArrayLike) -> _Pair:
    """E = E|X − y| and G = E|X − X′|."""
    r, sd = _residual(mean, sd, y)
    return distance(r, sd), sd * (2 / math.sqrt(math.pi))
