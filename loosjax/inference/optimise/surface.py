"""The objective as an optimiser sees it, and the test for its maximum.

Coordinates are free of units: logarithms for positive parameters, and multiples of the
data's spread for coefficients. Gains are measured against the score's own curvature.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import numpy as np

from loosjax.backend import (
    MANY_VALUES,
    Array,
    Bool,
    Float,
    Module,
    Scalar,
    Scratch,
    eigh,
    is_traced,
    namespace,
    suits_numpy,
    to_host,
)
from loosjax.errors import InputError
from loosjax.inference.parallel.pieces import Pieces
from loosjax.inference.parallel.sharding import Call, Summand, T
from loosjax.models import Free, Model, Prepared
from loosjax.objectives import Objective, derivatives

_FEWEST = 2000
"""A sample of fewer sites gives a poor start."""


class Point(NamedTuple):
    """The mean score and its derivatives at x."""

    x: Float[Array, " size"]
    value: Float[Array, ""]
    gradient: Float[Array, " size"]
    curvature: Float[Array, "size size"]
    """The negative Hessian."""
    unit: Float[Array, ""]
    """The largest curvature along a parameter of the field, in the score's units."""

    @property
    def finite(self) -> Array:
        """Whether everything here is a number."""
        total = self.value + self.gradient.sum() + self.curvature.sum()
        return namespace(self).isfinite(total)

    def gain(self, step: Array) -> Array:
        """What the quadratic model expects from a step."""
        return step @ (self.gradient - self.curvature @ step / 2)


class Box(NamedTuple):
    """Bounds on x. A coordinate whose bounds are equal is held."""

    lower: Float[Array, " size"]
    upper: Float[Array, " size"]

    def clip(self, x: Array) -> Array:
        """The nearest point in the box."""
        return namespace(self, x).clip(x, self.lower, self.upper)

    def movable(self, point: Point) -> Bool[Array, " size"]:
        """The coordinates that the gradient does not press against a bound."""
        low = (point.x <= self.lower) & (point.gradient <= 0)
        high = (point.x >= self.upper) & (point.gradient >= 0)
        return ~(low | high)

    def holding(self, which: Bool[Array, " size"], x: Array) -> "Box":
        """The box with some coordinates held where they are in x."""
        xp = namespace(self, x)
        return Box(xp.where(which, x, self.lower), xp.where(which, x, self.upper))

    def inside(self, x: Array) -> Bool[Array, " size"]:
        """The coordinates that are neither held nor at a bound."""
        return (self.lower < x) & (x < self.upper)


