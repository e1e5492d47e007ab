"""Fits without a field against statsmodels, and effects and priors against algebra."""

import numpy as np
import pandas as pd
import pytest
import scipy.interpolate
import scipy.optimize
import scipy.special
import scipy.stats
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import loosjax as lj
from loosjax.fields import Smooth
from tests import oracles

RNG = np.random.default_rng(0)
N = 150
TABLE = pd.DataFrame(
    {
        "x": RNG.uniform(0, 10, N),
        "y": RNG.uniform(0, 10, N),
        "depth": RNG.uniform(1, 4, N),
        "effort": RNG.integers(1, 6, N).astype(float),
        "boat": RNG.choice(list("abcdefghijkl"), N),
    }
)
MEAN = np.exp(0.8 - 0.3 * TABLE["depth"])
BOATS = pd.get_dummies(TABLE["boat"]).to_numpy(float)
TABLE["count"] = RNG.negative_binomial(3, 3 / (3 + MEAN * TABLE["effort"]))
TABLE["share"] = RNG.binomial(TABLE["effort"].astype(int), MEAN / 2) / TABLE["effort"]
TABLE["size"] = RNG.gamma(3, MEAN / 3)
TABLE["catch"] = RNG.gamma(2 * RNG.poisson(MEAN), 0.5)
TABLE["v"] = (
    np.sin(2 * TABLE["depth"]) + BOATS @ RNG.normal(size=12) + RNG.normal(size=N) / 2
)
TABLE["u"] = TABLE["v"] + np.sin(TABLE["x"] / 1.5) * TABLE["depth"] + np.cos(TABLE["y"])
X = np.column_stack([np.ones(N), TABLE["depth"]])
LOG = sm.families.links.Log()
MESH = {"max_edge": 2.0, "cutoff": 1.0}
pytestmark = pytest.mark.filterwarnings("ignore::loosjax.FitWarning")


def fit(formula, family=None, **options):
    return lj.fit_formula(formula, TABLE, model="none", family=family, **options)


def total(result):
    return result.objective * result.scored


def test_poisson_with_an_offset_is_the_glm():
    found = fit("count ~ depth + offset(log(effort))", "poisson")
    peer = sm.GLM(
        TABLE["count"], X, sm.families.Poisson(), exposure=TABLE["effort"]
    ).fit()
    assert_allclose(found.params["beta"], peer.params, rtol=1e-6)
    assert_allclose(found.standard_errors()["beta"], peer.bse, rtol=1e-4)
    assert total(found) == pytest.approx(peer.llf)
    new = TABLE[["depth", "effort"]][:5]
    expected = peer.get_prediction(X[:5], exposure=new["effort"]).summary_frame()
    columns = ["response_median", "response_lower", "response_upper"]
    assert_allclose(found.predict(new)[columns], expected.iloc[:, [0, 2, 3]], rtol=1e-5)
    per_unit = found.predict(new[["depth"]])
    assert_allclose(
        per_unit["response_median"] * new["effort"], expected["mean"], rtol=1e-5
    )
    assert "offset(log(effort)), so it is zero" in per_unit.attrs["notes"]


def test_the_binomial_takes_its_trials_from_the_weights():
    found = fit("share ~ depth", "binomial", weights="effort")
    both = (
        np.column_stack([TABLE["share"], 1 - TABLE["share"]])
        * TABLE[["effort"]].to_numpy()
    )
    peer = sm.GLM(both, X, sm.families.Binomial()).fit()
    assert_allclose(found.params["beta"], peer.params, rtol=1e-6)
    assert total(found) == pytest.approx(peer.llf)
    assert found.evaluate(TABLE)["log"] == pytest.approx(peer.llf / N, abs=0.01)


def test_the_negative_binomial_is_statsmodels():
    found = fit("count ~ depth + offset(log(effort))", "negative_binomial")
    peer = sm.NegativeBinomial(TABLE["count"], X, exposure=TABLE["effort"]).fit(
        disp=0, gtol=1e-9
    )
    assert_allclose(
        [*found.params["beta"], 1 / found.params["size"]], peer.params, rtol=1e-4
    )
    assert total(found) == pytest.approx(peer.llf)


