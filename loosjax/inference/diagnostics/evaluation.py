"""How well a model predicts: by leaving out, or on test data."""

import functools
from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple, cast

import numpy as np

from loosjax.backend import (
    MANY_VALUES,
    Array,
    ArrayLike,
    Scalar,
    as_floats,
    compiling,
    portable,
    robust,
    to_host,
    using_numpy,
    xnp,
)
from loosjax.errors import InputError
from loosjax.families import Other, Values, check_weights
from loosjax.inference.solve import Solution
from loosjax.models import (
    LeaveOut,
    Model,
    Noisy,
    Reading,
    Shaped,
    check_level,
    require_model,
)
from loosjax.models.laplace.leave_out import read_observed
from loosjax.models.laplace.parts import weights_of
from loosjax.models.laplace.predicting import Asked, moments_at, observation_moments
from loosjax.objectives import (
    SCORES,
    Holdout,
    Score,
    ScoreArgument,
    score_of,
    usual_cutoff,
)
from loosjax.predictive import Predictive
from loosjax.solvers import count_patterns

_SUMMARISED = ("log", "crps", "scrps", "root")
_MOST_FACTORISED = 50_000
"""Sites times patterns of gaps, up to which a summary predicts beside the gaps too."""


class Trial(NamedTuple):
    """Values, and predictions of them. NaN in either is skipped."""

    truth: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    whole: "Whole | None" = None
    """None if the predictions are normal."""
    has_density: bool = True
    """False for a family that may have counts or zeros."""


Whole = Callable[[Trial, Reading, Scalar], np.ndarray]
"""Reads the predictions that are not skipped, with the trial's sds and a cut-off."""


class HeldOut(NamedTuple):
    """Values to predict, and the arguments of `model.predict` that say where."""

    y: ArrayLike | None = None
    locations: ArrayLike | None = None
    covariates: ArrayLike | None = None
    noise: ArrayLike = True
    weights: ArrayLike | None = None


class Judging(NamedTuple):
    """The arguments of `evaluate` that say how predictions are judged."""

    score: ScoreArgument | None
    c: float | None
    level: float


class LeaveOneOut(NamedTuple):
    """The summary's mean scores and RMSE, and how many values they are for."""

    scores: dict[str, float]
    scored: int


def evaluate(
    model: Model,
    y: ArrayLike,
    y_test: ArrayLike | None = None,
    locations: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
    *,
    holdout: Holdout | None = None,
    score: ScoreArgument | None = None,
    c: float | None = None,
    level: float = 0.95,
    noise: ArrayLike = True,
    weights: ArrayLike | None = None,
) -> dict[str, float]:
    """Mean scores and errors of the model's predictions.

    Without `y_test`, each value of y is predicted from the others, or as `holdout`
    says. With it, y predicts `y_test` at `locations` (by default the model's own sites,
    so that `y_test` can hold what was hidden from y). NaN in either is skipped.
    `noise` is as in `model.predict`, and `weights` are those of the test values.

    The result holds each score of `loosjax.scores` (higher is better), and "custom" if
    `score` is a function of (mean, sd, y). Then "rmse", "mae" and "interval_score"
    (lower is better), the "coverage" of the intervals at `level`, the rCRPS's cut-off
    "c" (by default four robust sds of the errors) and the "count" of predictions.

    >>> from loosjax import Direct, Lattice, Matern
    >>> model = Direct(Matern(Lattice(range(3)), kappa=1.0, tau=1.0, alpha=1))
    >>> round(evaluate(model, [3.0, 3.0, 3.0])["mae"], 6)
    1.0
    """
    level = check_level(level)
    test = HeldOut(y_test, locations, covariates, noise, weights)
    trial = try_out(require_model(model), y, test, holdout)
    normal = NormalDist().inv_cdf((1 + level) / 2)
    return measure(trial, Judging(score, c, level), normal)


