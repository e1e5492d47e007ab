"""The resolution and the penalty of one surface, from a quadratic model of the loss.

Near the present surface θ, a change δ alters the loss by gᵀδ + δᵀ diag(f) δ / 2, with
gradient g and information f at the nodes. So one sparse solve gives the penalised fit
to the training values, and the same formula says what the held-out ones would gain.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from loosjax.backend import Float, using_numpy
from loosjax.inference.learning.hats import Hats, Ladder
from loosjax.sparse import Projector, definite_solver, plan

_RIDGE = 1.0
"""The precision of a prior on a surface's mean square, for what the data cannot see."""
_LEAST_PENALTY = 0.5
"""It lets the logarithm of a surface jump by about 1 from one hat to the next."""
_FACTOR = 3.0
_MOST_WALKS = 8
_WORTH_TURNING_ON = 1e-3
"""What a surface must gain for each held-out value, or else it stays flat."""
_WORTH_MORE = 5e-5
"""What a finer basis or a smaller penalty must gain for each."""


class Quadratic(NamedTuple):
    """The loss of some values, as a function of one surface's parts at the nodes."""

    gradient: Float[np.ndarray, "nodes parts"]
    information: Float[np.ndarray, " nodes"]
    scored: int

    def gain(self, change: Float[np.ndarray, "nodes parts"]) -> float:
        """How far the loss would fall."""
        return self._fall(change) - self._size(change) / 2

    def z(self, change: Float[np.ndarray, "nodes parts"]) -> float:
        """The loss's fall along the change, in its sds for independent values."""
        return self._fall(change) / (self.error(change) or np.inf)

    def error(self, change: Float[np.ndarray, "nodes parts"]) -> float:
        """The standard error of the gain, if the values are independent."""
        return self._size(change) ** 0.5

    def _fall(self, change: np.ndarray) -> float:
        return -float(np.vdot(self.gradient, change))

    def _size(self, change: np.ndarray) -> float:
        return float(self.information @ (change**2).sum(axis=1))


class Smooth(NamedTuple):
    """A surface: its basis, the weight of its roughness, and its own weights."""

    level: int
    hats: Hats
    penalty: float
    weights: Float[np.ndarray, "hats parts"]

    @staticmethod
    def flat(ladder: Ladder, parts: int) -> "Smooth":
        """Zero everywhere."""
        return Smooth(0, ladder.hats(0), 0.0, np.zeros((1, parts)))

    def on(self, ladder: Ladder, level: int) -> "Smooth":
        """Nearly the same surface, with the same penalty, on another basis."""
        hats = ladder.hats(level)
        return Smooth(
            level, hats, self.penalty, self.hats.at(hats.knots) @ self.weights
        )

    def values(self) -> Float[np.ndarray, "nodes parts"]:
        """The surface at the field's nodes."""
        return self.hats.at_nodes @ self.weights

    def prior(self) -> sp.csr_array:
        """The matrix P of the penalty wᵀPw/2."""
        ridge = sp.diags_array(_RIDGE * self.hats.shares)
        return sp.csr_array(self.penalty * self.hats.roughness + ridge)


class Hessian(NamedTuple):
    """That of the penalised loss, in the weights of some parts of surfaces together.

    A larger spread and a weaker stretch look much alike, so no surface stands alone.
    """

    parts: list[Smooth]
    information: sp.coo_array
    """The data's share of it."""

    def solver(self) -> Callable[[np.ndarray], np.ndarray]:
        """A function that applies its inverse."""
        return definite_solver(self.information + self._prior())

    def uncertainty(self) -> tuple[float, list[np.ndarray]]:
        """The effective number of weights, and each part's variance at the nodes."""
        prior = self._prior()
        starts = np.cumsum([0, *(part.hats.size for part in self.parts)])
        projectors = [Projector.of_scipy(part.hats.at_nodes) for part in self.parts]
        projectors = [
            Projector(nodes + start, weights)
            for (nodes, weights), start in zip(projectors, starts[:-1], strict=True)
        ]
        given = [(M.row, M.col) for M in (self.information, prior)]
        wanted = [given[0], *(projector.pairs() for projector in projectors)]
        knots = np.vstack([part.hats.knots for part in self.parts])
        factoriser, slots = plan(len(knots), given, knots, wanted)
        with using_numpy():
            factor = factoriser.factorise(self.information.data, prior.data)
            inverse = np.asarray(factor.selected_inverse())
        variances = [
            np.asarray(projector.quadratic(inverse[own]))
            for projector, own in zip(projectors, slots[1:], strict=True)
        ]
        return float(inverse[slots[0]] @ self.information.data), variances

    def _prior(self) -> sp.coo_array:
        return sp.coo_array(sp.block_diag([part.prior() for part in self.parts]))


class _Trial(NamedTuple):
    gain: float
    smooth: Smooth
    change: np.ndarray


def choose(
    now: Smooth,
    ladder: Ladder,
    train: Quadratic,
    held_out: Quadratic,
    sure: float | None,
) -> Smooth | None:
    """The present surface, on the basis and with the penalty that promise the most.

    One that is still flat needs a z of `sure`, and gives None without it.
    """
    values = now.values()
    working = train.information[:, None] * values - train.gradient
    margin = _WORTH_MORE * held_out.scored
    best = last = None
    for level in range(max(now.level - 1, 0), len(ladder)):
        start = now.on(ladder, level)
        penalty = now.penalty if last is None else last.smooth.penalty
        last = _best_penalty(start, penalty, working, values, train, held_out)
        # A finer basis must win by more than chance.
        if best is None or last.gain - best.gain > margin + held_out.error(
            last.change - best.change
        ):
            best = last
        elif level > best.smooth.level + 1 and (
            best.smooth.level or start.hats.size > 2000
        ):
            break
    assert best is not None
    if sure is None:
        return best.smooth
    is_worth = best.gain > _WORTH_TURNING_ON * held_out.scored
    return best.smooth if is_worth and held_out.z(best.change) > sure else None


def _best_penalty(
    start: Smooth,
    penalty: float,
    working: np.ndarray,
    values: np.ndarray,
    train: Quadratic,
    held_out: Quadratic,
) -> _Trial:
    """Walk from this penalty for as long as the gain rises."""
    A = start.hats.at_nodes
    information = A.T @ (sp.diags_array(train.information) @ A)
    right = A.T @ working

    def trial(penalty: float) -> _Trial:
        smooth = start._replace(penalty=penalty)
        change = A @ definite_solver(information + smooth.prior())(right) - values
        return _Trial(held_out.gain(change), smooth, change)

    if not start.level:
        return trial(0.0)
    # At `even`, the data and the penalty weigh the same on a typical hat.
    even = information.trace() / start.hats.roughness.trace()
    best = trial(float(np.clip(penalty or even, _LEAST_PENALTY, 1e2 * even + 1)))
    for factor in (1 / _FACTOR, _FACTOR):
        first = best
        for _ in range(_MOST_WALKS):
            other = trial(max(best.smooth.penalty * factor, _LEAST_PENALTY))
            # A smaller penalty must earn its place.
            if other.gain <= best.gain + (factor < 1) * _WORTH_MORE * held_out.scored:
                break
            best = other
        if best is not first:
            break
    return best
