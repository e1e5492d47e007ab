"""Each built-in score as a function of a log density ℓ at some points."""

from typing import NamedTuple

import numpy as np

from loosjax.backend import Float, Jet
from loosjax.objectives.score import Score
from loosjax.predictive import Conditional
from loosjax.predictive.conditional import (
    DIFFERENCES,
    STENCIL,
    kernel_parts,
    normalised,
)
from loosjax.predictive.panels import above, below

_AtPoints = Float[np.ndarray, "values points"]
_Jacobian = Float[np.ndarray, "values variables points"]
_PARTIALS = ("E", "G", "EG", "GG")
"""A kernel score is linear in E."""


class Through(NamedTuple):
    """The scores, and what the chain rule needs."""

    values: Float[np.ndarray, " values"]
    by_logs: _AtPoints
    """∂S/∂ℓ."""
    hessian: Float[np.ndarray, "variables variables"]
    """That of the sum, if ℓ were linear in the variables."""


def points_of(score: Score, predictions: Conditional) -> _AtPoints:
    """The t at which the score needs ℓ."""
    if not score.integrates:
        return np.asarray(predictions.step)[:, None] * STENCIL
    t = np.asarray(predictions.rule.points)
    if score.kernel is None:
        return np.column_stack([t, np.zeros(len(t))])
    return t if score.c is None else np.hstack([t, t + score.c])


def through_score(
    score: Score, predictions: Conditional, logs: _AtPoints, J: _Jacobian
) -> Through:
    """From ℓ at `points_of`, and its derivatives J in some variables."""
    if not score.integrates:
        return _hyvarinen(np.asarray(predictions.step), logs, J)
    count = predictions.rule.points.shape[1]
    masses, log_total = map(np.asarray, normalised(logs[:, :count], predictions.rule))
    centred = J - J[:, :, :count] @ masses[:, :, None]
    if score.kernel is not None:
        return _kernel(score, predictions, logs - log_total, centred)
    by_logs = np.column_stack([-masses, np.ones(len(logs))])
    own = centred[:, :, :count]
    return Through(logs[:, -1] - log_total[:, 0], by_logs, -_gram(own, masses, own))


def _hyvarinen(step: np.ndarray, logs: _AtPoints, J: _Jacobian) -> Through:
    to_first, to_second = (
        DIFFERENCES[0] / step[:, None],
        DIFFERENCES[1] / step[:, None] ** 2,
    )
    first, second = ((logs * weights).sum(axis=1) for weights in (to_first, to_second))
    of_first = (J @ to_first[:, :, None])[:, :, 0]
    by_logs = -to_second - first[:, None] * to_first
    return Through(-second - first**2 / 2, by_logs, -of_first.T @ of_first)


def _kernel(
    score: Score, predictions: Conditional, logs: _AtPoints, J: _Jacobian
) -> Through:
    """For a normalised ℓ and its J. With a cut-off, they go on to the points t + c."""
    assert score.kernel is not None
    rule = predictions.rule
    weights = np.asarray(rule.weights)
    count = weights.shape[1]
    is_capped = score.c is not None

    def within(both: np.ndarray) -> np.ndarray:
        return both[..., :count] - both[..., count:] if is_capped else both

    masses = np.exp(logs) * (np.tile(weights, 2) if is_capped else weights)
    parts = kernel_parts(rule, masses[:, :count], within(masses), score.c)
    E, G, size, before, after = map(np.asarray, parts)
    found = score.kernel(
        Jet.variable("E", E, _PARTIALS), Jet.variable("G", G, _PARTIALS)
    )
    S = {name: found.parts.get(name, 0.0) + 0 * E for name in ("", *_PARTIALS)}

    # The derivatives of E and of G in the masses.
    of_before = np.asarray(below(2 * weights * before))
    of_G = of_before + above(2 * weights * after)
    by_masses = np.stack([size, of_G], axis=1)
    if is_capped:
        shifted = np.stack([0 * size, -of_before], axis=1)
        by_masses = np.concatenate([by_masses, shifted], axis=2)
    by_logs = masses * (
        S["E"][:, None] * by_masses[:, 0] + S["G"][:, None] * by_masses[:, 1]
    )
    by_logs[:, :count] -= masses[:, :count] * by_logs.sum(axis=1, keepdims=True)

    moved = J * masses[:, None]
    dE, dG = np.moveaxis(moved @ by_masses.mT, 2, 0)
    d_before = np.asarray(below(np.ascontiguousarray(moved[:, :, :count])))
    d_after = np.asarray(above(within(moved))) if is_capped else -d_before
    half = _gram(d_before, 2 * weights * S["G"][:, None], d_after)
    half += (dE.T * S["EG"] + dG.T * S["GG"] / 2) @ dG
    return Through(S[""], by_logs, _gram(J, by_logs, J) + half + half.T)


def _gram(left: _Jacobian, weights: _AtPoints, right: _Jacobian) -> np.ndarray:
    """The weighted sum of outer products, over the values and the points."""
    return ((left * weights[:, None]) @ right.mT).sum(axis=0)