class Surface(Module):
    """The mean of the objective as a function of x, where θ = origin + axes @ x."""

    model: Model
    prepared: Prepared
    objective: Objective
    scored: Float[Array, ""]
    """How many observations `prepared` scores."""
    origin: Float[Array, " size"]
    axes: Float[Array, "size size"]
    free: tuple[bool, ...] = eqx.field(static=True)
    _of_mean: tuple[bool, ...] = eqx.field(static=True)
    pieces: Pieces | None = None
    """All of the data, if it is in pieces. `prepared` is then the pilot sample."""
    rough: bool = eqx.field(static=True, default=False)
    """Whether derivatives come from a rough expansion. Values are always exact."""
    _latest: Scratch = eqx.field(default_factory=Scratch)
    """The last expansion, keyed by where it was made."""

    @staticmethod
    def around(
        model: Model,
        prepared: Prepared,
        objective: Objective,
        free: Free,
        pieces: Pieces | None,
    ) -> "Surface":
        """The surface on which x is the change in θ from the model's own."""
        layout = model.layout()
        scored = to_host(prepared.scored)
        xp = namespace(scored)
        return Surface(
            model,
            prepared,
            objective,
            xp.asarray(xp.count_nonzero(scored), dtype=float),
            layout.vector(),
            np.eye(len(layout)),
            tuple(free.tolist()),
            tuple(layout.of_mean.tolist()),
            pieces,
        )

    @property
    def of_mean(self) -> Bool[np.ndarray, " size"]:
        """The coordinates that move β."""
        return np.array(self._of_mean)

    def theta(self, x: Array) -> Array:
        """The parameters on the optimiser's scale."""
        return self.origin + self.axes @ x

    def model_at(self, x: Array) -> Model:
        """The model at x."""
        return self.model.with_vector(self.theta(x))

    def value(self, x: Array) -> Float[Array, ""]:
        """The mean, for optimisers that take one derivative themselves."""
        model, objective = self.model_at(x), self.objective
        total = objective.expansion(model, self.prepared, 1)
        return (total + objective.penalty(model, self.prepared)) / self.count

    def near(self, x: Array, within: float = 2e-4) -> Prepared:
        """The data, prepared near x. The last such is reused if it lies `within`."""
        free = np.array(self.free)
        if is_traced(x, self.origin, self.prepared):
            return self.prepared.near(self.model_at(x), free)
        latest = self._latest
        own = x[~self.of_mean]  # an expansion holds for every β
        if (
            latest.value is None
            or not np.abs(own - latest.key).max(initial=0) <= within
        ):
            last = latest.value if suits_numpy(self.model) else None
            latest.value = (
                None  # so that, unless it can help, its memory is freed first
            )
            latest.value = self.prepared.near(self.model_at(x), free, self.rough, last)
            latest.key = own
        return latest.value

    def with_cutoff(self, model: Model, x: Array) -> "Surface":
        """A copy whose score's cut-off suits the residuals of a model near x."""
        objective = self.objective.with_cutoff(model, self.near(x))
        return dataclasses.replace(self, objective=objective)

    def apart(self, rough: bool = False) -> "Surface":
        """A copy whose evaluations leave this surface's last expansion alone."""
        return dataclasses.replace(self, rough=rough, _latest=Scratch())

    def roughened(self) -> "Surface | None":
        """The surface for `approach`, if an eager fit gains by that."""
        if is_traced(self.origin, self.prepared):
            return None
        if not self.prepared.operations:  # there is nothing rougher than a pass
            return self.apart() if self.count > MANY_VALUES else None
        pays = self.prepared.is_costly or suits_numpy(self.model, self.prepared)
        return self.apart(rough=True) if pays and self.pieces is None else None

    @property
    def is_by_differences(self) -> bool:
        """Whether a factorisation's derivatives come from its values, in NumPy."""
        if self.pieces is not None or not suits_numpy(self.model, self.prepared):
            return False
        return self.prepared.operations > 0

    @property
    def is_linearised(self) -> bool:
        """Whether the curvature leaves out that of the predictions themselves."""
        return self.rough and self.prepared.is_rough_linear and self.is_by_differences

    def total(
        self, summand: Summand[T], x: Array, *rest: object, within: float = 2e-4
    ) -> T:
        """`summand(model, prepared near x, objective, θ, *rest)`, over all the data.

        Every sum that a fit or a standard error needs is formed here.
        """
        theta = self.theta(x)
        if self.pieces is None:
            near = self.near(x, within)
            return to_host(summand(self.model, near, self.objective, theta, *rest))
        return self.pieces.total(
            Call(summand, self.model, self.free, self.objective, theta, rest)
        )

    @property
    def count(self) -> Scalar:
        """How many observations are scored."""
        if self.pieces is None:
            return self.scored
        return np.float64(self.pieces.counts.observations)

    def deviance(self, point: Point, gain: Scalar) -> float:
        """A gain in the mean, scaled to be like twice that of a log-likelihood."""
        # The unit is the curvature in the field's scale, which is 2 for the log score.
        return float(4 * self.count * gain / point.unit)

    def replicates(self) -> int:
        """How many replicates are scored."""
        if self.pieces is None:
            return self.prepared.replicates()
        return self.pieces.counts.replicates

    def restricted(self, chosen: Array, kind: str) -> "Surface":
        """The share of the objective that some "sites" or "replicates" hold."""
        take = (
            self.prepared.at_sites if kind == "sites" else self.prepared.at_replicates
        )
        if (prepared := take(chosen)) is None:
            raise InputError(
                f"A subset of the {kind} costs as much as all of them here, since they "
                "share a factorisation or a product. Use the default optimiser. "
                "Subsets suit leave-one-out on a Direct model with a built-in field; "
                "subsets of sites also suit Dense with holdout=Nearest()."
            )
        return dataclasses.replace(self.apart(), prepared=prepared)

    def sampled(self) -> "Surface | None":
        """That of a tenth of the sites, if it is rough and that costs so much less."""
        size = len(self.prepared.scored)
        if not self.rough or (count := max(_FEWEST, size // 10)) > size / 4:
            return None
        sites = np.sort(np.random.default_rng(0).permutation(size)[:count])
        if (prepared := self.prepared.at_sites(sites)) is None:
            return None
        return dataclasses.replace(self.apart(rough=True), prepared=prepared)

    def at(self, x: Array) -> Point:
        """The mean with its gradient and Hessian."""
        totals = self.total(derivatives, x, within=0.0)
        value, gradient, hessian = (part / self.count for part in totals)
        curvature = -self.axes.T @ hessian @ self.axes
        xp = namespace(curvature)
        sizes = xp.abs(xp.diagonal(curvature))
        unit = sizes[~self.of_mean].max(initial=0.0)
        is_fixed = not (np.array(self.free) & ~self.of_mean).any()
        if is_fixed or not self.model.is_gaussian:
            # A field that is wholly fixed need not have been differentiated at all,
            # and one that has faded beside a family's own noise has no curvature.
            unit = xp.where(unit > 0, unit, sizes.max())
        unit = xp.maximum(unit, np.finfo(float).tiny)
        symmetric = (curvature + curvature.T) / 2
        return Point(x, value, gradient @ self.axes, symmetric, unit)


class Spectrum(NamedTuple):
    """The curvature among the movable coordinates, in multiples of `point.unit`."""

    values: Float[Array, " size"]
    vectors: Float[Array, "size size"]
    movable: Bool[Array, " size"]

    @staticmethod
    def of(point: Point, movable: Array) -> "Spectrum":
        """Diagonalise, with unit curvature standing in for the other coordinates."""
        xp = namespace(point, movable)
        kept = xp.outer(movable, movable) & point.finite
        matrix = xp.where(kept, point.curvature / point.unit, np.eye(len(movable)))
        values, vectors = eigh(matrix)
        return Spectrum(values, vectors, movable)

    def solve(self, vectors: Array, damping: Scalar = 0.0) -> Array:
        """(|curvature| + damping)⁻¹ times a vector, or times each row of a matrix.

        A column of dampings gives a row for each. Absolute eigenvalues make the step go
        uphill even where the score is convex.
        """
        xp = namespace(self, vectors, damping)
        size = xp.abs(self.values)
        size = xp.maximum(size, 1e-15 * size.max(initial=1.0))
        movable = self.movable[None]
        along = xp.where(movable, xp.atleast_2d(vectors), 0.0) @ self.vectors
        found = xp.where(
            movable, (along / (size[None] + damping)) @ self.vectors.T, 0.0
        )
        return found if vectors.ndim == 2 or np.ndim(damping) else found[0]


class Status(NamedTuple):
    """How near a point is to a maximum."""

    converged: Bool[Array, ""]
    """A Newton step would gain under 1e-9 of the unit, and no direction curves up."""
    exhausted: Bool[Array, ""]
    """Further evaluations could not move the estimates."""
    step: Float[Array, " size"]
    decrement: Float[Array, ""]
    """Twice what that Newton step would gain, in multiples of the unit."""


def status(point: Point, box: Box) -> Status:
    """Test a point. The test has no units and is the same for every optimiser."""
    xp = namespace(point, box)
    spectrum = Spectrum.of(point, box.movable(point))
    slope = point.gradient / point.unit
    step = spectrum.solve(slope)
    decrement = xp.where(spectrum.movable, slope, 0.0) @ step
    concave = spectrum.values.min() > -1e-7 - 1e-14 * spectrum.values.max()
    responsive = point.unit > np.finfo(float).tiny
    converged = point.finite & responsive & concave & (decrement < 1e-9)
    settled = (xp.abs(step).max() < 1e-4) | (decrement < 1e-17)
    return Status(converged, (converged & settled) | ~point.finite, step, decrement)


Progress = Callable[[int, Point], None]
"""Told the number of steps so far and the best point."""


class Budget(NamedTuple):
    """How many steps an optimiser may take, and whom it tells of them."""

    taken: Scalar
    """By earlier stages of the same fit."""
    most: int
    progress: Progress = lambda steps, point: None


Optimiser = Callable[[Surface, Box, Point, Budget], tuple[Point, Scalar]]
"""From a start to the best point found, and the number of steps in all."""
