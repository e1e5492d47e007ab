"""The derivatives of the Laplace approximation, in NumPy.

The gradient is exact: it takes in how the mode and the weights move, by one adjoint
solve. Only cheap functions that need no factorisation are differenced for it. The
Hessian is the change in that gradient over a short step, with the mode found again.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from loosjax.backend import (
    Array,
    Derivatives,
    Float,
    differentiate,
    in_threads,
    to_host,
    using_numpy,
)
from loosjax.fields import MarkovField, Root
from loosjax.models import Laplace, Specification
from loosjax.models.laplace.density import value_at
from loosjax.models.laplace.mode import Step, adjoint, at_mode
from loosjax.models.laplace.parts import (
    Data,
    each_replicate,
    parts_of,
    response_of,
    values_of,
)

_STEP = 3e-5
"""For the Hessian, in the units of the parameters and of the linear predictor."""
_CLOSE = 2e-3
"""Within this distance of the last exact Hessian, that one still serves."""
_FLAT = 2e-3
"""A change in the log-likelihood that is of no account."""

_Vector = Float[np.ndarray, " size"]


class LocalLaplace(NamedTuple):
    """The approximation at one θ."""

    model: Specification
    prepared: Laplace
    theta: Array

    def derivatives(self) -> Derivatives:
        """The sum, with its derivatives in θ."""
        return _summed(*self)


def _summed(model: Specification, prepared: Laplace, theta: Array) -> Derivatives:
    """The sum over the parts, each of which has parameters of its own."""
    if prepared.latest.value is None:
        prepared.latest.value = {}
    memories = prepared.latest.value
    model, prepared = to_host((model, prepared))
    size = len(theta)
    value, gradient, hessian = np.zeros(()), np.zeros(size), np.zeros((size, size))
    with using_numpy():
        model = model.with_vector(np.asarray(theta))
        position = {entry.label: k for k, entry in enumerate(model.layout().entries)}
        free = np.ones(size, bool) if prepared.free is None else np.array(prepared.free)
        parts = parts_of(model).items()
        for (prefix, part), y in zip(parts, values_of(model, prepared.y), strict=True):
            own = np.array(
                [position[prefix + e.label] for e in part.layout().entries], int
            )
            memory = memories.setdefault(prefix, _Memory([None] * len(y)))
            found = _Part(part, np.asarray(y), prepared, memory).derivatives(free[own])
            value = value + found.value
            gradient[own] = found.gradient
            hessian[np.ix_(own, own)] = found.hessian
    if prepared.free is not None:  # within a fit
        _flatten(model, gradient, hessian)
    return Derivatives(value, gradient, hessian)


def _flatten(model: Specification, gradient: _Vector, hessian: np.ndarray) -> None:
    """Zero the derivatives in a positive parameter that has ceased to matter.

    As a field fades, the steps would go on until rounding spoils its curvature.
    """
    is_positive = np.array([e.parameter.positive for e in model.layout().entries], bool)
    is_flat = is_positive & (np.abs(gradient) + np.abs(np.diagonal(hessian)) < _FLAT)
    gradient[is_flat] = hessian[is_flat] = hessian[:, is_flat] = 0.0


@dataclasses.dataclass
class _Memory:
    """What a part keeps from one θ for the next."""

    modes: list[Array | None]
    theta: _Vector | None = None
    hessian: np.ndarray | None = None
    free: bytes = b""
    """These three are for the last exact Hessian."""

    def hessian_near(
        self, theta: _Vector, free: np.ndarray, to_units: np.ndarray
    ) -> np.ndarray | None:
        """That Hessian, if it still serves at θ."""
        if self.theta is None or self.free != free.tobytes():
            return None
        distance = np.abs(to_units @ (theta - self.theta)[free]).max(initial=0)
        return self.hessian if distance < _CLOSE else None


class _Part:
    """A model with one linear predictor, at its own θ."""

    def __init__(
        self, part: Specification, y: np.ndarray, prepared: Laplace, memory: _Memory
    ) -> None:
        self._part, self._y, self._prepared, self._memory = part, y, prepared, memory
        layout = part.layout()
        self._theta = np.asarray(layout.vector())
        self._of_mean = layout.of_mean
        self._units = np.asarray(layout.units())
        self._X = np.asarray(part.design())[:, prepared.sites]

    def derivatives(self, free: np.ndarray) -> Derivatives:
        """The Hessian is found only among the `free` numbers of θ."""
        memory = self._memory
        value, gradient, steps = self._at(self._theta, memory.modes)
        size = len(gradient)
        if not np.isfinite(value + gradient.sum()):
            return Derivatives(np.asarray(np.nan), gradient, np.zeros((size, size)))
        memory.modes = [step.mode.f for step, _ in steps]
        to_units = self._to_units(free)
        hessian = memory.hessian_near(self._theta, free, to_units)
        if hessian is None:
            hessian = self._hessian(gradient, steps, free, to_units)
        prior = self._prior()
        return Derivatives(
            value + prior.value, gradient + prior.gradient, hessian + prior.hessian
        )

    def _to_units(self, free: np.ndarray) -> np.ndarray:
        """From a change in the free numbers to one in units of large changes."""
        matrix = np.diag(1 / self._units)
        X = self._X.reshape(
            self._X[..., 0].size if self._X.size else 0, self._X.shape[2]
        )
        own = np.flatnonzero(self._of_mean & free)
        if len(own):
            R = np.linalg.qr(X[:, free[self._of_mean]], mode="r")
            matrix[np.ix_(own, own)] = R / len(X) ** 0.5 / response_of(self._part).unit
        return matrix[np.ix_(free, free)]

    def _hessian(
        self,
        gradient: _Vector,
        steps: list[tuple[Step, Data]],
        free: np.ndarray,
        to_units: np.ndarray,
    ) -> np.ndarray:
        """A rough one has β's block from the weights alone, which is far quicker."""
        memory, is_rough = self._memory, self._prepared.is_rough
        axes = np.eye(len(free))[:, free] @ np.linalg.inv(to_units)
        is_tried = ~(self._of_mean[free] & is_rough)

        def change(axis: _Vector) -> _Vector:
            return (
                (self._at(self._theta + _STEP * axis, memory.modes)[1] - gradient)
                @ axes
                / _STEP
            )

        found = np.zeros((len(is_tried), len(is_tried)))
        if is_tried.any():
            found[is_tried] = in_threads(
                change, list(axes.T[is_tried]), self._prepared.operations
            )
        if not is_tried.all():
            found[~is_tried] = found.T[~is_tried]
            of_beta = axes[self._of_mean][:, ~is_tried]
            information = sum(
                _information(*pair, self._X[r % len(self._X)] @ of_beta)
                for r, pair in enumerate(steps)
            )
            found[np.ix_(~is_tried, ~is_tried)] = -information
        hessian = np.zeros((len(free), len(free)))
        hessian[np.ix_(free, free)] = to_units.T @ (found + found.T) @ to_units / 2
        if not is_rough:
            memory.theta, memory.hessian, memory.free = (
                self._theta,
                hessian,
                free.tobytes(),
            )
        return hessian

    def _at(
        self, theta: _Vector, near: list[Array | None]
    ) -> tuple[np.ndarray, _Vector, list[tuple[Step, Data]]]:
        """The value and gradient without the prior's determinant, and the modes."""
        part = self._part.with_vector(theta)
        weigh = self._prepared.weighing.at(part.term)
        value, gradient = np.zeros(()), np.zeros(len(theta))
        steps, pulls, of_family = [], [], []
        for r, data in enumerate(each_replicate(part, self._y, self._prepared.sites)):
            step = at_mode(weigh, data, near[r])
            value = value + value_at(step, data)
            slope, solved = adjoint(step, data)
            moved = step.weighed.at_sites(solved)[:, 0]
            g, w, _ = data.information(step.mode.f)
            gradient[self._of_mean] += (g + slope - w * moved) @ self._X[
                r % len(self._X)
            ]
            steps.append((step, data))
            pulls.append(step.weighed.pull(step.solved, solved[:, 0]))
            of_family.append((data, step.mode.f, step.weighed.variances(), moved))

        def by_field(change: _Vector) -> float:
            field = part.term.field.with_vector(theta[in_field] + change)
            return float(sum(pull(field) for pull in pulls))

        def by_family(change: _Vector) -> float:
            family = response_of(part).with_vector(theta[in_family] + change)
            return sum(
                _held(data._replace(family=family), *rest) for data, *rest in of_family
            )

        in_field, in_family = self._places()
        gradient[in_field] = _slopes(by_field, self._units[in_field])
        gradient[in_family] = _slopes(by_family, self._units[in_family])
        return value, gradient, steps

    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the field's parameters lie in θ, and the family's."""
        others = np.flatnonzero(~self._of_mean)
        first, second = np.split(others, [len(self._part.term.field.layout())])
        return first, second

    def _prior(self) -> Derivatives:
        """Half the log-determinant of a Markov field's precision, in each replicate."""
        size, root = len(self._theta), self._prepared.weighing.root
        value, gradient, hessian = np.zeros(()), np.zeros(size), np.zeros((size, size))
        if root is not None:
            own = self._places()[0]
            value, gradient[own], hessian[np.ix_(own, own)] = _determinant(
                root, self._part.markov_field
            )
        return Derivatives(
            *(len(self._y) / 2 * part for part in (value, gradient, hessian))
        )


