"""From a user's `score`, `c` and `holdout` arguments to an objective."""

import dataclasses

import jax
import numpy as np

from loosjax.backend import is_traced
from loosjax.errors import InputError, unknown
from loosjax.models import Model, check_holdout, require_model
from loosjax.objectives.holdouts import Holdout
from loosjax.objectives.likelihood import Likelihood, Restricted
from loosjax.objectives.objective import Objective
from loosjax.objectives.priors import Priors, PriorsArgument
from loosjax.objectives.score import SCORES, Scaling, Score, ScoreFunction
from loosjax.objectives.scoring import LeaveOutScore
from loosjax.parameters import positive_scalar

ScoreArgument = str | Score | ScoreFunction
"""One of `NAMES`, a `Score`, or a function of (mean, sd, y)."""

LIKELIHOODS = {whole.name: whole for whole in (Likelihood(), Restricted())}
NAMES = (*SCORES, *LIKELIHOODS)


class _Usual(str):
    """The score's name, where the user gave none."""


USUAL = _Usual("root")


def suited(score: ScoreArgument, is_gaussian: bool) -> ScoreArgument:
    """The argument; or the likelihood, if none was given for another family."""
    return "likelihood" if score is USUAL and not is_gaussian else score


def objective_of(
    score: ScoreArgument, c: object = None, holdout: Holdout | None = None
) -> Objective:
    """The arguments, checked."""
    rule = score_of(score, c)
    if holdout is not None:
        check_holdout(holdout)
    if rule.name not in LIKELIHOODS:
        return LeaveOutScore(rule, holdout=holdout)
    if holdout is not None:
        raise InputError(
            "The likelihood leaves nothing out, so it takes no holdout. Leave that "
            "out; or for Gaussian values, use score='log' to score left-out sets by "
            "their density."
        )
    return LIKELIHOODS[rule.name]


def objective_for(
    model: Model,
    score: ScoreArgument,
    c: object = None,
    holdout: Holdout | None = None,
    priors: PriorsArgument | None = None,
) -> Objective:
    """The same, with the default that suits the model, and with any priors."""
    is_gaussian = getattr(getattr(model, "family", None), "is_gaussian", True)
    objective = objective_of(suited(score, is_gaussian), c, holdout)
    if priors is None:
        return objective
    return dataclasses.replace(
        objective, priors=Priors.of(priors, require_model(model))
    )


def score_of(score: ScoreArgument, c: object = None) -> Score:
    """The rule for one observation. That of the likelihood is the log score."""
    rule = _named(score) if not callable(score) else _own(score)
    if c is None:
        return rule
    if not rule.has_cutoff:
        raise InputError(
            f"c is the cut-off of score 'rcrps', and {rule.name!r} has none. "
            "Leave c out, or choose score='rcrps'."
        )
    return dataclasses.replace(rule, c=positive_scalar(c, "c"))


def _named(name: object) -> Score:
    if not isinstance(name, str) or name.lower() not in NAMES:
        raise unknown("score", name, NAMES)
    return SCORES.get(name.lower()) or Score(SCORES["log"].function, name.lower())


def _own(score: Score | ScoreFunction) -> Score:
    """A user's score may not borrow a built-in name, which a saved fit would trust."""
    if not isinstance(score, Score):
        known = next((s for s in SCORES.values() if s.function is score), None)
        score = known or Score(score, getattr(score, "__name__", "custom"))
    if score.scaling is not None and not score.is_built_in:
        _require_scaling(score, score.scaling)
    genuine = score.name in SCORES and SCORES[score.name].function is score.function
    if score.name in (*NAMES, "<lambda>") and not genuine:
        return dataclasses.replace(score, name="custom")
    return score


def _require_scaling(score: Score, scaling: Scaling) -> None:
    """Refuse a scaling that fails at a few points: the fast path would trust it."""
    errors = np.array([-2.0, 0.3, 5.0])
    factor = 7.0
    with jax.ensure_compile_time_eval():
        plain = score(errors, 1.3, errors)
        scaled = score(factor * errors, factor * 1.3, factor * errors)
    if is_traced(plain):
        return
    expected = factor**scaling.power * np.asarray(plain) - scaling.offset * np.log(
        factor
    )
    if not np.allclose(scaled, expected, rtol=1e-8, atol=1e-10, equal_nan=True):
        raise InputError(
            f"The score {score.name!r} does not obey {scaling}. Correct the scaling, "
            "or leave it out."
        )
