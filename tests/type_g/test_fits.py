"""Fits of Type G fields, from arrays, formulas and the command line."""

from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage
import xarray as xr
from numpy.testing import assert_allclose

import loosjax as lj
from loosjax.cli.main import main
from loosjax.inference import suspects
from tests import oracles
from tests.type_g import oracle

AXES = np.arange(20.0), np.arange(22.0)
LATTICE = lj.Lattice(*AXES)
TRUTH = {"kappa": 0.5, "tau": 0.4, "tails": 2.0, "skew": 0.5}
FIELD = oracle.Field.on_lattice(AXES, *TRUTH.values())
X = np.column_stack([np.ones(440), np.random.default_rng(0).normal(size=440)])
Y = FIELD.draw(3) + X @ [5.0, 0.3]
MODEL = lj.Direct(lj.TypeG(LATTICE), X)
FROZEN = Path(__file__).parents[1] / "result" / "frozen" / "type-g-1.fit"


def as_grid(y):
    variables = {"v": (("time", "y", "x"), y.reshape(-1, 20, 22))}
    variables["h"] = ("y", "x"), X[:, 1].reshape(20, 22)
    return xr.Dataset(variables, {"y": AXES[0], "x": AXES[1]})


@pytest.fixture(scope="module")
def fitted():
    return lj.fit(MODEL, Y)


def test_a_score_finds_the_truth_within_its_intervals(fitted):
    intervals = fitted.intervals(0.995)
    assert fitted.converged and not fitted.warnings
    for name, value in (TRUTH | {"beta": np.array([5.0, 0.3])}).items():
        assert np.all(
            (intervals[name][..., 0] < value) & (value < intervals[name][..., 1])
        )
    assert fitted.standard_errors()["tails"] < 0.6


def test_the_likelihoods_maximum_is_that_of_the_dense_density():
    result = lj.fit(MODEL, Y, "likelihood")
    C, G = oracles.lattice_matrices(*AXES)

    def total(p):
        return oracle.Field(C, G, *p[2:]).log_joint(Y - X @ p[:2]).sum()

    best = np.hstack([result.params[name] for name in ("beta", *TRUTH)])
    assert result.objective * Y.size == pytest.approx(total(best), rel=1e-10)
    assert_allclose(oracles.differences(total, best), 0, atol=1e-3)


def test_estimates_follow_the_units_of_the_data_and_the_map(fitted):
    wider = lj.Lattice(*(1000 * axis for axis in AXES))
    found = lj.fit(lj.Direct(lj.TypeG(wider), X), -7 * Y).params
    for name, factor in (
        ("kappa", 1e-3),
        ("tails", 1e6),
        ("skew", -1e-3),
        ("beta", -7),
    ):
        assert_allclose(found[name], factor * fitted.params[name], rtol=1e-4)


def test_chunks_give_the_same_estimates(fitted):
    found = lj.fit(MODEL, Y, chunk=2)
    assert found.params["tails"] == pytest.approx(fitted.params["tails"], rel=1e-5)


def test_a_gaussian_field_is_said_to_be_one():
    y = oracles.draw(
        oracles.matern_precision(*oracles.lattice_matrices(*AXES), 1, 1), 2
    )
    with pytest.warns(lj.FitWarning, match="The field is Gaussian"):
        result = lj.fit(lj.Direct(lj.TypeG(LATTICE)), y)
    assert result.converged and len(result.warnings) == 1


def test_a_spike_is_a_suspect_but_the_fields_own_peaks_are_not():
    model = lj.Direct(lj.TypeG(LATTICE, **TRUTH), X, [5.0, 0.3])
    assert not suspects(model, Y)
    spiked = Y.copy()
    spiked[1, 230] -= 12
    (found,) = suspects(model, spiked)
    assert (found.replicate, found.site) == (1, 230) and found.z < -6
    assert found.predicted == pytest.approx(Y[1, 230], abs=1.5)


def with_gaps():
    y = Y.copy()
    y[0, 100:103] = y[2, 250] = np.nan
    return y


def test_two_commands_fit_and_fill_a_grid(tmp_path, capsys):
    data, saved, out, plot = (tmp_path / n for n in ("d.nc", "f.fit", "o.nc", "p.png"))
    as_grid(np.exp(with_gaps() / 5)).to_netcdf(data)
    flags = ["--formula", "log(v) ~ h", "--type-g", "-o", saved, "--plot", plot]
    assert main(["fit", str(data), *map(str, flags)]) == 0
    assert "Type G (NIG) field" in capsys.readouterr().out
    assert main(["predict", str(saved), "-o", str(out), "--threshold", "2.7"]) == 0
    found = xr.load_dataset(out).stack(site=["y", "x"]).isel(time=0, site=101)
    assert found["lower"] < Y[0, 101] / 5 < found["upper"]
    assert_allclose(found["response_upper"], np.exp(found["upper"]))
    assert_allclose(
        found["response_mean"], np.exp(found["mean"] + found["sd"] ** 2 / 2), rtol=0.01
    )
    assert (found["p_above"] > 0.5) == (found["response_median"] > 2.7)


def test_a_type_g_fit_in_format_1_still_opens():
    result = lj.load(FROZEN)
    values = [result.params[name] for name in TRUTH]
    expected = oracle.Field.on_lattice(AXES, *values).log_joint(
        Y - X @ result.params["beta"]
    )
    assert result.model.log_likelihood(Y) == pytest.approx(expected.sum(), rel=1e-9)
    assert "tails" in result.summary() and result.predict()["mc_error"].max() > 0


@pytest.mark.filterwarnings("ignore::loosjax.FitWarning")
def test_a_range_that_runs_off_is_taken_from_the_variogram():
    noise = np.random.default_rng(0).standard_t(4, size=(2, 20, 22))
    y = scipy.ndimage.gaussian_filter(noise, (0, 1.3, 1.3)).reshape(2, -1)
    result = lj.fit_formula("v ~ 1", as_grid(y), type_g=True)
    assert "kappa" in result.variogram().attrs["refitted"]
    assert result.variogram()["model"].iloc[-3] == pytest.approx(y.var(), rel=0.6)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: lj.TypeG(LATTICE, tails=0), "Use Matern"),
        (lambda: lj.TypeG(LATTICE, tails=-1), "must be positive"),
        (lambda: lj.TypeG(LATTICE, skew=np.nan), "one finite number"),
        (lambda: lj.Latent(lj.TypeG(LATTICE), [[1, 1]]), "use Direct"),
        (lambda: lj.AR1(lj.TypeG(LATTICE), 3), "use Direct"),
        (lambda: lj.fit(MODEL, Y, holdout=lj.Blocks(4)), "one value at a time"),
        (lambda: lj.fit(MODEL, Y, lambda mean, sd, y: -abs(y - mean)), "cannot see"),
        (lambda: lj.fit_formula("v ~ h", as_grid(Y), type_g=True, time="ar1"), "time"),
        (
            lambda: lj.fit_formula("v ~ h", as_grid(Y), type_g=True, model="dense"),
            "model",
        ),
    ],
)
def test_what_does_not_suit_a_type_g_field_is_refused(call, message):
    with pytest.raises(lj.InputError, match=message):
        call()
