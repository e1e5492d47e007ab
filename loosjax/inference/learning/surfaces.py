"""Learning a Matérn field's spread, direction and range.

Each round chooses every surface's basis and penalty, fits them to the training values,
and is kept if the held-out values gain. The last fit is to all of the values.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from loosjax.fields import ROWS, Logs, Matern, Varied, spanning
from loosjax.inference.learning.evidence import Evidence
from loosjax.inference.learning.fitter import Fitter, State
from loosjax.inference.learning.hats import Ladder
from loosjax.inference.learning.lesson import Lesson, Parts
from loosjax.inference.learning.record import Learning
from loosjax.inference.learning.smoothing import Quadratic, Smooth, choose
from loosjax.sparse import bisect

Report = Callable[[int, float], None]
"""Told each round's number, and the gain so far for each held-out value."""

_MOST_ROUNDS = 10
_STEPS = 6
"""In each round. The last fit may take three times as many."""
_WORTH = 2e-3
"""A round that gains less than this for each held-out value is the last."""
_CAUTION = 8.0
"""A factor on the penalties, for when the first round overshoots."""
_BOUND = 2.0
"""A basis does the smoothing if the data weighs this many times the penalty."""
_BLOCK = 256
_LONGEST = 0.25
"""The longest range to start from, in diameters."""
_LENGTHS = {"kappa", "range", "long_kappa", "long_range"}


class _Learned(NamedTuple):
    """The changes to the surfaces and to the noise's logarithm, and their record."""

    logs: Logs
    noise: float
    record: Learning


def learn_surfaces(
    lesson: Lesson, varied: Varied, report: Report
) -> tuple[Matern, Learning]:
    """The lesson's field with its surfaces, and their record.

    Replicates that share a pattern bear out any detail that fits it. Such detail says
    nothing of a place that has no data. So if there are such places, broad surfaces are
    learned first, by tiles, and detail is added only where data surrounds a node.
    """
    field = cast(Matern, lesson.model.term.field)
    nothing = Learning(field.learn, lesson.by_replicates)
    broad = _Learned(np.zeros((4, field.size)), 0.0, nothing)
    is_open = field.range is not None and not _LENGTHS & set(lesson.held)
    if "range" in field.learn and is_open:
        # A stationary fit to such data often lets the range run off, to where no slope
        # would bring it back.
        longest = _LONGEST * float(field.domain.diameter)
        broad.logs[1] = min(np.log(longest / field.value_of("range")), 0.0)
    free = np.ones(field.size, dtype=bool)
    if has_holes := lesson.by_replicates and not lesson.is_surrounded.all():
        broad = _Learner(lesson.by_tiles(), varied, broad, free).run(report)
        broad = broad._replace(logs=_spanning(broad.logs, lesson))
        free = lesson.is_surrounded
    logs, _, record = _Learner(lesson, varied, broad, free).run(report)
    if not has_holes:
        logs = _spanning(logs, lesson)
    # The factors get a geometric mean of 1, so that the parameters are typical values.
    centre = np.zeros((4, 1))
    weights = lesson.projector.T @ lesson.sites
    centre[:2, 0] = np.average(logs[:2], axis=1, weights=weights)
    if lesson.is_gridded and record.gain and not lesson.is_surrounded.all():
        plain = (broad.logs if has_holes else logs) - centre
        record = record._replace(broad=varied.surfaces(plain, record.errors))
    return varied.field(logs - centre, record.errors), record


def _spanning(logs: Logs, lesson: Lesson) -> Logs:
    """No value is scored in or beside a hole, so nothing there holds a surface back."""
    if not lesson.is_gridded:
        return logs
    domain = cast(Matern, lesson.model.term.field).host_domain()
    return spanning(logs, domain, ~lesson.is_surrounded)