def test_gamma_and_tweedie_with_weights_are_the_glms():
    found = fit("size ~ depth", "gamma", weights="effort")
    peer = sm.GLM(TABLE["size"], X, sm.families.Gamma(LOG), var_weights=TABLE["effort"])
    assert_allclose(found.params["beta"], peer.fit(tol=1e-12).params, rtol=1e-5)
    expected = peer.loglike(found.params["beta"], 1 / found.params["shape"])
    assert total(found) == pytest.approx(expected)
    found = fit("catch ~ depth", "tweedie", weights="effort")
    family = sm.families.Tweedie(LOG, found.params["power"])
    peer = sm.GLM(TABLE["catch"], X, family, var_weights=TABLE["effort"])
    assert_allclose(found.params["beta"], peer.fit(tol=1e-12).params, rtol=1e-5)
    expected = peer.loglike(found.params["beta"], found.params["dispersion"])
    assert total(found) == pytest.approx(expected)


def test_two_parts_are_two_glms():
    found = fit("catch ~ depth", "delta_gamma")
    some = (TABLE["catch"] > 0).to_numpy()
    first = sm.GLM(some, X, sm.families.Binomial()).fit()
    second = sm.GLM(TABLE["catch"][some], X[some], sm.families.Gamma(LOG)).fit(
        tol=1e-12
    )
    assert_allclose(found.params["beta"], first.params, rtol=1e-5)
    assert_allclose(found.params["positive.beta"], second.params, rtol=1e-5)
    assert "positive.depth" in found.to_frame().index


def test_gaussian_weights_and_an_offset_are_least_squares():
    found = fit("v ~ depth + offset(x)", score="reml", weights="effort")
    peer = sm.WLS(TABLE["v"] - TABLE["x"], X, TABLE["effort"]).fit()
    assert_allclose(found.params["beta"], peer.params, rtol=1e-6)
    assert found.params["noise_sd"] ** 2 == pytest.approx(peer.scale, rel=1e-5)
    assert_allclose(found.predict()["mean"], peer.fittedvalues + TABLE["x"], atol=1e-5)


@pytest.mark.parametrize("score", ["likelihood", "reml"])
@pytest.mark.parametrize("depth", ["depth", "I(depth + 5000)"])
def test_random_intercepts_are_mixedlm(score, depth):
    found = fit(f"v ~ {depth} + (1 | boat)", score=score)
    peer = smf.mixedlm("v ~ depth", TABLE, groups="boat").fit(
        reml=score == "reml", gtol=1e-9
    )
    assert total(found) == pytest.approx(peer.llf, abs=1e-5)
    sds = [found.params["boat.sd"], found.params["noise_sd"]]
    assert_allclose(np.square(sds), [peer.cov_re.iloc[0, 0], peer.scale], rtol=1e-3)
    assert found.params["beta"][1] == pytest.approx(peer.fe_params["depth"], rel=1e-4)
    assert found.standard_errors()["beta"][1] == pytest.approx(
        peer.bse_fe["depth"], rel=2e-3
    )
    assert_allclose(found.predict()["mean"], peer.fittedvalues, atol=1e-3)
    stranger = found.predict(TABLE[:1].assign(boat="new"))
    assert stranger["mean"][0] == pytest.approx(X[0] @ peer.fe_params, abs=1e-3)
    assert stranger["sd"][0] == pytest.approx(np.hypot(*sds))


def test_a_smooth_is_a_natural_spline_with_a_penalty_on_its_curvature():
    knots = np.array([0.0, 1.0, 1.5, 3.0, 5.0])
    at = np.linspace(0, 5, 2001)
    basis = Smooth(knots).rows(at)[1]
    spline = scipy.interpolate.CubicSpline(
        knots, Smooth(knots).rows(knots)[1], bc_type="natural"
    )
    assert_allclose(basis, spline(at), atol=1e-10)
    bending = spline(at, 2).T @ spline(at, 2)
    assert_allclose(bending / bending[0, 0], np.eye(3), atol=1e-4)
    found = fit("v ~ s(depth) + (1 | boat)")
    curve = found.predict(pd.DataFrame({"depth": np.linspace(1, 4, 30)}))
    assert np.std(curve["mean"] - np.sin(2 * curve["depth"])) < 0.15