def _held(data: Data, f: Array, variances: Array, moved: Array) -> float:
    """The part of the approximation in which the family's parameters appear."""
    g, w, _ = data.information(f)
    return float(data.log_density(f) - variances @ w / 2 + moved @ g)


def _information(step: Step, data: Data, X: np.ndarray) -> np.ndarray:
    """Xᵀ(Σ + W⁻¹)⁻¹X."""
    weighted = data.information(step.mode.f).w[:, None] * X
    return np.asarray(
        weighted.T @ (X - step.weighed.at_sites(step.weighed.solve(weighted)))
    )


def _slopes(function: Callable[[_Vector], float], units: _Vector) -> _Vector:
    """The gradient at zero, by central differences of the fourth order."""
    found = []
    for step in 4e-3 * np.diag(units):
        near, far = (function(k * step) - function(-k * step) for k in (1, 2))
        found.append((8 * near - far) / (12 * step.sum()))
    return np.array(found)


def _determinant(root: Root, field: MarkovField) -> Derivatives:
    """log|Q|. A part is factorised only when its shape changes, and not its scale."""
    theta = np.asarray(field.layout().vector())
    known: dict[tuple[int, bytes], float] = {}

    def total(change: _Vector) -> np.ndarray:
        found = 0.0
        for k, (own, part) in enumerate(root.blocks(field.with_vector(theta + change))):
            layout, scaling = part.layout(), part.scaling() or {}
            values = np.asarray(layout.vector())
            powers = np.array(
                [scaling.get(entry.name, 0.0) for entry in layout.entries]
            )
            is_scale = (powers != 0) & (np.count_nonzero(powers) == 1)
            of_scale = -2 * part.size * (values[is_scale] / powers[is_scale]).sum()
            if (key := (k, values[~is_scale].round(12).tobytes())) not in known:
                known[key] = float(own.log_determinant(part)) - of_scale
            found += known[key] + of_scale
        return np.asarray(found)

    return differentiate(total, 10 * np.asarray(field.layout().units()))
