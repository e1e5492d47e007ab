"""From a model and data to estimates. Pure: failure comes back as data."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from loosjax.backend import (
    Array,
    Float,
    Scalar,
    compiling,
    cond,
    is_traced,
    namespace,
    resident,
)
from loosjax.errors import InputError
from loosjax.inference import level
from loosjax.inference.mean import MeanStart, start_mean, start_on_link
from loosjax.inference.optimise.approach import approach
from loosjax.inference.optimise.checkpoints import Checkpoint
from loosjax.inference.optimise.newton import newton
from loosjax.inference.optimise.surface import (
    Box,
    Budget,
    Point,
    Progress,
    Surface,
    status,
)
from loosjax.inference.parallel.pieces import Division
from loosjax.inference.plan import Plan
from loosjax.models import Model, Prepared
from loosjax.parameters import Entry, Layout

_PATIENCE = 40
"""After so many steps by differences, exact derivatives take over."""
_SLOW = 5e7
"""With more operations than this, a fit that will be redone is not finished first."""


class Solution(NamedTuple):
    """Where a fit ended."""

    surface: Surface
    box: Box
    point: Point
    steps: Scalar
    level_held: Scalar
    """Whether the intercept came from the residuals and not from the score."""
    y: Float[Array, "replicates sites"]
    """The data, or its pilot sample."""

    @property
    def converged(self) -> Array:
        """Whether the point passes the test for a maximum."""
        return status(self.point, self.box).converged

    @property
    def model(self) -> Model:
        """The model at the estimates, for the replicates in `y`."""
        return self.surface.model_at(self.point.x)

    def near(self) -> Prepared:
        """Those replicates, prepared near the estimates."""
        return self.surface.near(self.point.x)


Review = Callable[[Solution], bool]
"""Shown a rough solution, it says whether that is to be abandoned for another fit."""


def solve(
    data: Division,
    plan: Plan,
    progress: Progress,
    checkpoint: Checkpoint | None = None,
    review: Review | None = None,
) -> Solution:
    """Start from the data, climb to the maximum, and settle the mean's level.

    If the last steps would be slow, a `review` may end the fit before them.
    """
    mean = _start_mean(data.model, data.y, plan)
    surface, box = _set_up(data, plan, mean)
    first = np.zeros(len(box.lower))
    steps: Scalar = np.int64(0)
    if checkpoint is not None and (stored := checkpoint.read()) is not None:
        theta, steps = stored
        first = np.linalg.solve(surface.axes, theta - surface.origin)

    def report(steps: int, point: Point) -> None:
        if checkpoint is not None:
            checkpoint.write(surface.theta(point.x), steps)
        progress(steps, point)

    def climb(
        box: Box, x: Array, steps: Scalar, known: Point | None = None
    ) -> tuple[Point, Scalar]:
        start = known or surface.at(box.clip(x))
        by_differences = plan.optimiser is newton and surface.is_by_differences
        most = (
            min(steps + _PATIENCE, plan.max_steps) if by_differences else plan.max_steps
        )
        point, steps = plan.optimiser(
            surface, box, start, Budget(steps, int(most), report)
        )
        if not by_differences or steps >= plan.max_steps:
            return point, steps
        if status(point, box).converged or not point.finite:
            return point, steps
        with compiling():  # rounding may have spoilt the differences
            exact = surface.apart()
            return newton(
                exact, box, exact.at(point.x), Budget(steps, plan.max_steps, report)
            )

    known = None
    if plan.optimiser is newton and (rough := surface.roughened()) is not None:
        budget = Budget(steps, plan.max_steps, report)
        early, abandoned = _approached(rough, box, first, budget, data.y, review)
        if abandoned:
            return early
        first, steps = early.point.x, early.steps
        known = None if rough.rough else early.point
        del rough, early  # and their expansion
    point, steps = climb(box, first, steps, known)
    if plan.objective.needs_residuals:  # the start's residuals gave c only roughly
        surface = surface.with_cutoff(surface.model_at(point.x), point.x)
        point, steps = climb(box, point.x, steps)
    if (levels := plan.doubtful_levels) is None:
        return Solution(surface, box, point, steps, np.False_, data.y)

    of_level = levels.within(surface.model.layout())

    def hold_level() -> tuple[Box, Point, Scalar]:
        step = level.step_from_residuals(surface, point, data.y, mean.spread, of_level)
        held = box.holding(of_level, point.x + step)
        return held, *climb(held, point.x + step, steps)

    is_free = level.is_determined(surface, box, point, of_level)
    ending = cond(is_free, lambda: (box, point, steps), hold_level)
    return Solution(surface, *ending, namespace(is_free).logical_not(is_free), data.y)


def _approached(
    rough: Surface, box: Box, x: Array, budget: Budget, y: Array, review: Review | None
) -> tuple[Solution, bool]:
    """Where the rough steps end, and whether the review abandons the fit there."""
    abandoned = False

    def abandons(point: Point, steps: Scalar) -> bool:
        nonlocal abandoned
        if (
            review
            and rough.prepared.operations > _SLOW
            and not rough.objective.needs_residuals
        ):
            abandoned = review(Solution(rough, box, point, steps, np.False_, y))
        return abandoned

    point, steps = approach(rough, box, box.clip(x), budget, abandons)
    return Solution(rough, box, point, steps, np.False_, y), abandoned


def _start_mean(model: Model, y: Array, plan: Plan) -> MeanStart:
    held = plan.constraints.held(model.layout().coefficients)
    if not model.family.is_gaussian:
        return start_on_link(model, y, held)
    mean = start_mean(model, y, held, plan.levels)
    if not is_traced(y) and not mean.spread > 1e-13 * mean.size:
        raise InputError(
            "The covariates reproduce the response exactly, so no variation is left "
            "for the field. Check that the response is not among them."
        )
    return mean


def _set_up(data: Division, plan: Plan, mean: MeanStart) -> tuple[Surface, Box]:
    """Prepare the data, and lay coordinates and bounds around the starting values."""
    given = data.model.beta
    centred = data.model.with_beta(mean.beta)
    prepared = resident(plan.objective.prepare(centred, data.y))
    started = centred.started(data.y, mean.spread, prepared)
    started = started.respelled(plan.constraints.names)
    if given is not None:
        started = started.with_beta(given)

    layout = started.layout()
    free = ~plan.constraints.held(layout.entries)
    surface = Surface.around(
        started, prepared, plan.objective, free, data.pieces(centred)
    )
    surface = dataclasses.replace(surface, axes=_axes(layout, plan, mean))
    box = _box(surface, layout, plan, mean.spread)
    if (levels := plan.doubtful_levels) is not None:
        # A level may move only so far from that of the data, wherever it starts.
        xp = namespace(mean)
        away = (
            0 * mean.beta
            if given is None
            else xp.linalg.solve(mean.axes, mean.beta - given)
        )
        centre = layout.mean_axes @ away
        of_level = levels.within(layout)
        room = level.room(started)
        xp = namespace(box, centre, room)
        box = Box(
            xp.where(of_level, centre - room, box.lower),
            xp.where(of_level, centre + room, box.upper),
        )
    if plan.objective.needs_residuals:
        x = box.clip(np.zeros(len(layout)))
        surface = surface.with_cutoff(surface.model_at(x).with_beta(mean.beta), x)
    return surface, box


def _axes(layout: Layout, plan: Plan, mean: MeanStart) -> Float[Array, "size size"]:
    """For each coordinate, the large change in θ that a unit of it stands for."""
    along = mean.axes
    if plan.supplied is not None and plan.supplied.ties is not None:
        along = along + plan.supplied.ties @ along
    units = layout.units()
    xp = namespace(along, units)
    others = xp.diag(xp.where(layout.of_mean, 0.0, units))
    return layout.mean_axes @ along @ layout.mean_axes.T + others


def _box(surface: Surface, layout: Layout, plan: Plan, spread: Scalar) -> Box:
    """The user's bounds and the model's own limits, in the surface's coordinates."""
    entries = layout.entries
    if plan.objective.sees_all_distances:
        entries = [_without_limit_for_scores(entry) for entry in entries]
    bounds = [plan.constraints.box(entry, spread) for entry in entries]
    xp = namespace(bounds, surface.origin, surface.axes)
    lengths = xp.abs(xp.diagonal(surface.axes))
    lengths = xp.where(lengths > 0, lengths, 1.0)
    lower, upper = (
        xp.where(np.array(surface.free), (side - surface.origin) / lengths, 0.0)
        for side in xp.asarray(bounds).T
    )
    return Box(lower, upper)


def _without_limit_for_scores(entry: Entry) -> Entry:
    if (upper := entry.parameter.upper) is None or not upper.is_for_scores:
        return entry
    return entry._replace(parameter=entry.parameter._replace(upper=None))
