"""Normal inverse Gaussian (NIG) densities, and their products along a line.

Noise e of variance h, with tails η and skew γ, has the shape ζ = h/η and the lean
b = γ√η. With s = √(1 + b²), its density is a function of

    v = ζsb + s²e/√η        x = √((ζs)² + v²)

    log f(e) = ζ + (b/s) v − x + log(eˣK₁(x)/x) + log(ζs³/(π√η))

The first three terms are concave in e, and the fourth falls only as a power of x.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.special

from loosjax.backend import Array, Float, Scalar, in_numpy, xnp

# A table of polynomials in log x, from x = 4e-18 to 2e17. It is good to 1e-13.
_LOWEST = -40.0
_WIDTH = 0.0625
_PIECES = 1280
_DEGREE = 5


class Factors(NamedTuple):
    """Independent noises that move with one number t, as v = ζsb + shift + t slope.

    The factors are along the first axis. A slope of zero pads it.
    """

    shape: Float[Array, "factors ..."]
    shift: Float[Array, "factors ..."]
    slope: Float[Array, "factors ..."]
    lean: Scalar

    @staticmethod
    def of(e: Array, by_t: Array, h: Array, tails: Scalar, skew: Scalar) -> "Factors":
        """For noises e + t by_t, whose variances are h."""
        lean = skew * tails**0.5
        scale = (1 + lean**2) * tails**-0.5
        return Factors(h / tails, scale * e, scale * by_t, lean)

    @property
    def stretch(self) -> Scalar:
        """s."""
        return (1 + self.lean**2) ** 0.5

    @property
    def tilt(self) -> Scalar:
        """b/s, which lies between −1 and 1."""
        return self.lean / self.stretch

    @property
    def floor(self) -> Array:
        """The least x, which it has at the factor's peak."""
        return self.shape * self.stretch

    def take(self, index: Array | tuple) -> "Factors":
        """With this index applied to the axes after the first."""
        at = np.index_exp[:] + np.index_exp[index]
        return Factors(self.shape[at], self.shift[at], self.slope[at], self.lean)

    def spread(self) -> "Factors":
        """With a last axis, for many values of t."""
        return self.take((..., None))

    def at(self, t: Array) -> "Position":
        """The factors there."""
        floor = self.floor
        moved = self.shift + self.slope * t[None]
        v = moved + floor * self.lean
        x = xnp.sqrt(v * v + floor * floor)
        # This is ζ + (b/s) v − x, whose terms cancel near the Gaussian limit.
        below = (x + self.tilt * v + self.shape) * -(1 + self.lean**2)
        return Position(v, x, moved * moved / below)

    def log_product(self, t: Array) -> Array:
        """Σ log f, less what does not depend on t."""
        _, x, concave = self.at(t)
        return (concave + algebraic(x)[0]).sum(axis=0)


class Position(NamedTuple):
    """Each factor's v and x, and the concave part of its log density."""

    v: Array
    x: Array
    concave: Array


def log_density(e: Array, h: Array, tails: Scalar, skew: Scalar) -> Array:
    """log f(e), for variances h that broadcast against e."""
    own = Factors.of(e[None], xnp.zeros((1,) * (1 + e.ndim)), h[None], tails, skew)
    constant = xnp.log(own.shape[0] * own.stretch**3 * tails**-0.5 / np.pi)
    return own.log_product(xnp.zeros((1,) * e.ndim)) + constant


def standardised(
    z: Array, choice: Array, uniform: Array, shape: Array, lean: Scalar
) -> Array:
    """NIG noise of variance 1, from two standard normal numbers and a uniform one."""
    ratio = inverse_gaussian(choice, uniform, shape)
    skewed = lean * shape**0.5 * (ratio - 1)
    return (skewed + xnp.sqrt(ratio) * z) * (1 + lean**2) ** -0.5


def inverse_gaussian(z: Array, uniform: Array, shape: Array) -> Array:
    """Draws of mean 1 and variance 1/shape (Michael, Schucany and Haas, 1976)."""
    half = z * z / (2 * shape)
    larger = 1 + half + xnp.sqrt(half * (2 + half))
    return xnp.where(uniform * (1 + larger) < 1, larger, 1 / larger)


def algebraic(x: Array, derivatives: bool = False) -> list[Array]:
    """log(eˣK₁(x)/x), and if they are wanted its first two derivatives in log x."""
    position = xnp.log(x) * (1 / _WIDTH) - _LOWEST / _WIDTH
    piece = position.astype(np.intp if in_numpy() else np.int32)
    local = position - piece
    first, second, *others = (
        row.take(piece, mode="clip") for row in xnp.asarray(_table())
    )
    value = first * local + second
    if not derivatives:
        for coefficient in others:
            value *= local
            value += coefficient
        return [value]
    slope, half_curvature = first, np.zeros(x.shape)
    for coefficient in others:
        half_curvature *= local
        half_curvature += slope
        slope *= local
        slope += value
        value *= local
        value += coefficient
    return [value, slope * (1 / _WIDTH), half_curvature * (2 / _WIDTH**2)]


@functools.cache
def _table() -> Float[np.ndarray, "powers pieces"]:
    """Each piece interpolates at Chebyshev's extrema, and so meets its neighbours."""
    nodes = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2
    x = np.exp(_LOWEST + _WIDTH * (np.arange(_PIECES) + nodes[:, None]))
    values = scipy.special.k1e(x) / x
    powers = np.linalg.solve(np.vander(nodes), np.log(values / values[0]))
    powers[-1] = np.log(values[0])
    return powers
