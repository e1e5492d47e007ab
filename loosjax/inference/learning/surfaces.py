"""Learning a Matérn field's spread, direction and range.

Each round chooses every surface's basis and penalty, fits them to the training values,
and is kept if the held-out values gain. The last fit is to all of the values.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
import scipy.sparse as sp

from loosjax.backend import Float
from loosjax.fields import ROWS, Logs, Matern, Varied
from loosjax.inference.learning.descent import descend
from loosjax.inference.learning.evidence import Evidence
from loosjax.inference.learning.hats import Ladder
from loosjax.inference.learning.lesson import Lesson, Parts
from loosjax.inference.learning.record import Learning
from loosjax.inference.learning.smoothing import Quadratic, Smooth, choose
from loosjax.models import Model
from loosjax.sparse import bisect

_MOST_ROUNDS = 10
_STEPS = 6
"""In each round. The last fit may take three times as many."""
_SETTLED = 3e-4
"""A step that gains less than this for each value ends a fit."""
_WORTH = 2e-3
"""A round that gains less than this for each held-out value is the last."""
_LONGEST = 1.5
_NUDGE = 1e-3


class _State(NamedTuple):
    """The surfaces that may move, and the logarithm of a factor on the noise."""

    smooths: dict[str, Smooth]
    noise: float
    learned: tuple[str, ...]

    def vector(self) -> np.ndarray:
        weights = [smooth.weights.ravel() for smooth in self.smooths.values()]
        return np.concatenate([*weights, [self.noise]])

    def at(self, x: np.ndarray) -> "_State":
        ends = np.cumsum([smooth.weights.size for smooth in self.smooths.values()])
        parts = zip(self.smooths.items(), np.split(x, ends), strict=False)
        smooths = {
            name: smooth._replace(weights=part.reshape(smooth.weights.shape))
            for (name, smooth), part in parts
        }
        return self._replace(smooths=smooths, noise=float(x[-1]))


class _Information(NamedTuple):
    """What one value at each site says about each surface, and about the noise."""

    surfaces: dict[str, Float[np.ndarray, " sites"]]
    noise: Float[np.ndarray, " sites"]


class Learned(NamedTuple):
    """The changes to the surfaces, that to the logarithm of the noise, and the record."""

    logs: Logs
    noise: float
    record: Learning


class Learner:
    """Learns the surfaces of a model whose stationary field has been fitted."""

    def __init__(
        self, lesson: Lesson, varied: Varied, held: tuple[str, ...], broad: "Learned | None" = None
    ) -> None:
        """`held` names the parameters that the user fixed or bounded.

        With `broad` surfaces, this adds detail to them where data surrounds a node.
        """
        self._lesson = lesson
        self._varied = varied
        model = lesson.model
        self._field = field = cast(Matern, model.term.field)
        to_nodes = model.term.projector().scipy(field.size).T
        touched = np.flatnonzero(to_nodes @ lesson.sites)
        # A prediction depends on the surfaces at the nodes around it too.
        reach = abs(varied.linearise(np.zeros((4, field.size)))[0])
        self._to_nodes = reach @ sp.diags_array(1 / reach.sum(axis=0)) @ to_nodes
        free = np.ones(field.size, dtype=bool) if broad is None else lesson.is_surrounded
        self._ladder = Ladder(field.host_domain(), touched, int(lesson.sites.sum()), free)
        self._broad = broad or Learned(np.zeros((4, field.size)), 0.0, Learning(field.learn, False))
        self._has_noise = bool(model.family.parameters()) and "noise_sd" not in held
        self._constants = ["spread"]
        if not {"kappa", "range", "long_kappa", "long_range"} & set(held):
            self._constants.append("range")
        if "anisotropy" in field.parameters() and "anisotropy" not in held:
            self._constants.append("direction")

    def run(self, report: Callable[[int, float], None]) -> Learned:
        """`report` is told each round's number, and the gain so far."""
        lesson = self._lesson
        before = self._broad.record
        flat = {name: self._flat(name) for name in self._constants}
        state = _State(flat, self._broad.noise, ())
        if not lesson.can_judge:
            return self._broad
        parts = lesson.parts(self._model(state), 0)
        information = self._information(state, parts.held_out)
        state = self._fit(state, parts.train, information, _STEPS)
        total = 0.0
        for number in range(1, _MOST_ROUNDS + 1):
            if lesson.is_filled and number > 1:
                parts = lesson.parts(self._model(state), number)
            information = self._information(state, parts.held_out)
            state, gain = self._round(state, parts, information)
            total += gain
            report(number, total)
            if gain < _WORTH / (1 + 3 * lesson.is_filled):
                break
        if total < _WORTH:
            if before.gain is None:
                return self._broad._replace(record=Learning(before.asked, lesson.by_replicates))
            return self._broad
        gained = lesson.gain(self._model(state))
        state = self._fit(state, parts.whole, information, 3 * _STEPS)
        record = before._replace(by_replicates=lesson.by_replicates, gain=gained)
        record = self._with_errors(record, state, parts, information)
        return Learned(self._logs(state), state.noise, record)

    def _round(
        self, state: _State, parts: Parts, information: _Information
    ) -> tuple[_State, float]:
        """The next state, and its gain for each held-out value."""
        before, by_held_out, _ = self._slope(state, parts.held_out)
        _, by_train, _ = self._slope(state, parts.train)
        smooths, learned = dict(state.smooths), list(state.learned)
        for name in self._field.learn:
            sides = (parts.train, by_train), (parts.held_out, by_held_out)
            train, held_out = (
                Quadratic(
                    slope[ROWS[name]].T,
                    self._at_nodes(information, name, side),
                    side.count,
                )
                for side, slope in sides
            )
            now = smooths.get(name, self._flat(name))
            chosen = choose(now, self._ladder, train, held_out, name in learned)
            if chosen is not None and (chosen.level or name not in self._constants):
                smooths[name] = chosen
                learned += [name] * (name not in learned)
        if not learned:
            return state, 0.0
        for caution in (1.0, 8.0):  # the quadratic model may have promised too much
            scaled = {
                k: s._replace(penalty=caution * s.penalty) for k, s in smooths.items()
            }
            start = _State(scaled, state.noise, tuple(learned))
            fitted = self._fit(start, parts.train, information, _STEPS)
            gain = (
                before - self._slope(fitted, parts.held_out)[0]
            ) / parts.held_out.count
            if DEBUG:
                print(
                    {
                        k: (
                            s.level,
                            s.hats.size,
                            round(s.penalty, 2),
                            s.weights.min().round(1),
                            s.weights.max().round(1),
                        )
                        for k, s in fitted.smooths.items()
                    },
                    fitted.noise,
                    gain,
                    CALLS,
                )
            if gain > 0:
                return fitted, gain
            if state.learned or gain > -_WORTH:
                break
        return state, 0.0

    def _fit(
        self, state: _State, evidence: Evidence, information: _Information, steps: int
    ) -> _State:
        """Lower the penalised loss of this evidence."""
        priors = {name: smooth.prior() for name, smooth in state.smooths.items()}
        solvers = {
            name: smooth.solver(
                smooth.information(self._at_nodes(information, name, evidence))
            )
            for name, smooth in state.smooths.items()
        }
        of_noise = 1 + information.noise @ evidence.scored.sum(axis=1)

        def penalised(x: np.ndarray) -> tuple[float, np.ndarray]:
            here = state.at(x)
            loss, by_node, by_noise = self._slope(here, evidence)
            gradient = []
            for name, smooth in here.smooths.items():
                pull = priors[name] @ smooth.weights
                loss += np.vdot(pull, smooth.weights) / 2
                gradient.append(smooth.hats.at_nodes.T @ by_node[ROWS[name]].T + pull)
            loss += here.noise**2 / 2
            return loss, np.concatenate(
                [*map(np.ravel, gradient), [by_noise + here.noise]]
            )

        def precondition(gradient: np.ndarray) -> np.ndarray:
            parts = state.at(gradient)
            moves = [
                solvers[name](s.weights).ravel() for name, s in parts.smooths.items()
            ]
            return np.concatenate([*moves, [parts.noise / of_noise]])

        path = descend(penalised, state.vector(), precondition, _LONGEST)
        last = next(path)
        for step in itertools.islice(path, steps):
            is_settled = last.value - step.value < _SETTLED * evidence.count
            last = step
            if is_settled:
                break
        return state.at(last.x)

    def _slope(self, state: _State, evidence: Evidence) -> tuple[float, Logs, float]:
        """The loss, and its gradient in the surfaces at the nodes and in the noise."""
        CALLS[0] += 1
        Q, pull_back = self._varied.linearise(self._logs(state))
        noise = self._noise(state.noise)
        loss, by_entry, by_noise = evidence.slope(Q, noise)
        free = 1 - (self._lesson.least_noise / noise) ** 2 if self._has_noise else 0.0
        return loss, pull_back(by_entry), float(by_noise * free)

    def _information(self, state: _State, evidence: Evidence) -> _Information:
        """The Gauss–Newton curvature for a change that is the same all around a site."""
        logs = self._logs(state)
        seen = evidence.seen

        def errors(logs: Logs, noise: float) -> tuple[np.ndarray, np.ndarray]:
            return evidence.errors(self._varied.linearise(logs)[0], self._noise(noise))

        error, sd = errors(logs, state.noise)

        def curvature(logs: Logs, noise: float) -> np.ndarray:
            other_error, other_sd = errors(logs, noise)
            squares = ((other_error - error) / sd) ** 2
            squares = squares + evidence.loss.curvature * np.log(other_sd / sd) ** 2
            counts = seen.sum(axis=1)
            means = (squares * seen).sum(axis=1) / np.maximum(counts, 1) / _NUDGE**2
            return np.where(counts > 0, means, means[counts > 0].mean())

        nudges = _NUDGE * np.eye(4)[:, :, None]
        surfaces = {
            name: np.mean(
                [curvature(logs + nudges[k], state.noise) for k in ROWS[name]], axis=0
            )
            for name in {*self._constants, *self._field.learn}
        }
        if not self._has_noise:
            return _Information(surfaces, np.zeros(len(error)))
        return _Information(surfaces, curvature(logs, state.noise + _NUDGE))

    def _at_nodes(
        self, information: _Information, name: str, evidence: Evidence
    ) -> np.ndarray:
        return self._to_nodes @ (
            information.surfaces[name] * evidence.scored.sum(axis=1)
        )

    def _with_errors(
        self, learning: Learning, state: _State, parts: Parts, information: _Information
    ) -> Learning:
        """The record, with the numbers of weights and the surfaces' standard errors."""
        slopes = [self._slope(state, side)[1] for side in parts[:2]]
        points = self._field.coordinates()
        blocks = bisect(
            points, int(np.clip(len(points) // 256, min(8, len(points)), 256))
        )
        effective = learning.effective or 0.0
        errors = dict(learning.errors)
        for name in state.learned:
            at_nodes = self._at_nodes(information, name, parts.whole)
            count, variance = state.smooths[name].uncertainty(at_nodes)
            effective += count * len(ROWS[name])
            # Neighbours' errors are alike, so the two sides differ by more than f says.
            f = np.array(
                [
                    np.bincount(blocks, self._at_nodes(information, name, side))
                    for side in parts[:2]
                ]
            )
            g = np.array(
                [[np.bincount(blocks, s[k]) for s in slopes] for k in ROWS[name]]
            )
            both = f.min(axis=0) > 0
            apart = np.diff(g[..., both] / f[:, both], axis=1) ** 2 / (
                1 / f[:, both]
            ).sum(axis=0)
            errors[name] = np.sqrt(
                errors.get(name, 0) ** 2 + variance * max(apart.mean() if both.any() else 1.0, 1.0)
            )
        weights = sum(state.smooths[name].weights.size for name in state.learned)
        return learning._replace(weights=learning.weights + weights, effective=effective, errors=errors)

    def _flat(self, name: str) -> Smooth:
        return Smooth.flat(self._ladder, len(ROWS[name]))

    def _logs(self, state: _State) -> Logs:
        logs = self._broad.logs.copy()
        for name, smooth in state.smooths.items():
            logs[ROWS[name]] += smooth.values().T
        return logs

    def _noise(self, factor: float) -> np.ndarray:
        own = np.asarray(self._lesson.model.family.sd) * np.exp(factor)
        return np.hypot(own, self._lesson.least_noise)

    def _model(self, state: _State) -> Model:
        """The model in this state, which has nothing left to learn."""
        model = self._lesson.model
        logs = self._logs(state)
        moved = [name for name, rows in ROWS.items() if logs[rows].any()]
        model = model.with_field(self._varied.field(logs, moved))
        if not (self._has_noise and state.noise):
            return model
        return model.with_values({"noise_sd": self._noise(state.noise)})



import os

DEBUG = os.environ.get("DBG")
CALLS = [0]
