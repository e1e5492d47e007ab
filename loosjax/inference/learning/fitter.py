"""The penalised loss of a field's surfaces, once their bases and penalties are set."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from loosjax.backend import Float
from loosjax.fields import ROWS, Logs, Varied
from loosjax.inference.learning.descent import descend
from loosjax.inference.learning.evidence import Evidence
from loosjax.inference.learning.lesson import Lesson
from loosjax.inference.learning.smoothing import Hessian, Quadratic, Smooth
from loosjax.models import Model

_SETTLED = 1e-4
"""A step that gains less than this for each value ends a fit."""
_LONGEST = 1.5
_NUDGE = 1e-3
_NOISE = 4
"""The noise's number, after those of the rows of `Logs`."""
_SHARED = 0.95
"""Uneven changes tell two surfaces apart a little better than even ones do."""


class State(NamedTuple):
    """The surfaces that may move, and the logarithm of a factor on the noise."""

    smooths: dict[str, Smooth]
    noise: float
    learned: tuple[str, ...] = ()
    """The others are constants, which stand in for the field's own parameters."""

    def vector(self) -> np.ndarray:
        """The weights of one part of a surface after another, and then the noise."""
        weights = [smooth.weights.T.ravel() for smooth in self.smooths.values()]
        return np.concatenate([*weights, [self.noise]])

    def at(self, x: np.ndarray) -> "State":
        """The inverse of `vector`."""
        ends = np.cumsum([smooth.weights.size for smooth in self.smooths.values()])
        parts = zip(self.smooths.items(), np.split(x, ends), strict=False)
        smooths = {
            name: smooth._replace(weights=part.reshape(-1, smooth.hats.size).T)
            for (name, smooth), part in parts
        }
        return self._replace(smooths=smooths, noise=float(x[-1]))


class Slope(NamedTuple):
    """The loss, and its gradient in the surfaces at the nodes and in the noise."""

    loss: float
    by_node: Logs
    by_noise: float


class Fitter:
    """Fits changes to the surfaces, on top of the changes in `base`."""

    def __init__(self, lesson: Lesson, varied: Varied, base: Logs) -> None:
        self._lesson = lesson
        self._varied = varied
        self._base = base
        # A prediction depends on the surfaces at the nodes around it too.
        reach = abs(varied.linearise(0 * base)[0])
        shares = reach @ sp.diags_array(1 / reach.sum(axis=0))
        self._to_nodes = shares @ lesson.projector.T
        self._information: dict[tuple[int, int], Float[np.ndarray, " sites"]] = {}
        """What one value at each site says about each pair of rows of `Logs`."""

    def logs(self, state: State) -> Logs:
        """The whole change to the surfaces."""
        logs = self._base.copy()
        for name, smooth in state.smooths.items():
            logs[ROWS[name]] += smooth.values().T
        return logs

    def model(self, state: State) -> Model:
        """The lesson's model in this state."""
        logs = self.logs(state)
        moved = [name for name, rows in ROWS.items() if logs[rows].any()]
        return self._lesson.model_with(self._varied.field(logs, moved), state.noise)

    def slope(self, state: State, evidence: Evidence) -> Slope:
        """That of the loss without its penalty."""
        Q, pull_back = self._varied.linearise(self.logs(state))
        noise, share = self._lesson.noise(state.noise)
        loss, by_entry, by_noise = evidence.slope(Q, noise)
        return Slope(loss, pull_back(by_entry), share * by_noise)

    def quadratic(self, name: str, evidence: Evidence, slope: Slope) -> Quadratic:
        """The loss as a function of one surface, near where it has this slope."""
        gradient = slope.by_node[ROWS[name]].T
        own = [self._at_nodes(row, row, evidence) for row in ROWS[name]]
        return Quadratic(gradient, np.mean(own, axis=0), evidence.count)

    def hessian(self, smooths: dict[str, Smooth], evidence: Evidence) -> Hessian:
        """That in these surfaces' weights, from the curvatures last measured."""
        parts = [(row, smooth) for k, smooth in smooths.items() for row in ROWS[k]]

        def block(a: tuple[int, Smooth], b: tuple[int, Smooth]) -> sp.sparray:
            between = sp.diags_array(self._at_nodes(a[0], b[0], evidence))
            return a[1].hats.at_nodes.T @ (between @ b[1].hats.at_nodes)

        information = sp.block_array([[block(a, b) for b in parts] for a in parts])
        return Hessian([smooth for _, smooth in parts], sp.coo_array(information))

    def _at_nodes(self, a: int, b: int, evidence: Evidence) -> np.ndarray:
        return self._to_nodes @ (self._information[a, b] * evidence.counts)

    def measure(self, state: State, evidence: Evidence, names: set[str]) -> None:
        """Find the Gauss–Newton curvatures, for changes that are even around a site."""
        logs = self.logs(state)
        counts = evidence.seen.sum(axis=1)

        def errors(logs: Logs, noise: float) -> tuple[np.ndarray, np.ndarray]:
            Q, _ = self._varied.linearise(logs)
            return evidence.errors(Q, self._lesson.noise(noise)[0])

        error, sd = errors(logs, state.noise)

        def changes(logs: Logs, noise: float) -> np.ndarray:
            other_error, other_sd = errors(logs, noise)
            in_sd = evidence.loss.curvature**0.5 * np.log(other_sd / sd)
            both = [
                part * evidence.seen for part in ((other_error - error) / sd, in_sd)
            ]
            return np.hstack(both) / _NUDGE

        nudges = _NUDGE * np.eye(4)[:, :, None]
        rows = (row for name in names for row in ROWS[name])
        found = {row: changes(logs + nudges[row], state.noise) for row in rows}
        self._information[_NOISE, _NOISE] = np.zeros(len(counts))
        if self._lesson.has_noise:
            found[_NOISE] = changes(logs, state.noise + _NUDGE)
        for a, b in itertools.product(found, found):
            means = np.vecdot(found[a], found[b]) / counts.clip(1)
            means = np.where(counts > 0, means, means[counts > 0].mean())
            self._information[a, b] = means if a == b else _SHARED * means

    def fit(self, state: State, evidence: Evidence, steps: int) -> State:
        """Lower the penalised loss of this evidence, in at most so many steps."""
        priors = {name: smooth.prior() for name, smooth in state.smooths.items()}
        solve = self.hessian(state.smooths, evidence).solver()
        of_noise = 1 + self._information[_NOISE, _NOISE] @ evidence.counts

        def penalised(x: np.ndarray) -> tuple[float, np.ndarray]:
            here = state.at(x)
            loss, by_node, by_noise = self.slope(here, evidence)
            gradient = []
            for name, smooth in here.smooths.items():
                pull = priors[name] @ smooth.weights
                loss += float(np.vdot(pull, smooth.weights)) / 2
                pull += smooth.hats.at_nodes.T @ by_node[ROWS[name]].T
                gradient.append(pull.T.ravel())
            gradient.append([by_noise + here.noise])
            return loss + here.noise**2 / 2, np.concatenate(gradient)

        def precondition(gradient: np.ndarray) -> np.ndarray:
            return np.append(solve(gradient[:-1]), gradient[-1] / of_noise)

        path = descend(penalised, state.vector(), precondition, _LONGEST)
        last = next(path)
        for step in itertools.islice(path, steps):
            is_settled = last.value - step.value < _SETTLED * evidence.count
            last = step
            if is_settled:
                break
        return state.at(last.x)