@pytest.mark.parametrize("score", ["root", "rcrps", "reml"])
def test_all_effects_beside_a_field_match_dense_algebra(score):
    formula = "u ~ s(depth, k=5) + varying(depth) + (1 | boat) + offset(effort / 9)"
    found = lj.fit_formula(formula, TABLE, score, weights="effort", **MESH)
    values = {name: p.value for name, p in found.model.quantities().items()}
    mesh = found.model.field.spatial_domains()[0]
    C, G = np.diag(mesh.areas), mesh.host_stiffness().toarray()
    A = oracles.dense(mesh.projector(TABLE[["x", "y"]].to_numpy()))

    def of_field(prefix):
        Q = oracles.matern_precision(
            C, G, values[prefix + "kappa"], values[prefix + "tau"]
        )
        return A @ np.linalg.solve(Q, A.T)

    depth = TABLE["depth"].to_numpy()
    basis = Smooth(np.quantile(depth, np.linspace(0, 1, 5))).rows(depth)[1]
    centred = depth - depth.mean()
    covariance = of_field("") + np.outer(centred, centred) * of_field("varying(depth).")
    covariance += values["boat.sd"] ** 2 * BOATS @ BOATS.T
    covariance += values["s(depth).sd"] ** 2 * basis @ basis.T
    covariance += np.diag(values["noise_sd"] ** 2 / TABLE["effort"])
    mean = X @ values["beta"] + TABLE["effort"].to_numpy() / 9
    u = TABLE["u"].to_numpy()
    expected = oracles.delete_and_solve(covariance, mean, u)
    assert found.converged and values["varying(depth).sd"] > 0.3
    assert_allclose(found.model.loo(u), expected, rtol=1e-6, atol=1e-6)
    if score == "root":
        assert found.objective == pytest.approx(
            oracles.root_score(u - expected[0], expected[1]) / N
        )


def test_priors_give_the_mode_of_the_posterior():
    points = TABLE[["x", "y"]].to_numpy()[:15]
    v = TABLE["v"].to_numpy()[:15]
    model = lj.Dense(lj.MaternCovariance(nu=1.0), points, noise_sd=0.8)
    priors = {"range": (2.0, 0.05), "sd": (1.5, 0.1)}
    found = lj.fit(model, v, "likelihood", fixed="noise_sd", priors=priors)

    def likelihood(reach, sd):
        covariance = oracles.matern_covariance(points, reach, sd, 1.0) + 0.64 * np.eye(
            15
        )
        return scipy.stats.multivariate_normal(cov=covariance).logpdf(v)

    def loss(logs):
        reach, sd = np.exp(logs)
        of_range = (
            scipy.stats.expon(0, -1 / (2 * np.log(0.05))).logpdf(1 / reach) - logs[0]
        )
        of_sd = scipy.stats.expon(0, -1.5 / np.log(0.1)).logpdf(sd) + logs[1]
        return -likelihood(reach, sd) - of_range - of_sd

    best = np.exp(scipy.optimize.minimize(loss, [1.0, 0.0]).x)
    assert_allclose([found.params["range"], found.params["sd"]], best, rtol=1e-3)
    assert total(found) == pytest.approx(likelihood(*best), abs=1e-3)


@pytest.mark.parametrize("options", [{}, {"score": "rcrps"}, {"family": "student"}])
def test_priors_keep_a_fit_of_noise_off_the_bounds_in_any_units(options):
    noise = TABLE[:30].assign(w=np.random.default_rng(1).normal(size=30))
    found = []
    for unit in (1, 1000):
        priors = {"range": (2.0, 0.05), "sd": (unit, 0.05)}
        result = lj.fit_formula(
            f"I(w * {unit}) ~ 1", noise, priors=priors, **MESH, **options
        )
        found.append([result.model.field.range, result.model.field.sd / unit])
    assert 1 < found[0][0] < 20 and 0.05 < found[0][1] < 1.5
    assert_allclose(*found, rtol=5e-3)
