"""The Laplace approximation, its derivatives and its predictions, for each family."""

import jax
import numpy as np
import pytest
import scipy.special
import scipy.stats
from numpy.testing import assert_allclose

import loosjax as lj
from loosjax.backend import using_numpy
from loosjax.families import OnePart, Values
from loosjax.families.tweedie import Tweedie
from loosjax.objectives import derivatives, objective_of
from tests import oracles
from tests.families import oracle

AXES = np.arange(4.0), np.arange(5.0)
FIELD = lj.Matern(lj.Lattice(*AXES), kappa=0.9, tau=0.6)
POINTS = np.random.default_rng(0).uniform(0, [3, 4], (40, 2))
A = oracles.bilinear(AXES, POINTS)
COVARIANCE = A @ np.linalg.solve(
    oracles.matern_precision(*oracles.lattice_matrices(*AXES), 0.9, 0.6), A.T
)
X = np.column_stack([np.ones(40), np.cos(np.arange(40) ** 2)])
BETA = np.array([0.4, 0.5])
OFFSET = np.linspace(-0.3, 0.3, 40)
MEAN = X @ BETA + OFFSET
SINGLE = [name for name in oracle.PARAMS if name != "lognormal"]
TWO_PARTS = ["delta_gamma", "delta_lognormal"]


def model_of(family, dense=False):
    positive = family.removeprefix("delta_")
    params = oracle.PARAMS[positive]
    if family in TWO_PARTS:
        own = params | {"beta": BETA, "kappa": 0.9, "tau": 0.6}
        params = {f"positive.{name}": value for name, value in own.items()}
    kind, field = (
        (lj.Dense, lj.MaternCovariance(2.0, 0.7, 1.5)) if dense else (lj.Latent, FIELD)
    )
    return kind(
        field, POINTS, X, BETA, family=family, family_params=params, offset=OFFSET
    )


def data_of(family, replicates=1):
    y = model_of(family).simulated([1], replicates)
    y[0, 5] = np.nan
    return y


def test_the_tweedie_density_has_its_reference_values_and_holds_for_many_terms():
    def density(y, mean, dispersion, power):
        family = Tweedie(None, np.array(dispersion), np.array(power))
        values = Values(np.array(y, float), np.ones(len(y)))
        with using_numpy():
            return family.kernel(values, np.log(mean)) + family.constant(values)

    expected = [-0.552409, -4.101434, -5.955826, -39.997911]
    assert_allclose(density([0, 1, 50, 2000], 20.0, 15.0, 1.6), expected, atol=1e-6)
    y = np.linspace(90, 110, 2001)  # some 20,000 gammas each
    assert np.trapezoid(np.exp(density(y, 100.0, 1e-3, 1.5)), y) == pytest.approx(
        1, abs=1e-8
    )


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("family", SINGLE)
def test_the_likelihood_and_predictions_match_dense_algebra(family, dense):
    (y,), model = data_of(family), model_of(family, dense)
    covariance = (
        oracles.matern_covariance(POINTS, 2.0, 0.7, 1.5) if dense else COVARIANCE
    )
    total, mean, posterior = oracle.laplace(family, y, MEAN, covariance)
    assert float(model.log_likelihood(y)) == pytest.approx(total, abs=1e-5)
    found = model.predict(y, POINTS, np.column_stack([X, OFFSET]), noise=False)
    assert_allclose(found, [mean, np.diag(posterior) ** 0.5], atol=1e-5)
    assert_allclose(
        model.predict(y, POINTS, X, noise=False)[0], mean - OFFSET, atol=1e-5
    )
    drawn = np.asarray(model.sample_conditional(0, y, draws=4000, noise=False))
    assert_allclose(np.cov(drawn.T), posterior, atol=0.1 * posterior.max())


@pytest.mark.parametrize("family", TWO_PARTS)
def test_two_parts_are_a_binomial_and_a_positive_model(family):
    (y,), model = data_of(family), model_of(family)
    first, logit, V = oracle.laplace("binomial", np.sign(y), X @ BETA, COVARIANCE)
    positive = np.where(y > 0, y, np.nan)
    second, log, W = oracle.laplace(
        family.removeprefix("delta_"), positive, MEAN, COVARIANCE
    )
    assert float(model.log_likelihood(y)) == pytest.approx(first + second, abs=1e-5)
    z = scipy.stats.norm.ppf((np.arange(4000) + 0.5) / 4000)[:, None]
    chance = scipy.special.expit(logit + z * np.diag(V) ** 0.5).mean(axis=0)
    expected = chance * np.exp(log + np.diag(W) / 2)
    mean, sd = model.predict(y, noise=False)
    assert_allclose(np.exp(mean + sd**2 / 2), expected, rtol=1e-4)
    assert_allclose(model.predict(y)[0], expected, rtol=1e-4)