def try_out(
    model: Model, y: ArrayLike, test: HeldOut, holdout: Holdout | None
) -> Trial:
    """Predict the test data from y. If there is none, predict y by leaving out."""
    if test.y is None:
        is_placed = test.locations is not None or test.covariates is not None
        if is_placed or test.noise is not True:
            raise InputError(
                "locations, covariates and noise describe test data. Give it too."
            )
        truth = as_floats(y, "y")
        mean, sd = model.loo(y, holdout=holdout)
        whole = None if model.is_gaussian else functools.partial(_left_out, model)
    elif holdout is not None:
        raise InputError("Test data needs no holdout. Give one of them.")
    else:
        truth = as_floats(test.y, "y_test")
        mean, sd, whole = _predicted(model, y, test)
        if test.locations is None and truth.size == mean.size and truth.ndim > 1:
            truth = model.check_response(test.y).reshape(mean.shape)
    if truth.shape != mean.shape:
        raise InputError(
            f"y_test has shape {truth.shape}, but the predictions have {mean.shape}. "
            "Give a value for each location and each replicate of y."
        )
    return Trial(
        np.asarray(truth),
        np.asarray(mean),
        np.asarray(sd),
        whole,
        model.family.is_gaussian,
    )


def _left_out(model: Model, trial: Trial, reading: Reading, cap: Scalar) -> np.ndarray:
    prepared = model.every_prediction(model.check_response(trial.truth))
    with using_numpy():
        found = cast(Shaped, prepared).read(to_host(model), reading, cap)
    return np.asarray(found).mT[:, np.asarray(prepared.scored).T]


def _predicted(
    model: Model, y: ArrayLike, test: HeldOut
) -> tuple[Array, Array, Whole | None]:
    if isinstance(model, Noisy) and not model.family.is_gaussian:
        return _of_another_family(model, y, test)
    if test.weights is not None and test.noise is True:
        weights = np.asarray(check_weights(test.weights, np.asarray(test.y).shape[-1]))
        test = test._replace(noise=model.family.sd / np.sqrt(weights))
    if model.is_gaussian:
        return *model.predict(
            y, test.locations, test.covariates, noise=test.noise
        ), None
    filled = model.sampled_predictions(np.random.default_rng(0), y, test[1:4])

    def whole(trial: Trial, reading: Reading, cap: Scalar) -> np.ndarray:
        truth, sd = (part.reshape(filled.sd.shape) for part in (trial.truth, trial.sd))
        kept = ~np.isnan(truth)
        found = filled.at(kept).about(truth[kept], sd[kept] / filled.sd[kept])
        return np.stack(reading(found))

    shape = model.shape_of_predictions(y, test.locations)
    return filled.mean.reshape(shape), filled.sd.reshape(shape), whole


def _of_another_family(
    model: Noisy, y: ArrayLike, test: HeldOut
) -> tuple[Array, Array, Whole]:
    if test.noise is not True:
        raise InputError(
            "With this family, test values are observations. Leave out noise."
        )
    parts = model.linear_predictors(model.check_response(y), test[1:4], Asked(True))
    shape = parts[0].mean.shape
    weights = check_weights(test.weights, shape[1])
    if weights is None:
        weights = weights_of(model) if test.locations is None else np.ones(())

    def whole(trial: Trial, reading: Reading, cap: Scalar) -> np.ndarray:
        truth = trial.truth.reshape(shape)
        kept = ~np.isnan(truth)
        values = Values(truth[kept], np.broadcast_to(weights, shape)[kept])
        cast(Other, model.family).check(*map(np.asarray, values))
        return read_observed(model, values, moments_at(parts, kept), reading)

    mean, sd = observation_moments(model, parts, weights)
    wanted = model.shape_of_predictions(y, test.locations)
    return mean.reshape(wanted), sd.reshape(wanted), whole


