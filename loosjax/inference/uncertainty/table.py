"""Standard errors and intervals for everything that a fit reports."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np
import scipy.special

from loosjax.backend import Array, compiled, suits_numpy, to_host
from loosjax.inference.diagnostics.advice import blocks_advice, ran_off
from loosjax.inference.level import carried_error
from loosjax.inference.plan import Plan
from loosjax.inference.solve import Solution
from loosjax.inference.supplied import Supplied
from loosjax.inference.uncertainty.godambe import sandwich
from loosjax.inference.uncertainty.sandwich import (
    Godambe,
    critical_value,
    negative_variance,
)
from loosjax.inference.uncertainty.setting import Observed, Setting
from loosjax.inference.uncertainty.simulation import Draws
from loosjax.models import Model
from loosjax.parameters import Entry, Layout


class Row(NamedTuple):
    """One reported number."""

    entry: Entry
    estimate: float
    scaled_error: float
    """The standard error on the optimiser's scale; NaN if there is none."""
    note: str
    """Why there is none."""
    replicates: int | None = None
    """As in `Godambe`: intervals and tests then use Student's t."""

    @property
    def standard_error(self) -> float:
        """On the natural scale, by the delta method."""
        return self.scaled_error * self.entry.parameter.stretch(self.estimate)

    @property
    def above_zero(self) -> float:
        """The estimate less zero, on the optimiser's scale. NaN if 0 is no value."""
        parameter = self.entry.parameter
        low, high = parameter.ends
        if not low < 0 < high:
            return np.nan
        return float(parameter.to_scale(self.estimate) - parameter.to_scale(0.0))

    @property
    def z(self) -> float:
        """The Wald statistic for a value of zero, on the scale of the `interval`."""
        return self.above_zero / self.scaled_error

    @property
    def p_value(self) -> float:
        """Of that statistic, two-sided."""
        return wald_test(np.array([self.z]), np.eye(1), self.replicates).p_value

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The Wald interval on the optimiser's scale, transformed back."""
        reach = critical_value(level, self.replicates) * self.scaled_error
        parameter = self.entry.parameter
        with np.errstate(over="ignore", divide="ignore"):
            ends = parameter.to_scale(self.estimate) + np.array([-reach, reach])
            low, high = parameter.from_scale(ends).tolist()
        return low, high


class WaldTest(NamedTuple):
    """A test that several coefficients are all zero."""

    statistic: float
    degrees_of_freedom: int
    p_value: float


def wald_test(estimates: Array, covariance: Array, replicates: int | None) -> WaldTest:
    """The χ² test, or Hotelling's if the covariance is from `replicates`."""
    sd = np.sqrt(np.diagonal(covariance))
    z = estimates / sd
    statistic = float(z @ np.linalg.solve(covariance / np.outer(sd, sd), z))
    k = len(z)
    if (R := replicates) is None:
        return WaldTest(statistic, k, float(scipy.special.chdtrc(k, statistic)))
    p_value = scipy.special.fdtrc(k, R - k, statistic * (R - k) / (k * R))
    return WaldTest(statistic, k, float(p_value))


@dataclasses.dataclass(frozen=True)
class Uncertainty:
    """A row for each parameter and each quantity that follows from them."""

    rows: tuple[Row, ...]
    covariance: Array
    """Between the rows, on the optimiser's scale."""
    method: str
    reason: str
    warnings: tuple[str, ...]
    judged: bool = False
    """Whether another estimator gave the errors of some of the score's estimates."""

    def estimates(self) -> dict[str, Array]:
        """Every quantity's value, by name."""
        return self.by_name([row.estimate for row in self.rows])

    def standard_errors(self) -> dict[str, Array]:
        """Every quantity's standard error on the natural scale, by name."""
        return self.by_name([row.standard_error for row in self.rows])

    def by_name(self, values: list[float]) -> dict[str, Array]:
        """A value for each row, gathered into the quantities' shapes."""
        quantities = {row.entry.name: row.entry.parameter for row in self.rows}
        return Layout(quantities).split(np.array(values))


