"""Other families from a table to a map, an index and a saved fit; and bad input."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import statsmodels.api as sm
from numpy.testing import assert_allclose

import loosjax as lj
from loosjax.cli.main import main
from loosjax.families.naming import FAMILIES

FROZEN = Path(__file__).parents[1] / "result" / "frozen"
RNG = np.random.default_rng(0)
N = 240
SURVEY = pd.DataFrame(RNG.uniform(0, 10, (N, 2)), columns=["x", "y"])
SURVEY["year"] = np.repeat([2001, 2003, 2004], N // 3)
SURVEY["boat"] = RNG.choice(list("abcdef"), N)
SURVEY["effort"] = RNG.uniform(0.5, 2, N)
LEVELS = {2001: 0.0, 2003: 1.0, 2004: 0.3}


def pattern(table):
    return np.sin(table["x"] / 2) + np.cos(table["y"] / 2.5)


M = pattern(SURVEY) + SURVEY["year"].map(LEVELS)
SURVEY["catch"] = (
    RNG.gamma(2 * RNG.poisson(np.exp(M / 2)), np.exp(M / 2) / 2) * SURVEY["effort"]
)
SURVEY["count"] = RNG.poisson(np.exp(M) * SURVEY["effort"])
SURVEY["seen"] = 1.0 * (SURVEY["count"] > 1)
SURVEY["size"] = RNG.gamma(4, np.exp(M) / 4)
SURVEY["v"] = pattern(SURVEY) + 0.2 * RNG.normal(size=N)
SURVEY["wild"] = SURVEY["v"] + 9.0 * (np.arange(N) % 20 == 0)
CELLS = pd.DataFrame(
    [(x, y) for x in np.arange(0.5, 10) for y in np.arange(0.5, 10)], columns=["x", "y"]
)
MESH = {"max_edge": 1.5, "cutoff": 0.8}
RESPONSES = {"student": "wild", "binomial": "seen", "gamma": "size", "poisson": "count"}
RESPONSES["negative_binomial"] = "count"
quiet = pytest.mark.filterwarnings("ignore::loosjax.FitWarning")


@quiet
@pytest.mark.parametrize("family", FAMILIES[1:])
def test_each_family_maps_the_pattern_and_is_saved_whole(family, tmp_path):
    name = RESPONSES.get(family, "catch")
    result = lj.fit_formula(
        f"{name} ~ C(year) + (1 | boat)", SURVEY, family=family, **MESH
    )
    new = CELLS.assign(year=2001)
    found = result.predict(new, threshold=0.7, draws=2)
    assert result.converged and np.corrcoef(found["mean"], pattern(CELLS))[0, 1] > 0.85
    assert found.drop(columns="year").notna().all(axis=None)
    result.save(tmp_path / "f.fit")
    loaded = lj.load(tmp_path / "f.fit")
    assert loaded.summary() == result.summary() and family in " ".join(
        result.summary().split()
    )
    assert_allclose(loaded.predict(new)["upper"], found["upper"], rtol=1e-6)
    scores = loaded.evaluate(SURVEY[::3])
    assert scores["log"] > result.evaluate()["log"] - 0.3 and scores["coverage"] > 0.9


def test_two_commands_give_an_index_for_each_year(tmp_path, capsys):
    data, cells, saved, index = (
        str(tmp_path / n) for n in ("d.csv", "c.csv", "f.fit", "i.csv")
    )
    SURVEY.to_csv(data)
    CELLS.to_csv(cells)
    flags = (
        "--family tweedie --replicate year --time shared --max-edge 1.5 --cutoff 0.8"
    )
    formula = "catch ~ 0 + C(year) + offset(log(effort))"
    plot = ["--plot", str(tmp_path / "p.png")]
    assert (
        main(["fit", data, "--formula", formula, *flags.split(), "-o", saved, *plot])
        == 0
    )
    assert "of one range" in " ".join(capsys.readouterr().out.split())
    assert main(["predict", saved, cells, "--areas", "-o", index]) == 0
    found = pd.read_csv(index)
    truth = np.exp(pattern(CELLS)).sum() * np.exp(list(LEVELS.values()))
    assert found["year"].tolist() == list(LEVELS)
    assert ((found["total_lower"] < truth) & (truth < found["total_upper"])).all()
    assert (found["total_upper"] < 2 * found["total_lower"]).all()
    each = lj.load(saved).predict(CELLS.assign(year=2003))
    assert found["total"][1] == pytest.approx(each["response_mean"].sum(), rel=1e-5)


def test_outliers_point_to_student_which_keeps_them_off_the_map():
    def error(result):
        return np.std(result.predict(CELLS)["mean"] - pattern(CELLS))

    with pytest.warns(lj.FitWarning) as raised:
        gaussian = lj.fit_formula("wild ~ 1", SURVEY, **MESH)
    assert any("--family student" in str(one.message) for one in raised)
    student = lj.fit_formula(
        "wild ~ 1", SURVEY, family="student", fixed={"df": 3}, **MESH
    )
    assert error(student) < 0.12 < error(gaussian) / 2
    new, field = (
        student.predict(CELLS[:1], noise=noise).iloc[0] for noise in (True, False)
    )
    noise = student.params["scale"] * scipy.stats.t(3).ppf(
        (np.arange(9999) + 0.5) / 9999
    )
    below = (
        scipy.stats.norm(field["mean"] + noise, field["sd"]).cdf(new["upper"]).mean()
    )
    assert below == pytest.approx(0.975, abs=3e-4)


@quiet
def test_a_wild_count_is_a_suspect_and_a_poor_family_is_said_to_be_one():
    spoilt = SURVEY.assign(count=SURVEY["count"].mask(SURVEY.index == 17, 60))
    formula = "count ~ C(year) + sin(x / 2) + cos(y / 2.5) + offset(log(effort))"
    result = lj.fit_formula(formula, spoilt, family="poisson", model="none")
    assert result.suspects()["site"].iloc[0] == 17 and not result.warnings
    result = lj.fit_formula("I(9 * count) ~ 1", SURVEY, family="poisson", model="none")
    assert "The family does not suit" in result.warnings[0]


@pytest.mark.parametrize("kind", ["Direct", "Latent"])
def test_a_gaussian_offset_only_moves_the_data(kind):
    grid = lj.Lattice(range(6), range(7))
    places = () if kind == "Direct" else (grid.nodes, None, None, 0.3)
    offset = np.random.default_rng(0).normal(size=(3, 42))
    plain, moved = (
        getattr(lj, kind)(lj.Matern(grid, 1.0, 1.0), *places, offset=o)
        for o in (None, offset)
    )
    y = np.array(plain.sample(0, 3))
    assert_allclose(moved.sample(0), y + offset)
    assert_allclose(moved.loo(y + offset)[0], plain.loo(y)[0] + offset)
    y[1, 9] = np.nan
    assert_allclose(moved.predict(y + offset)[0], plain.predict(y)[0] + offset)
    assert_allclose(moved.log_likelihood(y + offset), plain.log_likelihood(y))
    found, expected = (
        lj.fit(m, v, fixed="kappa") for m, v in ((moved, y + offset), (plain, y))
    )
    assert found.params == pytest.approx(expected.params)


@quiet
def test_rare_events_get_a_prior_and_a_mean_like_the_datas():
    rare = SURVEY[:100].assign(count=np.isin(np.arange(100), [3, 50]) * 1)
    result = lj.fit_formula("count ~ 1", rare, family="poisson")
    assert "given a prior" in " ".join(result.summary().split())
    assert 0.01 < result.predict()["response_mean"].mean() < 0.06


@quiet
def test_where_the_field_fades_the_slopes_are_those_without_it():
    points = np.indices((14, 14)).reshape(2, -1).T
    X = np.column_stack([np.ones(196), np.random.default_rng(0).normal(size=196)])
    # Neighbours tend to differ, which no Matérn field explains.
    y = (X[:, 1] + 2 * (points.sum(axis=1) % 2) > 1) * 1.0
    field = lj.Matern(lj.Lattice(range(0, 15, 2), range(0, 15, 2)))
    found = lj.fit(lj.Latent(field, points, X, family="binomial"), y)
    plain = sm.GLM(y, X, sm.families.Binomial()).fit()
    assert found.converged
    assert_allclose(found.params["beta"], plain.params, atol=1e-3)
    assert_allclose(found.standard_errors()["beta"], plain.bse, rtol=1e-2)


def test_a_row_of_totals_is_pointed_out():
    counts = SURVEY[["count"]][:30]
    table = pd.concat([counts, counts.sum().to_frame().T], ignore_index=True)
    with pytest.warns(lj.FitWarning) as caught:
        lj.fit_formula("count ~ 1", table, family="poisson", model="none")
    assert any("row of totals" in str(warning.message) for warning in caught)
    plain = lj.fit_formula(
        "count ~ 1", counts, family="negative_binomial", model="none"
    )
    assert "totals" not in plain.summary()


@quiet
def test_huge_counts_converge():
    huge = SURVEY[:100].assign(count=np.round(1e9 * SURVEY["size"]))
    found = lj.fit_formula("count ~ x", huge, family="negative_binomial", model="none")
    limit = lj.fit_formula("count ~ x", huge, family="gamma", model="none")
    assert found.converged
    assert found.params["size"] == pytest.approx(limit.params["shape"], rel=1e-4)


def test_a_score_stops_a_groups_sd_near_the_datas_spread():
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.uniform(0, 10, (150, 2)), columns=["x", "y"])
    table["g"] = rng.integers(0, 6, 150)
    effects = rng.normal(0, 0.5, 6)[table["g"]]
    table["v"] = np.sin(table["x"] / 2) + effects + rng.normal(0, 0.3, 150)
    with pytest.warns(lj.FitWarning) as raised:
        result = lj.fit_formula("v ~ (1 | g)", table)
    assert any("--score reml" in str(one.message) for one in raised)
    assert result.params["g.sd"] < 2 * table["v"].std()


@quiet
def test_the_estimator_is_the_fit():
    grid = lj.Lattice([0, 5, 10], [0, 5, 10])
    points, y = SURVEY[["x", "y"]][:40].to_numpy(), SURVEY["count"][:40].to_numpy(float)
    model = lj.Latent(lj.Matern(grid, 0.4), points, np.ones((40, 1)), family="poisson")
    found = lj.estimator(model, fixed="kappa")(y)
    expected = lj.fit(model, y, fixed="kappa").params["tau"]
    assert found.converged and float(found.params["tau"]) == pytest.approx(
        expected, rel=1e-4
    )


def frozen_fits():
    """Between them they hold every new class and argument."""
    effects = "s(effort, k=4) + varying(effort) + (1 | boat) + offset(log(effort))"
    few = {"max_edge": 3.0, "cutoff": 2.0, "priors": {"range": (3, 0.1)}}
    linked = {"replicate": "year", "time": "shared"}
    return {
        "two-parts-1": ("catch ~ C(year)", {"family": "delta_gamma", **linked, **few}),
        "effects-1": (f"count ~ {effects}", {"family": "negative_binomial", **few}),
        "no-field-1": (
            "v ~ x + (1 | boat)",
            {"score": "reml", "model": "none", "weights": "effort"},
        ),
    }


@quiet
@pytest.mark.parametrize("name", frozen_fits())
def test_fits_in_format_1_still_open(name):
    formula, options = frozen_fits()[name]
    found, fresh = (
        lj.load(FROZEN / f"{name}.fit"),
        lj.fit_formula(formula, SURVEY, **options),
    )
    assert found.objective == pytest.approx(fresh.objective, abs=1e-4)
    assert_allclose(found.predict(SURVEY)["mean"], fresh.predict()["mean"], atol=5e-3)


@pytest.mark.parametrize(
    "formula, options, message",
    [
        ("v ~ 1", {"family": "poisson"}, "needs counts"),
        ("I(count - 1) ~ 1", {"family": "negative_binomial"}, "such as -1"),
        ("I(0 * count) ~ 1", {"family": "poisson"}, "every value is 0"),
        ("count ~ 1", {"family": "binomial"}, "trials as weights"),
        ("catch ~ 1", {"family": "gamma"}, "use tweedie"),
        ("v ~ 1", {"family": "tweedie"}, "from 0 up"),
        ("size ~ 1", {"family": "delta_gamma"}, "needs zeros"),
        ("I(x > 5) ~ x", {"family": "binomial"}, "x separate the response"),
        ("I(count * (year > 2001)) ~ C(year)", {"family": "poisson"}, "all zero"),
        (
            "count ~ 1",
            {"family": "poisson", "score": "root"},
            "fitted by the likelihood",
        ),
        ("count ~ 1", {"family": "poisson", "score": "reml"}, "for Gaussian models"),
        ("count ~ 1", {"family": "poison"}, "poisson"),
        ("v ~ (x | boat)", {}, "as in .1 . vessel."),
        ("v ~ (1 | boat:year)", {}, "nested groups"),
        ("v ~ s(x):y", {}, "interaction"),
        ("v ~ s(year)", {}, "only 3 distinct"),
        ("v ~ s(x, k=2)", {}, "from 3 to 50"),
        ("v ~ log(s(x))", {}, "terms of their own"),
        ("v ~ varying(x)", {}, "needs a field"),
        ("v ~ offset(log(count))", {}, "offset is NaN or infinite"),
        ("v ~ 1", {"weights": "count"}, "weight 'count' must be positive"),
        ("v ~ 1", {"priors": {"range": (1, 0.1)}}, "prior"),
        ("v ~ 1", {"priors": {"noise_sd": (1, 5)}}, "a probability"),
    ],
)
def test_bad_input_is_refused_with_its_cause(formula, options, message):
    with pytest.raises(lj.InputError, match=message):
        lj.fit_formula(formula, SURVEY, model="none", **options)