def measure(trial: Trial, judging: Judging, reach: Scalar) -> dict[str, float]:
    """The result of `evaluate`, for intervals of `reach` sds to either side."""
    truth, mean, sd, whole, _ = trial
    score, c, level = judging
    kept = ~np.isnan(truth + mean)
    if not kept.any() or not (sd[kept] > 0).all() or np.isinf(truth).any():
        raise InputError(
            "There is nothing to score: test values must be finite, and lie where the "
            "model is uncertain. Without noise, that means in the gaps of y."
        )
    residual = np.where(kept, truth - mean, np.nan)
    if c is None:
        sample = residual.ravel()[robust.subsample(kept.size)]
        c = float(usual_cutoff(sample) or sd[kept].mean())
    rules = SCORES | {"rcrps": score_of("rcrps", c)}
    if not trial.has_density:
        del rules["hyvarinen"]
    if score is not None and (own := score_of(score)).name not in SCORES:
        rules["custom"] = own
    values = residual[kept], sd[kept], truth[kept]
    reach = np.broadcast_to(reach, kept.shape)[kept]
    if whole is None:
        with compiling(kept.size > MANY_VALUES):
            means = _means(list(rules.values()), *values, reach, np.array(1 - level))
    else:
        reading = functools.partial(_of_any_shape, list(rules.values()), level)
        *of_rules, lower, upper = whole(trial, reading, c)
        if "custom" in rules:
            of_rules.append(rules["custom"](*values))
        interval = _interval(-(lower + upper) / 2, (upper - lower) / 2, 1 - level)
        means = [*map(np.mean, of_rules), *_errors(values[0]), *interval]
    names = [*rules, "rmse", "mae", "interval_score", "coverage"]
    found = dict(zip(names, np.asarray(means).tolist(), strict=True))
    return found | {"c": float(c), "count": int(kept.sum())}


@portable
def _means(
    rules: list[Score], residual: Array, sd: Array, y: Array, reach: Array, miss: Array
) -> Array:
    scores = [rule(residual, sd, y).mean() for rule in rules]
    return xnp.stack(
        [*scores, *_errors(residual), *_interval(residual, reach * sd, miss)]
    )


def _errors(residual: Array) -> list[Array]:
    """The RMSE and the mean absolute error."""
    return [(residual**2).mean() ** 0.5, abs(residual).mean()]


def _interval(off_centre: Array, half_width: Array, miss: Scalar) -> list[Array]:
    """The mean interval score, and the coverage."""
    beyond = abs(off_centre) - half_width
    score = 2 * half_width + 2 / miss * beyond.clip(0.0)
    return [score.mean(), (beyond <= 0).mean(dtype=float)]


def _of_any_shape(rules: list[Score], level: float, found: Predictive) -> list[Array]:
    """The built-in scores, and the ends of each interval."""
    with using_numpy():
        scores = [rule.of(found) for rule in rules if rule.is_built_in]
    return [*scores, found.quantile((1 - level) / 2), found.quantile((1 + level) / 2)]


def leave_one_out_scores(solution: Solution) -> LeaveOneOut:
    """As `evaluate` gives them, unless that would cost far more than the fit did."""
    model, y = solution.model, np.asarray(solution.y)
    objective = solution.surface.objective
    missing = np.isnan(y)
    is_whole = solution.surface.scored == np.count_nonzero(~missing)
    is_dear = missing.any() and model.size * count_patterns(missing) > _MOST_FACTORISED
    if objective.is_plain_leave_one_out and (is_whole or is_dear):
        prepared = cast(LeaveOut, solution.near())
    else:
        prepared = model.every_prediction(y).at(model)
    is_large = y.size > MANY_VALUES and not prepared.is_costly
    with compiling(is_large), using_numpy(not model.family.is_gaussian):
        means = np.asarray(_summarised(to_host(model), prepared)).tolist()
    scores: dict[str, float] = dict(zip((*_SUMMARISED, "rmse"), means, strict=True))
    return LeaveOneOut(scores, int(np.count_nonzero(np.asarray(prepared.scored))))


@portable
def _summarised(model: Model, prepared: LeaveOut) -> Array:
    rules = [SCORES[name] for name in _SUMMARISED]
    if isinstance(prepared, Shaped):
        residual, *terms = prepared.read(
            model, lambda found: [found.moments()[0], *(r.of(found) for r in rules)]
        )
    else:
        residual, sd = prepared.residuals(model)
        terms = [rule(residual, sd, prepared.y) for rule in rules]
    means = [xnp.mean(term, where=prepared.scored) for term in terms]
    return xnp.stack([*means, xnp.mean(residual**2, where=prepared.scored) ** 0.5])
