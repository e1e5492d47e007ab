"""Predictions of the linear predictor, which the Laplace approximation makes normal."""

from typing import NamedTuple, cast

import numpy as np
import scipy.special

from loosjax.backend import Array, Float, to_host, using_numpy
from loosjax.families import Exact, Values
from loosjax.fields import count_of
from loosjax.models.kriging import NewSites
from loosjax.models.laplace.leave_out import Moments, read_observed, require_host
from loosjax.models.laplace.mode import Step, adjoint, at_mode
from loosjax.models.laplace.parts import (
    each_replicate,
    parts_of,
    response_of,
    seen_sites,
    values_of,
    weights_of,
)
from loosjax.models.model import Model
from loosjax.models.specification import Specification
from loosjax.predictive.normal import normal_rule
from loosjax.solvers import Weighing
from loosjax.sparse import inverse_factor

_AtTargets = Float[np.ndarray, "replicates targets"]
_Draws = Float[np.ndarray, "draws replicates targets"]


class Linear(NamedTuple):
    """One part's linear predictor at the targets."""

    mean: _AtTargets
    variance: _AtTargets
    draws: _Draws


class Asked(NamedTuple):
    """What is wanted besides the moments."""

    of_beta: Array | bool = False
    """As in `krige`. For a model of two parts, it is True or False."""
    draws: int = 0
    generator: np.random.Generator | None = None


def predict_parts(
    model: Specification, y: Array, new: NewSites, asked: Asked
) -> list[Linear]:
    """Those of each part."""
    require_host(model, y, new)
    model, y, new = to_host((model, y, new))
    sites = seen_sites(y)
    with using_numpy():
        weighing = Weighing.of(model.term, sites, new.targets)
        pairs = zip(parts_of(model).values(), values_of(model, y), strict=True)
        return [
            _predict(part, own, new, (weighing, sites), asked) for part, own in pairs
        ]


def _predict(
    part: Specification,
    y: Array,
    new: NewSites,
    planned: tuple[Weighing, np.ndarray],
    asked: Asked,
) -> Linear:
    weighing, sites = planned
    weigh = weighing.at(part.term)
    shape = len(y), count_of(new.targets)
    mean = np.zeros(shape) + new.design @ part.coefficients()
    mean += 0.0 if part.offset is None else new.offset
    variance = np.zeros(shape) + part.term.unknown_variance(new.inputs)
    drawn = np.zeros((asked.draws, *shape))
    p = new.design.shape[2] * (asked.of_beta is not False)
    levers, information = np.zeros((*shape, p)), np.zeros((p, p))
    generator = asked.generator or np.random.default_rng(0)
    if variance.any():
        drawn += np.sqrt(variance) * generator.standard_normal(drawn.shape)
    for r, data in enumerate(each_replicate(part, y, sites)):
        step = at_mode(weigh, data)
        weighed, w = step.weighed, np.asarray(data.information(step.mode.f).w)
        X = part.design()[r % len(part.design()), sites, :p]
        of_design = (
            weighed.solve(w[:, None] * X) if p else np.zeros((len(step.solved), 0))
        )
        centre = step.solved[:, None] + adjoint(step, data)[1]
        found = np.asarray(weighed.at_targets(np.hstack([centre, of_design])))
        mean[r] += found[:, 0] + 0 * step.mode.f.sum()  # NaN if no mode was found
        variance[r] += np.maximum(weighed.target_variances(), 0.0)
        levers[r] = new.design[r % len(new.design), :, :p] - found[:, 1:]
        if p:
            information += (X.T * w) @ (X - weighed.at_sites(of_design))
        if asked.draws:
            drawn[:, r] += _errors(part, step, (w, sites), new, generator, asked.draws)
    if p:
        root = (
            inverse_factor(information).T
            if asked.of_beta is True
            else _root(asked.of_beta)
        )
        levers = levers @ root
        variance += (levers**2).sum(axis=2)
        drawn += np.tensordot(
            generator.standard_normal((asked.draws, p)), levers, (1, 2)
        )
    return Linear(mean, variance, drawn + mean)


def _root(covariance: Array | bool) -> np.ndarray:
    values, vectors = np.linalg.eigh(np.asarray(covariance))
    return vectors * np.sqrt(values.clip(0.0))


def _errors(
    part: Specification,
    step: Step,
    weighted: tuple[np.ndarray, np.ndarray],
    new: NewSites,
    generator: np.random.Generator,
    count: int,
) -> Float[np.ndarray, "draws targets"]:
    """Draws of the field, less what their own noisy data would predict."""
    w, sites = weighted
    at_sites, at_targets = exactly(part).draw(generator, count, new.targets)
    noise = np.sqrt(w) * generator.standard_normal((count, len(w)))
    solved = step.weighed.solve((w * at_sites[:, sites] + noise).T)
    return np.asarray(at_targets) - np.asarray(step.weighed.at_targets(solved)).T


def exactly(part: Specification) -> Model:
    """The model whose observations are the field itself."""
    return cast(Model, part.with_attributes({"family": Exact(np.zeros(()))}))


def on_the_link(parts: list[Linear]) -> Linear:
    """The linear predictor; for two parts, the logarithm of the expected value.

    That is taken as normal, with the mean that gives its exponential the right one.
    """
    if len(parts) == 1:
        return parts[0]
    presence, amount = parts
    nodes, weights = normal_rule(24)
    chance, first, second = np.zeros((3, *presence.mean.shape))
    for node, weight in zip(nodes, weights, strict=True):
        logs = scipy.special.log_expit(presence.mean + node * presence.variance**0.5)
        chance += weight * np.exp(logs)
        first += weight * logs
        second += weight * logs**2
    added = np.maximum(second - first**2, 0.0)
    draws = amount.draws + scipy.special.log_expit(presence.draws)
    return Linear(
        amount.mean + np.log(chance) - added / 2, amount.variance + added, draws
    )


def observation_moments(
    model: Specification, parts: list[Linear], weights: Array
) -> tuple[_AtTargets, _AtTargets]:
    """The mean and the sd of a new observation."""
    shape = parts[0].mean.shape
    values = Values(np.ones(shape).ravel(), np.broadcast_to(weights, shape).ravel())
    error, sd = read_observed(
        model,
        values,
        moments_at(parts, np.ones(shape, bool)),
        lambda found: list(found.moments()),
    )
    return (error + 1).reshape(shape), sd.reshape(shape)


def moments_at(parts: list[Linear], wanted: np.ndarray) -> list[Moments]:
    """Those of some of the targets, in order."""
    return [(part.mean[wanted], part.variance[wanted]) for part in parts]


def observe(
    model: Specification,
    predictors: list[np.ndarray],
    weights: Array,
    generator: np.random.Generator,
) -> np.ndarray:
    """Observations, given each part's linear predictor."""
    *presence, family = map(response_of, parts_of(to_host(model)).values())
    with using_numpy():
        drawn = family.draw(generator, predictors[-1], weights)
        if presence:
            drawn = drawn * presence[0].draw(generator, predictors[0], np.ones(()))
    return drawn.astype(float)


def simulate(
    model: Specification, generator: np.random.Generator, count: int
) -> np.ndarray:
    """So many replicates."""
    require_host(model)
    with using_numpy():
        predictors = [
            np.asarray(
                exactly(part).draw(generator, count, None).observed + part.mean()
            )
            for part in parts_of(to_host(model)).values()
        ]
    return observe(model, predictors, weights_of(model), generator)
