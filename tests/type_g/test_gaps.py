"""Sampled predictions of a Type G field, against a grid over the gaps' values."""

import jax
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

import loosjax as lj
from tests.type_g import oracle

AXES = np.arange(5.0), np.arange(6.0)
FIELD = oracle.Field.on_lattice(AXES, 0.5, 0.4, 3.0, 0.8)
MODEL = lj.Direct(lj.TypeG(lj.Lattice(*AXES), 0.5, 0.4, tails=3.0, skew=0.8))
WHOLE = FIELD.draw(1, seed=3)[0]
GAPS = [14, 15]
Y = np.where(np.isin(np.arange(30), GAPS), np.nan, WHOLE)


@pytest.fixture(scope="module")
def exact():
    """Values of the two gaps on a fine grid, and their probabilities."""
    offsets = np.linspace(-4, 4, 321)
    values = np.stack(np.meshgrid(offsets, offsets, indexing="ij"), -1) + WHOLE[GAPS]
    x = np.tile(WHOLE, (321, 321, 1))
    x[..., GAPS] = values
    return values, scipy.special.softmax(FIELD.log_joint(x))


def moments(values, weights):
    mean = np.sum(values * weights)
    return mean, np.sum((values - mean) ** 2 * weights) ** 0.5


def test_means_and_sds_at_and_between_the_gaps(exact):
    values, weights = exact
    mean, sd = map(np.asarray, MODEL.predict(Y, [[2, 2], [2, 2.25], [1.5, 3], [0, 0]]))
    wanted = values[..., 0], values @ [0.75, 0.25], (values[..., 1] + WHOLE[9]) / 2
    expected = np.array([moments(one, weights) for one in wanted]).T
    assert_allclose((mean[:3] - expected[0]) / expected[1], 0, atol=0.08)
    assert_allclose(sd[:3], expected[1], rtol=0.08)
    assert (mean[3], sd[3]) == (WHOLE[0], 0)


def test_joint_draws_have_the_right_dependence(exact):
    values, weights = exact
    drawn = np.asarray(MODEL.sample_conditional(0, Y, draws=2000))
    assert_allclose(np.delete(drawn - WHOLE, GAPS, axis=1), 0, atol=1e-12)
    for direction in ([1, 1], [1, -1]):
        mean, sd = moments(values @ direction, weights)
        found = drawn[:, GAPS] @ direction
        assert found.mean() == pytest.approx(mean, abs=0.08 * sd)
        assert found.std() == pytest.approx(sd, rel=0.1)


@pytest.mark.filterwarnings("ignore::loosjax.FitWarning")
def test_intervals_chances_and_the_monte_carlo_error(exact):
    values, weights = exact
    result = lj.fit(MODEL, Y, fixed=("kappa", "tau", "tails"), max_steps=0)
    limit = WHOLE[14] + 0.3
    runs = [result.predict(level=0.9, threshold=limit, seed=k) for k in range(6)]
    found = runs[0].iloc[14]
    grid, cumulative = values[:, 0, 0] + 0.0125, weights.sum(axis=1).cumsum()
    reached = np.interp([found["lower"], found["upper"], limit], grid, cumulative)
    assert_allclose(reached, [0.05, 0.95, 1 - found["p_above"]], atol=0.015)
    scatter = np.std([run["mean"][14] for run in runs], ddof=1)
    assert 0.3 < scatter / found["mc_error"] < 2.2
    assert "Monte Carlo" in runs[0].attrs["notes"] and runs[0]["mc_error"][0] == 0


def test_scores_of_a_single_gap_are_those_of_leaving_it_out():
    hidden = np.arange(30) == 14
    y, test = np.where(hidden, np.nan, WHOLE), np.where(hidden, WHOLE, np.nan)
    found, expected = lj.evaluate(MODEL, y, test, c=0.5), FIELD.scores(WHOLE, 14, 0.5)
    for name in ("log", "crps", "scrps", "root", "rcrps"):
        assert found[name] == pytest.approx(expected[name], abs=0.04)


def test_leave_one_out_intervals_cover_as_the_pit_values_say():
    y = FIELD.draw(20)
    found = lj.evaluate(MODEL, y, level=0.8)
    assert found["coverage"] == pytest.approx(
        np.mean(abs(MODEL.pit(y) - 0.5) < 0.4), abs=0.004
    )
    assert found["scrps"] == pytest.approx(float(lj.loos(MODEL, y, "scrps")), rel=1e-6)


def test_a_replicate_without_data_has_the_fields_own_spread():
    mean, sd = MODEL.predict(np.stack([WHOLE, np.full(30, np.nan)]))
    expected = np.sqrt(np.linalg.inv(FIELD.L) ** 2 @ FIELD.h)
    assert_allclose(mean[1] / expected, 0, atol=0.15)
    assert_allclose(sd[1], expected, rtol=0.15)


def test_what_cannot_be_done_with_gaps_is_refused():
    with pytest.raises(lj.InputError, match="no likelihood in closed form"):
        MODEL.log_likelihood(Y)
    with pytest.raises(lj.InputError, match="cannot be traced"):
        jax.jit(lambda y: MODEL.predict(y))(Y)
