"""Each site's own mean over the replicates."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose

import loosjax as lj
from loosjax.inference import Placement, SiteMeans
from tests import oracles

pytestmark = pytest.mark.filterwarnings("ignore::loosjax.FitWarning")

FROZEN = Path(__file__).parents[1] / "result" / "frozen"
AXES = np.arange(14.0), np.arange(12.0)
NODES = lj.Lattice(*AXES).nodes
Q = oracles.matern_precision(*oracles.lattice_matrices(*AXES), 0.4, 1.0)
CLIMATE = 280 + NODES[:, 0] + 2 * np.random.default_rng(5).normal(size=len(NODES))


def years(count=20, seed=0):
    return CLIMATE + oracles.draw(Q, count, seed)


def as_grid(y, first=1990):
    coords = {"year": first + np.arange(len(y)), "y": AXES[0], "x": AXES[1]}
    return xr.DataArray(y.reshape(-1, 14, 12), coords, name="v")


def fit(data, formula="v ~ 1", **options):
    return lj.fit_formula(formula, data, anomalies=True, **options)


def test_no_replicate_enters_its_own_mean():
    y = years(6)
    others = [np.delete(y, k, axis=0).mean(axis=0) for k in range(6)]
    assert_allclose(fit(as_grid(y))._fit.problem.y, y - others, atol=1e-10)


def test_nor_does_it_among_gaps():
    y = years(12)
    y[np.random.default_rng(0).random(y.shape) < 0.2] = np.nan
    means = SiteMeans(y, NODES, Placement())
    before = means.without_own(y, means.mean, 0)[3]
    y[3] += np.sin(NODES[:, 0] / 3)
    after = means.without_own(y, means.of(lambda a, b: y[a:b]), 0)[3]
    assert_allclose(after, before, atol=1e-3)
    assert abs(means.of(lambda a, b: y[a:b]) - means.mean).max() > 0.05


def test_a_site_that_misses_the_warm_years_borrows_from_its_neighbours():
    y = years() + 5 * (np.arange(20) % 2)[:, None]
    whole = y.mean(axis=0)
    y[1::2, 77] = np.nan
    assert SiteMeans(y, NODES, Placement()).mean[77] == pytest.approx(
        whole[77], abs=0.3
    )


def test_a_gross_value_moves_no_mean_and_is_still_a_suspect():
    y = years()
    clean = y.mean(axis=0)
    y[4, 77] += 500
    result = fit(as_grid(y), score="rcrps")
    assert_allclose(result._fit.problem.means.values[-1], clean, atol=0.1)
    assert result.suspects()["value"].iloc[0] == pytest.approx(y[4, 77])


def test_wet_days_are_not_gross():
    rng = np.random.default_rng(0)
    rain = rng.exponential(size=(100, len(NODES))) * (
        rng.random((100, len(NODES))) < 0.45
    )
    assert SiteMeans(rain, NODES, Placement()).mean.mean() > 0.95 * rain.mean()


def test_predictions_add_the_means_back(tmp_path):
    y = years(30)
    hidden = np.random.default_rng(1).random(y.shape) < 0.05
    fit(as_grid(np.where(hidden, np.nan, y))).save(tmp_path / "v.fit")
    found = lj.load(tmp_path / "v.fit").predict()
    mean, sd = (found[name].to_numpy().reshape(y.shape) for name in ("mean", "sd"))
    assert_allclose(mean[~hidden], y[~hidden], atol=1e-9)
    assert np.sqrt(np.mean((mean - y)[hidden] ** 2)) < 0.4
    assert 0.85 < np.std((mean - y)[hidden] / sd[hidden]) < 1.15


def test_a_mean_of_few_values_or_none_is_less_sure():
    y = years()
    y[0, [40, 77, 126]] = y[3:, 77] = y[:, 126] = np.nan
    sd = fit(as_grid(y)).predict(replicate=1990)["sd"].to_numpy().ravel()
    assert 1.1 * sd[40] < sd[77] < sd[126] and 1 < sd[126] < 4


def test_slopes_come_from_changes_over_the_replicates():
    rng = np.random.default_rng(2)
    cloud = CLIMATE + rng.normal(size=(20, len(NODES)))  # its means mislead
    data = as_grid(years() + 0.5 * cloud).to_dataset()
    data["cloud"] = as_grid(cloud)
    result = fit(data, "v ~ cloud + y")
    assert result.params["beta"] == pytest.approx([0, 0.5, 0], abs=0.02)
    assert_allclose(result.predict()["mean"], data["v"], atol=1e-8)


def test_later_years_are_scored_about_the_fitted_means():
    y, later = years(), years(5, seed=1)
    result = fit(as_grid(y))
    K = np.linalg.inv(oracles.dense(result.model.field.precision()))
    found = [oracles.delete_and_solve(K, y.mean(axis=0), row)[0] for row in later]
    rmse = np.sqrt(np.mean((later - found) ** 2))
    grid = as_grid(later, 2020)
    for data in (grid, grid.transpose(), grid.to_dataframe().reset_index()[::-1]):
        assert result.evaluate(data)["rmse"] == pytest.approx(rmse)
    with pytest.raises(lj.InputError, match="only replicates that were not fitted"):
        result.evaluate(as_grid(y))


def test_stations_keep_their_own_means_and_new_places_get_kriged_ones():
    y = years(15)
    table = as_grid(y).to_dataframe().reset_index()
    table["x"] += 0.1 * np.sin(7 * table["y"] + table["x"])
    is_new = np.tile(np.arange(len(NODES)) % 7 == 3, 15)
    is_hidden = (np.random.default_rng(0).random(len(table)) < 0.1) & (
        table.year < 1993
    )
    result = fit(table[~is_new & ~is_hidden], replicate="year")
    at_stations = result.evaluate(table[is_hidden & ~is_new])
    elsewhere = result.evaluate(table[is_new])
    assert at_stations["rmse"] < 0.5 and 1.5 < elsewhere["rmse"] < 3
    assert min(at_stations["coverage"], elsewhere["coverage"]) > 0.85
    found = result.predict(table[is_new], draws=200)
    assert np.sqrt(np.mean((found["mean"] - found["v"]) ** 2)) == pytest.approx(
        elsewhere["rmse"]
    )
    assert (
        found.filter(like="draw").std(axis=1) / found["sd"]
    ).mean() == pytest.approx(1, abs=0.1)


def test_an_area_s_mean_includes_the_sites_means():
    y = years()
    found = fit(as_grid(y)).predict_areas(shapely.box(1.5, 1.5, 4.5, 5.5))
    assert_allclose(found["mean"], y.reshape(20, 14, 12)[:, 2:6, 2:5].mean(axis=(1, 2)))


def test_areas_without_coordinates_have_their_own_means_too():
    y = years()[:, :12]
    table = pd.DataFrame(y).stack().rename_axis(["year", "area"]).reset_index(name="v")
    links = pd.DataFrame({"a": range(11), "b": range(1, 12)})
    result = fit(table, id="area", replicate="year", neighbours=links)
    assert_allclose(result.predict()["mean"], table["v"])


def test_what_has_no_anomalies_is_refused():
    with pytest.raises(lj.InputError, match="the data has one"):
        fit(as_grid(years(1)))
    table = pd.DataFrame(
        np.random.default_rng(0).random((60, 3)), columns=["x", "y", "v"]
    )
    with pytest.raises(lj.InputError, match="sites that recur"):
        fit(table.assign(year=np.arange(60) % 3), replicate="year")
    with pytest.raises(lj.InputError, match="independent replicates"):
        fit(as_grid(years()), time="ar1")


def test_values_that_are_anomalies_already_can_be_fitted():
    y = years()
    y = y - y.mean(axis=0)
    found = fit(as_grid(y)).predict(
        pd.DataFrame({"x": [2.5], "y": [3.0], "year": [1990]})
    )
    assert found["mean"][0] == pytest.approx(y[0, 38:40].mean())


def frozen_data():
    """Years with a growing spread, a hole that none covers, and a gap in the first."""
    y = CLIMATE + oracles.draw(Q, 8) * np.exp(NODES[:, 1] / 4)
    y[:, 100] = y[0, 40] = np.nan
    return as_grid(y)


def test_learned_anomalies_with_a_barrier_in_format_3_still_open():
    result = lj.load(FROZEN / "anomalies-3.fit")
    given, found = frozen_data(), result.predict()
    assert_allclose(found["mean"].where(given.notnull()), given, atol=1e-6)
    assert found["sd"][0, 3, 4] > 0 and "with a barrier" in " ".join(
        result.summary().split()
    )
    assert np.corrcoef(np.log(result.surfaces()["spread"]), NODES[:, 1])[0, 1] > 0.8


def test_a_stretched_field_in_format_1_still_opens():
    result = lj.load(FROZEN / "stretched-1.fit")
    a, b = result.params["stretch"]
    factors = np.array([1, a, b]) / (a * b) ** (1 / 3)
    C, G = oracles.lattice_matrices(*(np.arange(5) / f for f in factors))
    expected = oracles.matern_precision(
        C, G, result.params["kappa"], result.params["tau"]
    )
    assert_allclose(oracles.dense(result.model.field.precision()), expected, atol=1e-9)