class _Learner:
    """Adds to what was learned `before`, at the nodes that are `free`."""

    def __init__(
        self, lesson: Lesson, varied: Varied, before: _Learned, free: np.ndarray
    ) -> None:
        self._lesson = lesson
        self._before = before
        self._fitter = Fitter(lesson, varied, before.logs)
        self._field = cast(Matern, lesson.model.term.field)
        touched = np.flatnonzero(lesson.projector.T @ lesson.sites)
        sites = int(lesson.sites.sum())
        self._ladder = Ladder(self._field.host_domain(), touched, sites, free)
        self._constants = ["spread"]
        if not _LENGTHS & set(lesson.held):
            self._constants.append("range")
        if "anisotropy" in self._field.parameters().keys() - set(lesson.held):
            self._constants.append("direction")

    def run(self, report: Report) -> _Learned:
        lesson, fitter = self._lesson, self._fitter
        if not lesson.can_judge:
            return self._before
        flat = {name: self._flat(name) for name in self._constants}
        state = State(flat, self._before.noise)
        parts = lesson.parts(lambda: fitter.model(state), 0)
        fitter.measure(state, parts.held_out, set(self._constants))
        state = fitter.fit(state, parts.train, _STEPS)
        worth = _WORTH / 4 if lesson.is_filled else _WORTH  # draws hold a round back
        total = 0.0
        for number in range(1, _MOST_ROUNDS + 1):
            if lesson.is_filled and number > 1:
                parts = lesson.parts(lambda state=state: fitter.model(state), number)
            fitter.measure(state, parts.held_out, {*flat, *self._field.learn})
            state, gain = self._round(state, parts)
            total += gain
            report(number, total)
            if gain < worth:
                break
        if total < _WORTH:
            return self._before
        gain = lesson.gain(fitter.model(state), parts.held_out)
        # Among stations, or beside holes, a finer basis would only add noise.
        if lesson.by_replicates or (lesson.is_gridded and lesson.is_surrounded.all()):
            state = self._finer(state, parts.whole)
        state = fitter.fit(state, parts.whole, 3 * _STEPS)
        record = self._before.record._replace(
            by_replicates=lesson.by_replicates, gain=gain
        )
        return _Learned(
            fitter.logs(state), state.noise, self._sized(record, state, parts)
        )

    def _round(self, state: State, parts: Parts) -> tuple[State, float]:
        """The next state, and its gain for each held-out value."""
        fitter = self._fitter
        train, held_out = parts.train, parts.held_out
        by_train, by_held_out = (
            fitter.slope(state, train),
            fitter.slope(state, held_out),
        )
        smooths, learned = dict(state.smooths), list(state.learned)
        for name in self._field.learn:
            chosen = choose(
                smooths.get(name, self._flat(name)),
                self._ladder,
                fitter.quadratic(name, train, by_train),
                fitter.quadratic(name, held_out, by_held_out),
                None if name in learned else self._lesson.sure,
            )
            if chosen is not None and (chosen.level or name not in self._constants):
                smooths[name] = chosen
                learned += [name] * (name not in learned)
        for caution in (1.0, _CAUTION) if learned else ():
            scaled = {
                k: s._replace(penalty=caution * s.penalty) for k, s in smooths.items()
            }
            fitted = fitter.fit(
                State(scaled, state.noise, tuple(learned)), train, _STEPS
            )
            gain = (
                by_held_out.loss - fitter.slope(fitted, held_out).loss
            ) / held_out.count
            if gain > 0:
                return fitted, gain
            if state.learned or gain > -_WORTH:
                break
        return state, 0.0

    def _finer(self, state: State, evidence: Evidence) -> State:
        """One level up for each surface that its basis smooths, and not its penalty.

        The standard errors allow for what a penalty hides, but not for what a basis
        cannot hold.
        """
        smooths = dict(state.smooths)
        for name, smooth in state.smooths.items():
            if not 0 < smooth.level < len(self._ladder) - 1:
                continue
            hessian = self._fitter.hessian({name: smooth}, evidence)
            of_data = hessian.information.trace() / len(ROWS[name])
            if of_data > _BOUND * smooth.prior().trace():
                smooths[name] = smooth.on(self._ladder, smooth.level + 1)
        return state._replace(smooths=smooths)

    def _sized(self, record: Learning, state: State, parts: Parts) -> Learning:
        """The record, with the numbers of weights and the surfaces' standard errors."""
        fitter = self._fitter
        sides = [(side, fitter.slope(state, side)) for side in parts[:2]]
        points = self._field.host_domain().coordinates()
        count = np.clip(len(points) // _BLOCK, min(8, len(points)), _BLOCK)
        blocks = bisect(points, int(count))
        smooths = {name: state.smooths[name] for name in state.learned}
        effective, variances = fitter.hessian(smooths, parts.whole).uncertainty()
        errors = dict(record.errors)
        for name in smooths:
            variance = np.mean([variances.pop(0) for _ in ROWS[name]], axis=0)
            variance *= _excess(
                [fitter.quadratic(name, *side) for side in sides], blocks
            )
            errors[name] = np.sqrt(errors.get(name, 0.0) ** 2 + variance)
        return record._replace(
            weights=record.weights + sum(s.weights.size for s in smooths.values()),
            effective=(record.effective or 0.0) + effective,
            errors=errors,
        )

    def _flat(self, name: str) -> Smooth:
        return Smooth.flat(self._ladder, len(ROWS[name]))


def _excess(sides: list[Quadratic], blocks: np.ndarray) -> float:
    """How many times more two sets of values disagree than their curvatures allow.

    That is the sandwich's factor: near errors are alike, and may have long tails.
    """
    sizes = np.array([np.bincount(blocks, side.information) for side in sides])
    pulls = np.array([[np.bincount(blocks, g) for g in s.gradient.T] for s in sides])
    if not (both := sizes.min(axis=0) > 0).any():
        return 1.0
    first, second = pulls[..., both] / sizes[:, None, both]
    squares = (first - second) ** 2 / (1 / sizes[:, both]).sum(axis=0)
    return max(float(squares.mean()), 1.0)
