"""A Type G field's densities and scores, against SciPy and adaptive quadrature."""

import jax
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import loosjax as lj
from loosjax.backend import using_numpy
from loosjax.objectives import SCORES, derivatives, objective_of, variability
from tests import oracles
from tests.type_g import oracle

AXES = np.arange(5.0), np.arange(6.0)
LATTICE = lj.Lattice(*AXES)
SINES = np.sin(np.arange(30))
X = np.column_stack([np.ones(30), np.cos(np.arange(30) ** 2)])


def model(tails=1.0, skew=0.5, *mean, kappa=0.5, tau=0.4):
    return lj.Direct(lj.TypeG(LATTICE, kappa, tau, tails=tails, skew=skew), *mean)


def terms(model, y, name, c=None):
    objective = objective_of(name, c if name == "rcrps" else None)
    with using_numpy():
        return objective.terms(model, objective.prepare(model, y[None]))[:, 0]


def test_the_oracles_density_is_scipys_with_the_stated_moments():
    e = np.linspace(-3, 4, 9)
    noise = oracle.noise(0.7, 2.0, -0.8)
    assert_allclose(oracle.log_noise(e, 0.7, 2.0, -0.8), noise.logpdf(e), atol=1e-12)
    assert_allclose(noise.stats(), [0, 0.7], atol=1e-12)


def test_reference_values():
    assert model().log_likelihood(SINES) == pytest.approx(-20.239720, abs=1e-6)
    assert lj.loos(model(), SINES, "log") == pytest.approx(-0.205888, abs=1e-6)


@pytest.mark.parametrize("outlier", [0, 50])
@pytest.mark.parametrize(
    "tails, skew", [(1e-3, 0.0), (0.05, -4.0), (1.0, 0.5), (30.0, 0.0), (300.0, -0.2)]
)
def test_each_score_matches_adaptive_quadrature(tails, skew, outlier):
    field = oracle.Field.on_lattice(AXES, 0.5, 0.4, tails, skew)
    y = field.draw(1)[0]
    y[14] += outlier * np.sum(field.L[:, 14] ** 2 / field.h) ** -0.5
    ours = model(tails, skew)
    found = {name: terms(ours, y, name, 0.8) for name in SCORES}
    found["mean"], found["sd"] = ours.loo(y)
    found["pit"] = ours.pit(y)
    assert ours.log_likelihood(y) == pytest.approx(field.log_joint(y), rel=1e-9)
    for node in (14, 15, 0) if outlier else (14, 3):
        for name, value in field.scores(y, node, 0.8).items():
            assert found[name][node] == pytest.approx(value, rel=1e-6, abs=1e-6), name


def test_a_mesh_matches_adaptive_quadrature():
    points = np.random.default_rng(0).random((12, 2))
    mesh = lj.Mesh.from_points(points, max_edge=0.5, extension=0.2)
    C, G = np.diag(mesh.areas), mesh.host_stiffness().toarray()
    field = oracle.Field(C, G, 3.0, 0.4, 0.1, 2.0)
    y = field.draw(1)[0]
    ours = lj.Direct(lj.TypeG(mesh, 3.0, 0.4, tails=0.1, skew=2.0))
    assert ours.log_likelihood(y) == pytest.approx(field.log_joint(y), rel=1e-10)
    counts = (G != 0).sum(axis=0)
    for node in (counts.argmin(), counts.argmax()):
        expected = field.scores(y, node, 0.1)
        for name in SCORES:
            found = terms(ours, y, name, 0.1)[node]
            assert found == pytest.approx(expected[name], rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("name", [*SCORES, "likelihood"])
def test_the_gaussian_limit_is_matern(name):
    options = {"kappa": 0.5, "tau": 0.4, "ratio": 2.0, "angle": 30.0}
    limit = lj.Direct(lj.TypeG(LATTICE, tails=1e-14, skew=0.3, **options))
    expected = float(lj.loos(lj.Direct(lj.Matern(LATTICE, **options)), SINES, name))
    assert lj.loos(limit, SINES, name) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("name", [*SCORES, "likelihood"])
def test_derivatives_match_finite_differences(name):
    ours = model(3.0, -0.4, np.stack([X, X[::-1]]), [0.2, -0.3])
    y = np.stack([SINES, SINES[::-1] ** 3])
    if name != "likelihood":
        y[1, 4] = np.nan
    objective = objective_of(name, 0.7 if name == "rcrps" else None)
    prepared = objective.prepare(ours, y)
    theta = ours.layout().vector()

    def total(theta):
        with using_numpy():
            return objective.terms(ours.with_vector(theta), prepared).sum()

    def gradient(theta):
        return np.asarray(derivatives(ours, prepared, objective, theta)[1])

    value, slope, hessian = derivatives(ours, prepared, objective, theta)
    assert value == pytest.approx(total(theta), rel=1e-9)
    for found, function in ((slope, total), (hessian, gradient)):
        expected = oracles.differences(function, theta, 1e-4)
        assert_allclose(found, expected, atol=2e-5 * np.abs(expected).max())


def test_jit_grad_and_vmap_agree_with_numpy():
    ours = model(1.0, 0.5, X, [0.2, -0.3])
    objective = objective_of("root")
    theta = ours.layout().vector()
    data = np.stack([SINES, np.where(np.arange(30) == 4, np.nan, SINES**3)])

    def score(theta, y):
        return lj.loos(ours.with_vector(theta), y)

    found = jax.jit(jax.vmap(jax.value_and_grad(score), (None, 0)))(theta, data)
    for y, value, slope in zip(data, *found, strict=True):
        prepared = objective.prepare(ours, y[None])
        expected = derivatives(ours, prepared, objective, theta)
        assert_allclose(value * prepared.scored.sum(), expected[0], rtol=1e-10)
        assert_allclose(slope * prepared.scored.sum(), expected[1], atol=1e-8)


def test_the_local_variability_sums_linked_gradients():
    ours = model()
    objective = objective_of("log")
    theta = ours.layout().vector()
    g = oracles.differences(lambda t: terms(ours.with_vector(t), SINES, "log"), theta)
    g = g if len(g) == 4 else g.T
    links = oracles.dense(ours.field.precision()) != 0
    prepared = objective.prepare(ours, SINES[None])
    found = variability(ours, prepared, objective, theta, np.eye(4), "local")
    assert_allclose(found, g @ links @ g.T, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("source", ["key", "seed"])
def test_draws_have_nig_noise_and_uniform_pit_values(source):
    ours = model(2.0, 0.7)
    y = np.asarray(ours.sample(1, 150)) if source == "key" else ours.simulated([1], 150)
    field = oracle.Field.on_lattice(AXES, 0.5, 0.4, 2.0, 0.7)
    for h in (0.5, 1.0):
        e = (y @ field.L.T)[:, field.h == h].ravel()
        expected = oracle.noise(h, 2.0, 0.7).rvs(20_000, np.random.default_rng(0))
        assert scipy.stats.ks_2samp(e, expected).pvalue > 0.005
    assert scipy.stats.kstest(ours.pit(y)[:, ::7].ravel(), "uniform").pvalue > 0.005


def test_a_gaussian_models_pit_is_that_of_its_normal_prediction():
    gaussian = lj.Direct(lj.Matern(LATTICE, 0.5, 0.4))
    y = np.where(np.arange(30) == 4, np.nan, SINES)
    assert_allclose(gaussian.pit(y), scipy.stats.norm(*gaussian.loo(y)).cdf(y))