@pytest.mark.parametrize(
    "family", [*SINGLE, *TWO_PARTS, "dense student", "dense poisson"]
)
def test_derivatives_match_finite_differences_with_the_mode_found_afresh(family):
    name = family.split()[-1]
    model, y = model_of(name, name != family), data_of(name, 2)
    objective, theta = objective_of("likelihood"), model.layout().vector()

    def found(theta):
        return derivatives(model, objective.prepare(model, y), objective, theta)

    def total(theta):
        return float(model.with_vector(theta).log_likelihood(y))

    value, gradient, hessian = found(theta)
    assert value == pytest.approx(total(theta), abs=1e-6)
    assert_allclose(gradient, oracles.differences(total, theta, 1e-3), atol=2e-4)
    expected = oracles.differences(lambda theta: found(theta)[1], theta, 1e-3)
    assert_allclose(hessian, expected, atol=2e-4 * np.abs(expected).max())


@pytest.mark.parametrize("family, dense", [("tweedie", False), ("student", True)])
def test_jax_differentiates_through_the_mode(family, dense):
    model, y = model_of(family, dense), data_of(family)
    objective, theta = objective_of("likelihood"), model.layout().vector()
    _, gradient, hessian = derivatives(
        model, objective.prepare(model, y), objective, theta
    )
    slope = jax.grad(lambda theta: model.with_vector(theta).log_likelihood(y))
    direction = np.cos(np.arange(len(theta)))
    found = jax.jit(lambda theta: jax.jvp(slope, (theta,), (direction,)))(theta)
    assert_allclose(found[0], gradient, atol=1e-5)
    assert_allclose(found[1], hessian @ direction, atol=2e-4 * np.abs(hessian).max())


@pytest.mark.parametrize("family", [*SINGLE, *TWO_PARTS])
def test_leaving_out_agrees_with_deleting_and_finding_the_mode_again(family):
    (y,), model = data_of(family), model_of(family)
    mean, sd = map(np.asarray, model.loo(y))
    sites = np.delete(np.arange(40), 5)
    without = np.where(np.eye(40)[sites] > 0, np.nan, y)
    at = np.arange(39), sites
    deleted, spread = (np.asarray(part)[at] for part in model.predict(without))
    assert np.isnan(mean[5])
    assert np.mean(((mean[sites] - deleted) / spread) ** 2) ** 0.5 < 0.05
    assert_allclose(sd[sites], spread, rtol=0.2)


@pytest.mark.parametrize("family", SINGLE)
def test_the_predictive_density_and_distribution_match_a_fine_grid(family):
    y = {"binomial": [0, 1, 1], "student": [0.3, -9, 2]}.get(family, [1, 3, 40])
    y, mean, sd = np.array([y, [0.2, 0.5, 1.0], [0.05, 1.0, 2.0]], float)
    z = np.linspace(-9, 9, 3001)[:, None]
    weights = scipy.special.softmax(-(z[:, 0] ** 2) / 2)
    own = model_of(family).family
    with using_numpy():
        found = OnePart(own, Values(y, np.ones(3)), mean, sd**2)
        expected = weights @ np.exp(oracle.log_density(family, y[None], mean + sd * z))
        assert_allclose(found.log_density(), np.log(expected), atol=1e-4)
        drawn = found.draw(np.random.default_rng(0), 40_000)
        assert_allclose(
            found.steps(), [(drawn < y).mean(0), (drawn <= y).mean(0)], atol=0.008
        )
        error, spread = found.moments()
    assert_allclose((drawn.mean(0) - y - error) / spread, 0, atol=0.03)


@pytest.mark.parametrize("family", [*SINGLE, *TWO_PARTS])
def test_randomised_quantile_residuals_are_uniform(family):
    model = model_of(family)
    assert (
        scipy.stats.kstest(
            model.pit(model.simulated([2], 20)).ravel(), "uniform"
        ).statistic
        < 0.05
    )