def uncertainty(
    solution: Solution, plan: Plan, fitted: Model, method: str
) -> Uncertainty:
    """Godambe standard errors, given whatever is fixed, held or at a bound.

    Values that the plan `supplied` bring their own.
    """
    surface, box, point = solution.surface, solution.box, solution.point
    layout = fitted.layout()
    lost = ran_off(solution)
    free = box.inside(point.x) & ~lost
    axes = surface.axes[:, free]
    found = (
        _sandwich(solution, np.asarray(free), method) if solution.converged else None
    )
    covariance = (
        np.full(2 * axes.shape[1:], np.nan) if found is None else found.covariance
    )
    of_theta = axes @ covariance @ axes.T

    varies = axes.any(axis=1)
    at_bound = ~free & (box.lower < box.upper)
    from_residuals = np.zeros(len(layout), dtype=bool)
    if plan.levels is not None and solution.level_held:
        of_level = plan.levels.within(layout)
        of_theta += carried_error(surface, point, solution.y, of_level, free)
        if fitted.is_gaussian:
            from_residuals[layout.of_mean] = plan.levels.directions.any(axis=1)
        else:
            varies = varies | surface.axes[:, of_level].any(axis=1)
    supplied = plan.supplied or Supplied.nothing()
    if plan.supplied is not None:
        taken = supplied.applies(layout, point.x > box.lower)
        of_theta = supplied.joined(layout, taken, of_theta)
        varies = varies | taken
        at_bound = at_bound & ~taken
        from_residuals = from_residuals & ~taken
    jacobian = np.asarray(_jacobian(surface.model, surface.theta(point.x)))
    if plan.basis is not None:
        of_mean = Layout(fitted.quantities()).of_mean
        jacobian = jacobian.copy()
        jacobian[of_mean] = plan.basis @ jacobian[of_mean]
    joint = jacobian @ of_theta @ jacobian.T

    rows = []
    for k, entry in enumerate(Layout(fitted.quantities()).entries):
        depends = np.abs(jacobian[k]) > 1e-12
        reasons = {
            "from residuals": (depends & from_residuals).any(),
            "ran off": (depends & lost).any(),
            "at bound": depends.sum() == 1 and (depends & at_bound).any(),
            "set by a bound": (depends & at_bound).any(),
            "fixed": not (depends & varies).any(),
            "not converged": found is None,
            "see notes": entry.name in supplied.doubted,
            "see warnings": not joint[k, k] > 0,
        }
        note = next((reason for reason, holds in reasons.items() if holds), "")
        error = np.nan if note else float(joint[k, k] ** 0.5)
        rows.append(Row(entry, entry.value, error, note, found and found.replicates))
    notes = list(found.warnings) if found else []
    negative = [row.entry.label for row in rows if row.note == "see warnings"]
    if negative and np.isfinite(covariance).all():
        notes.append(negative_variance(negative))
    notes += _weak(rows, plan, fitted)
    method, reason = (found.method, found.reason) if found else ("none", "")
    return Uncertainty(
        tuple(rows), joint, method, reason, tuple(notes), supplied.judges
    )


def _sandwich(solution: Solution, free: np.ndarray, method: str) -> Godambe:
    """For the `free` coordinates of the solution's surface."""
    surface, model = solution.surface, solution.model
    if surface.is_by_differences:  # the fit's last polynomial may be centred a step off
        surface = surface.apart()
    names = [entry.scaled_label for entry in model.layout().where(free)]
    setting = Setting(
        model,
        surface.objective,
        np.array(surface.free),
        np.isnan(solution.y),
        Observed(surface, solution.point.x),
    )
    return sandwich(setting, surface.axes[:, free], names, method, Draws())


def _weak(rows: list[Row], plan: Plan, model: Model) -> list[str]:
    """A warning for positive quantities whose interval spans a factor of ten.

    A field that was given two ranges is exempt. A range near the size of the map or of
    a cell is always loose, as are τ and the sd with it, and the user can do nothing.
    """
    if plan.supplied is not None and "long_kappa" in plan.supplied.labels:
        exempt = ("kappa", "range", "long_kappa", "long_range", "tau", "sd")
        rows = [row for row in rows if row.entry.name not in exempt]
    if plan.supplied is not None and "long.kappa" in plan.supplied.labels:
        rows = [row for row in rows if not row.entry.name.startswith("long.")]
    weak = [
        row.entry.label
        for row in rows
        if row.entry.parameter.positive and 3.92 * row.scaled_error > np.log(10)
    ]
    if not weak:
        return []
    advice = blocks_advice(plan, model) if any("range" in name for name in weak) else ""
    return [
        f"Weakly determined, with a 95% interval that spans more than a factor of ten: "
        f"{', '.join(weak)}. Add data, or fix what you know.{advice}"
    ]


def _jacobian(model: Model, theta: Array) -> Array:
    """The derivative of every quantity in the parameters, on the optimiser's scale."""
    if not suits_numpy(model):
        return _exact_jacobian(model, theta)
    model = to_host(model)
    centre = _quantities(model, theta)

    def slope(step: np.ndarray) -> np.ndarray:
        near, far = (_quantities(model, theta + k * step) - centre for k in (1, 2))
        return (4 * near - far) / (2 * step.sum())

    steps = 1e-5 * np.diag(model.with_vector(theta).layout().units())
    up, down = (np.column_stack([*map(slope, sign * steps)]) for sign in (1, -1))
    return np.where(np.abs(up) < np.abs(down), up, down)  # an angle jumps on one side


@compiled
def _exact_jacobian(model: Model, theta: Array) -> Array:
    return jax.jacfwd(functools.partial(_quantities, model))(theta)


def _quantities(model: Model, theta: Array) -> Array:
    return Layout(model.with_vector(theta).quantities()).vector()
