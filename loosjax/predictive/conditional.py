"""The prediction of one value of a Type G field from all the others, by quadrature."""

import functools
from collections.abc import Iterator

import numpy as np
import scipy.special
from typing_extensions import override

from loosjax.backend import Array, Float, Int, Scalar, stop_gradient, xnp
from loosjax.predictive.distribution import Each, Predictive
from loosjax.predictive.nig import Factors
from loosjax.predictive.panels import (
    ORDER,
    Rule,
    above,
    below,
    finest_scale,
    lay_panels,
)

STENCIL = np.arange(-2.0, 3.0)
DIFFERENCES = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12
"""From values on the stencil to the first derivative and the second."""

_SLAB = 4096
"""How many values have their panels laid at once."""
_GROUP = 90_000
"""How many factors are evaluated at once, so that the arrays stay in the cache."""
_FAR = 1e-6
"""A smaller tail is found from the density at y, since the panels may end before it."""

_AtPoints = Float[Array, "values points"]


class Conditional(Predictive):
    """Moving y by t changes a few noises, and p(t) is the product of their densities.

    The quadrature's points are held while JAX differentiates. `distances` takes only
    the `cap` that they were laid for, or none.
    """

    def __init__(
        self, factors: Factors, cap: Scalar | None = None, edges: Array | None = None
    ) -> None:
        self.factors = factors
        self._cap = cap
        self._edges = edges

    @functools.cached_property
    def rule(self) -> Rule:
        """The points t, and their weights."""
        if self._edges is None:
            return Rule.between(lay_panels(self.factors, self._cap))
        return Rule.between(self._edges)

    @functools.cached_property
    def step(self) -> Each:
        """That of the stencil around y."""
        factors = stop_gradient(self.factors)
        return 0.01 * finest_scale(factors, self._zero)

    @property
    def _zero(self) -> Each:
        return xnp.zeros(self.factors.shift.shape[1])

    def _logs(self, points: _AtPoints) -> _AtPoints:
        return self.factors.spread().log_product(points)

    @functools.cached_property
    def _normalised(self) -> tuple[_AtPoints, Float[Array, "values 1"]]:
        return normalised(self._logs(self.rule.points), self.rule)

    @override
    def moments(self) -> tuple[Each, Each]:
        masses, t = self._normalised[0], self.rule.points
        mean = (masses * t).sum(axis=1)
        return mean, xnp.sqrt((masses * (t - mean[:, None]) ** 2).sum(axis=1))

    @override
    def log_density(self) -> Each:
        return self.factors.log_product(self._zero) - self._normalised[1][:, 0]

    def _slopes(self) -> tuple[Each, Each]:
        logs = self._logs(self.step[:, None] * STENCIL[None])
        first, second = DIFFERENCES @ logs.T
        return first / self.step, second / self.step**2

    @override
    def hyvarinen(self) -> Each:
        first, second = self._slopes()
        return -second - first**2 / 2

    @override
    def distances(self, cap: Scalar | None = None) -> tuple[Each, Each]:
        masses, log_total = self._normalised
        if cap is None:
            return kernel_parts(self.rule, masses, masses, None)[:2]
        t, weights = self.rule
        shifted = weights * xnp.exp(self._logs(t + cap) - log_total)
        return kernel_parts(self.rule, masses, masses - shifted, cap)[:2]

    @override
    def normal_score(self) -> Each:
        masses, t = self._normalised[0], self.rule.points
        lower = np.where(t < 0, masses, 0.0).sum(axis=1)
        upper = np.where(t < 0, 0.0, masses).sum(axis=1)
        tail = np.minimum(lower, upper)
        slope = np.maximum(np.abs(self._slopes()[0]), 1 / (100 * self.step))
        guess = np.minimum(self.log_density() - np.log(slope), np.log(_FAR))
        log_tail = np.where(tail > _FAR, np.log(tail), guess)
        return np.where(lower < upper, 1, -1) * scipy.special.ndtri_exp(log_tail)

    @override
    def quantile(self, probability: float) -> Each:
        # Between two points, the normal score of the distribution is all but linear.
        z = scipy.special.ndtri(below(self._normalised[0]).clip(1e-12, 1 - 1e-12))
        wanted = scipy.special.ndtri(probability)
        after = np.maximum((z >= wanted).argmax(axis=1), 1)
        at = np.arange(len(z)), np.stack([after - 1, after])
        (z0, z1), (t0, t1) = z[at], np.asarray(self.rule.points)[at]
        return t0 + (t1 - t0) * (wanted - z0) / (z1 - z0)


def normalised(
    logs: _AtPoints, rule: Rule
) -> tuple[_AtPoints, Float[Array, "values 1"]]:
    """Each point's probability, and the logarithm of the integral of exp(logs)."""
    top = stop_gradient(logs.max(axis=1, keepdims=True))
    masses = rule.weights * xnp.exp(logs - top)
    total = masses.sum(axis=1, keepdims=True)
    return masses / total, top + xnp.log(total)


def kernel_parts(
    rule: Rule, masses: _AtPoints, within: _AtPoints, cap: Scalar | None
) -> tuple[Each, Each, _AtPoints, _AtPoints, _AtPoints]:
    """E and G, and at each point: the capped |t|, F(t), and P(t < X − y < t + cap).

    G is twice the integral of the product of the last two. `within` holds the masses
    less those at t + cap.
    """
    size = xnp.abs(rule.points)
    if cap is not None:
        size = xnp.minimum(size, cap)
    before, after = below(masses), above(within)
    G = 2 * (rule.weights * before * after).sum(axis=1)
    return (masses * size).sum(axis=1), G, size, before, after


def slabs(count: int) -> list[slice]:
    """Runs of so many values, each of which is work for one thread."""
    # Once it has freed a block this large, glibc keeps smaller ones for reuse. Else it
    # returns each group's arrays to the system, which nearly doubles the time.
    np.empty(3_000_000)
    return [slice(first, first + _SLAB) for first in range(0, count, _SLAB)]


def in_groups(
    factors: Factors, cap: Scalar | None, integrates: bool = True
) -> Iterator[tuple[Int[np.ndarray, " group"], Conditional]]:
    """In NumPy: values that need about as many panels, with their predictions."""
    count = factors.shift.shape[1]
    if not integrates:
        yield np.arange(count), Conditional(factors)
        return
    edges = lay_panels(factors, cap)
    panels = np.maximum((np.diff(edges) > 0).sum(axis=1), 1)
    order = np.argsort(-panels, kind="stable")
    while len(order):
        most = panels[order[0]]
        size = max(_GROUP // (most * ORDER * len(factors.slope)), 1)
        group, order = order[:size], order[size:]
        yield group, Conditional(factors.take(group), cap, edges[group, : most + 1])
