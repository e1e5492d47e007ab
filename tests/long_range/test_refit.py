"""What the default puts right, judged by the truth of simulations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import loosjax as lj
from tests import cases, fits, oracles
from tests.long_range import fields
from tests.long_range.fields import EAST, HOLE, NORTH


def test_a_hole_in_a_trend_is_filled_about_as_well_as_by_knowing_the_trend():
    truth, result = fields.holed()
    filled = {k: v.values.ravel()[HOLE] for k, v in result.predict().items()}
    assert np.mean((filled["mean"] - truth[HOLE]) ** 2) ** 0.5 < 2 * 0.3
    assert (
        np.mean((filled["lower"] < truth[HOLE]) & (truth[HOLE] < filled["upper"]))
        > 0.85
    )
    assert not result.warnings


def test_the_summary_says_what_came_from_where_and_keeps_every_key():
    _, result = fields.holed()
    assert {"beta", "kappa", "tau", "long_kappa"} == set(result.params)
    rows = {line.split()[0]: line for line in result.summary().split("\n") if line}
    assert rows["Intercept"].endswith("from block means")
    assert rows["long_range"].endswith("from the variogram")
    assert "from" not in rows["tau"] and "Refitted" in rows["Long"]
    # No stationary field spreads as a trend does, so its sd gets no interval.
    assert rows["sd"].endswith("see notes") and "Do not read sd" in result.summary()


def test_a_refit_saves_and_loads_whole(tmp_path):
    _, result = fields.holed()
    result.save(tmp_path / "a.fit")
    loaded = lj.load(tmp_path / "a.fit")
    assert loaded.summary() == result.summary()
    assert loaded.variogram().equals(result.variogram())
    assert_allclose(loaded.predict()["upper"], result.predict()["upper"], rtol=1e-10)


def test_the_order_of_the_axes_and_the_units_change_nothing():
    data = fields.dataset(t=fields.exponential(1)[0])
    other = (5 + 1000 * data).isel(y=slice(None, None, -1))
    first, second = (lj.fit_formula("t ~ 1", one).params for one in (data, other))
    assert_allclose(second["long_kappa"], first["long_kappa"], rtol=1e-8)
    assert_allclose(second["beta"], 5 + 1000 * first["beta"], rtol=1e-6)


def test_a_trend_s_interval_is_near_that_of_least_squares_with_the_true_covariance():
    X = np.column_stack([np.ones(1600), EAST])
    weighted = np.linalg.solve(fields.exponential_covariance(), X).T
    covariance = np.linalg.inv(weighted @ X)
    ys, error = 0.1 * EAST + fields.exponential(6), covariance[1, 1] ** 0.5
    results = [fields.fit(y, EAST) for y in ys]
    found = [result.params["beta"][1] for result in results]
    assert_allclose(found, (covariance @ weighted @ ys.T)[1], atol=1.5 * error)
    errors = [result.standard_errors()["beta"][1] for result in results]
    assert_allclose(np.median(errors), error, rtol=0.4)


def test_a_rough_covariate_stays_with_the_score():
    height = 1000 + np.random.default_rng(2).normal(size=1600)
    result = fields.fit(2 * height + fields.exponential(1)[0], height)
    assert "beta[1]" not in result.variogram().attrs["refitted"]
    (intercept, slope), errors = result.params["beta"], result.standard_errors()["beta"]
    assert abs(slope - 2) < 3 * errors[1] < 0.05
    # The intercept lies at a height of zero, so it inherits the slope's error.
    assert abs(intercept + 1000 * (slope - 2)) < 2
    assert_allclose(errors[0], 1000 * errors[1], rtol=0.05)


def test_a_spread_that_follows_the_height_does_not_pass_for_a_slope():
    height = fields.matern(1, seed=5)[0]
    ys = height + np.exp(0.6 * height) * fields.exponential(8)
    ends = np.array([fields.fit(y, height).intervals()["beta"][1] for y in ys])
    assert np.sum((ends[:, 0] < 1) & (ends[:, 1] > 1)) >= 7


def test_outliers_move_the_long_range_and_the_trend_by_less_than_their_errors():
    y = 0.1 * EAST + fields.exponential(1, seed=3)[0]
    spoilt = np.where(np.random.default_rng(0).random(1600) < 0.01, 30.0, y)
    clean, other = (fields.fit(v, EAST, long_range=True) for v in (y, spoilt))
    for name in ("beta", "long_kappa"):
        change = np.abs(other.params[name] - clean.params[name])
        assert (change < 0.5 * clean.standard_errors()[name]).all()
    assert any("suspects" in message for message in other.warnings)


def test_a_yearly_trend_gets_the_error_of_the_yearly_means_and_streams_alike():
    year, rng = np.arange(2000.0, 2030), np.random.default_rng(0)
    y = (
        0.3 * NORTH
        + fields.exponential(30)
        + (0.05 * year + rng.normal(size=30))[:, None]
    )
    data = fields.dataset(t=y).assign(year=("time", year))
    result = fits.quietly(lj.fit_formula, "t ~ year", data)
    (slope, _), covariance = np.polyfit(year, y.mean(axis=1), 1, cov=True)
    assert_allclose(result.params["beta"][1], slope, atol=0.002)
    assert_allclose(result.standard_errors()["beta"][1], covariance[0, 0] ** 0.5, 0.35)
    streamed = fits.quietly(lj.fit_formula, "t ~ year", data, chunk=15)
    assert_allclose(cases.flat(streamed.params), cases.flat(result.params), rtol=1e-6)


def test_a_stretch_that_the_score_exaggerates_is_the_variogram_s():
    turn = np.array([[3**0.5, -1], [1, 3**0.5]]) / 2
    points = fields.GRID.nodes @ turn * [3**-0.5, 3**0.5]
    S = oracles.matern_covariance(points, 20.0, 1.0, 0.5)
    y = np.linalg.cholesky(S) @ np.random.default_rng(0).normal(size=1600)
    result = fields.fit(y, anisotropic=True)
    assert 2 < result.params["ratio"] < 4.5 and abs(result.params["angle"] - 30) < 5
    assert "anisotropy" in result.params and not result.warnings


def test_compare_lines_up_fits_with_one_range_and_with_two():
    data = fields.dataset(t=fields.exponential(1)[0])
    table = fits.quietly(lj.compare, "t ~ 1", data, ["likelihood", "root"])
    assert table["long_range"].isna().tolist() == [True, False]
    assert table.loc["root", "tau"] == lj.fit_formula("t ~ 1", data).params["tau"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"long_range": 50.0}, "'auto', True or False"),
        ({"long_range": True, "alpha": 1}, "alpha = 2"),
        ({"long_range": True, "fixed": {"range": 3.0}}, "neither fixed"),
    ],
)
def test_a_refit_that_cannot_be_made_is_refused(options, cause):
    with pytest.raises(lj.InputError, match=cause):
        fields.fit(fields.smooth(), **options)
