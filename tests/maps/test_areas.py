"""Means over areas, transformed responses, exceedances and draws."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.special
import scipy.stats
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import loosjax as lj
from loosjax.cli.main import main
from loosjax.data.formulas import Formula
from loosjax.data.formulas.inverse import Inverse
from loosjax.models import totals
from tests.test_awkward_data import readings

pytestmark = pytest.mark.filterwarnings("ignore::loosjax.FitWarning")
AXIS = np.arange(0.5, 12)
CELLS = pd.DataFrame({"x": np.tile(AXIS, 12), "y": np.repeat(AXIS, 12)})
POLYGONS = [shapely.box(0, 0, 5, 4), shapely.box(2, 3, 12, 12)]
MEMBERS = np.array([shapely.contains_xy(p, CELLS.x, CELLS.y) for p in POLYGONS])
WEIGHTS = MEMBERS / MEMBERS.sum(axis=1, keepdims=True)


def survey(years=1):
    rng = np.random.default_rng(0)
    x, y = np.tile(rng.uniform(0, 12, (2, 50)), years)
    year = np.repeat(np.arange(2001, 2001 + years), 50)
    v = np.sin(x / 2 + year) + np.cos(y / 3) + rng.normal(0, 0.3, len(x))
    table = pd.DataFrame({"x": x, "y": y, "year": year, "v": v, "catch": np.exp(v)})
    return table.drop(index=range(55, len(x), 7))


def joint(model, targets):
    """The covariance of the field at the sites and then the targets, written out."""
    if isinstance(model, lj.Dense):
        points = np.vstack([model.locations, targets])
        x = model.field.kappa * np.linalg.norm(points[:, None] - points, axis=2) + 1e-12
        return model.field.sd**2 * x * scipy.special.k1(x)
    sites = getattr(model, "locations", targets)
    A = (
        model.term.targets(np.vstack([sites, targets]))
        .scipy(model.field.size)
        .toarray()
    )
    return A @ np.linalg.solve(np.asarray(model.field.precision().todense()), A.T)


def lost_variance(field, targets):
    """That of the error in interpolating a Matérn field with ν = 1."""
    A = np.asarray(field.domain.projector(np.asarray(targets)).todense())
    points = np.vstack([targets, field.domain.nodes])
    x = field.kappa * np.linalg.norm(points[:, None] - points, axis=2) + 1e-12
    errors = np.hstack([np.eye(len(A)), -A])
    return field.sd**2 * np.diag(errors @ (x * scipy.special.k1(x)) @ errors.T).clip(0)


def between_nodes(model, targets):
    """What the nodes leave out: one error for each nearest node of the finest part."""
    parts = model.field.parts()
    finest = max(parts, key=lambda part: part.size)
    fine = [p for p in parts if p.domain.spacing <= 1.5 * finest.domain.spacing]
    sd = sum(lost_variance(part, targets) for part in fine) ** 0.5
    nearest = finest.domain.projector(np.asarray(targets)).todense().argmax(axis=1)
    return np.outer(sd, sd) * np.equal.outer(*[np.asarray(nearest)] * 2)


def by_dense_algebra(model, y, targets, X, weights):
    """The sums' means and sds, and how they move with the coefficients."""
    K = joint(model, targets)
    seen = np.flatnonzero(~np.isnan(y))
    new = np.arange(len(y), len(K))
    noise = float(getattr(model, "noise_sd", 0)) ** 2 * np.eye(len(seen))
    gain = np.linalg.solve(K[np.ix_(seen, seen)] + noise, K[np.ix_(seen, new)]).T
    mean = X @ model.beta + gain @ (y - model.mean())[seen]
    covariance = K[np.ix_(new, new)] - gain @ K[np.ix_(seen, new)]
    if isinstance(model, lj.Latent):
        covariance += between_nodes(model, targets)
    lever = weights @ (X - gain @ model.covariates[seen])
    return weights @ mean, np.diag(weights @ covariance @ weights.T) ** 0.5, lever


@pytest.mark.parametrize(
    "options", [{"max_edge": 1.5}, {"nu": 1}, {"max_edge": 1.5, "two_scales": True}]
)
def test_areas_among_stations_match_dense_algebra(options):
    table = survey()
    result = lj.fit_formula("v ~ x", table, "likelihood", **options)
    X = np.column_stack([np.ones(144), CELLS.x])
    mean, sd, lever = by_dense_algebra(
        result.model, table.v.to_numpy(), CELLS, X, WEIGHTS
    )
    found = result.predict_areas(POLYGONS, CELLS, calibrate=False)
    assert_allclose(found[["mean", "sd"]], np.column_stack([mean, sd]), 1e-8)
    assert_allclose(found["total_upper"], (mean + 1.959964 * sd) * [20, 90], 1e-6)
    own = result.predict_areas(POLYGONS, calibrate=False)
    assert_allclose(own["area"], [20, 90])
    assert_allclose(own[["mean", "sd"]], found[["mean", "sd"]], 0.08, 0.02)
    covariance = lj.godambe(result.model, table.v, "likelihood").covariance[:2, :2]
    wider = result.predict_areas(
        POLYGONS, CELLS, calibrate=False, beta_uncertainty=True
    )
    if "two_scales" not in options:
        added = np.diag(lever @ covariance @ lever.T)
        assert_allclose(wider["sd"] ** 2 - sd**2, added, 0.02)


def test_a_tiny_area_has_the_sd_of_a_prediction_at_its_place():
    result = lj.fit_formula("v ~ 1", survey(), max_edge=3.0)
    area = result.predict_areas([shapely.box(4, 5, 4.0001, 5.0001)], calibrate=False)
    place = pd.DataFrame({"x": [4.0], "y": [5.0]})
    point = result.predict(place, noise=False, calibrate=False)
    assert_allclose(area["sd"], point["sd"], 1e-3)


def test_a_grids_gaps_match_dense_algebra_with_cells_weighted_by_latitude():
    values = np.random.default_rng(1).normal(size=(2, 12, 12)).cumsum(axis=1)
    values[0, 2:7, 1:6] = values[1, 5:, 8:] = np.nan
    grid = xr.DataArray(
        values, {"lat": 40 + AXIS, "lon": AXIS}, ("run", "lat", "lon"), "v"
    )
    result = lj.fit_formula("v ~ 1", grid, "likelihood")
    found = result.predict_areas(calibrate=False)
    areas = np.cos(np.radians(40 + CELLS.y.to_numpy())) * np.radians(6371) ** 2
    nodes = result.model.field.domain.nodes
    for k, y in enumerate(values.reshape(2, -1)):
        mean, sd, _ = by_dense_algebra(
            result.model, y, nodes, np.ones((144, 1)), areas[None]
        )
        assert_allclose(
            found.loc[k, ["total", "total_sd"]].astype(float), [*mean, *sd], 1e-8
        )


@pytest.mark.parametrize("time", [None, "ar1"])
def test_a_total_for_each_year_has_the_spread_of_joint_draws(time):
    result = lj.fit_formula(
        "v ~ 1", survey(3), "likelihood", replicate="year", time=time, max_edge=2.0
    )
    years = pd.concat([CELLS.assign(year=year) for year in (2001, 2002, 2003)])
    found = result.predict_areas(new_data=CELLS, calibrate=False)
    assert found["year"].tolist() == ["2001", "2002", "2003"]
    paired = result.predict_areas(new_data=years, calibrate=False)
    assert_allclose(paired[["total", "total_sd"]], found[["total", "total_sd"]], 1e-9)
    drawn = result.predict(years, draws=1500, noise=False, calibrate=False)
    sums = drawn.filter(like="draw_").groupby(drawn["year"]).sum()
    assert_allclose(
        sums.mean(axis=1), found["total"], atol=0.1 * found["total_sd"].max()
    )
    assert_allclose(sums.std(axis=1), found["total_sd"], 0.1)


def test_draws_give_the_sd_where_there_is_no_exact_way(monkeypatch):
    result = lj.fit_formula("v ~ 1", survey(), "likelihood", nu=1)
    exact = result.predict_areas(POLYGONS, CELLS)
    monkeypatch.setattr(totals, "_MOST_PAIRS", 0)
    found = result.predict_areas(POLYGONS, CELLS)
    assert_allclose(found["sd"], exact["sd"], 0.12)
    assert "400 conditional draws" in found.attrs["notes"]


def test_an_area_in_the_responses_own_units_matches_the_lognormals_moments():
    table = survey()
    result = lj.fit_formula("log(catch) ~ 1", table, "likelihood", nu=1)
    found = result.predict_areas(POLYGONS, CELLS, calibrate=False)
    model = result.model
    K = joint(model, CELLS)
    gain = np.linalg.solve(K[:50, :50] + model.noise_sd**2 * np.eye(50), K[:50, 50:]).T
    C = K[50:, 50:] - gain @ K[:50, 50:]
    mean = model.beta + gain @ (table.v - model.beta).to_numpy()
    each = WEIGHTS * np.exp(mean + (np.diag(C) + model.noise_sd**2) / 2)
    assert_allclose(found["response_mean"], each.sum(axis=1), 1e-8)
    assert_allclose(
        found["response_sd"], np.diag(each @ np.expm1(C) @ each.T) ** 0.5, 0.01
    )
    assert_allclose(found["total"], found["response_mean"] * found["area"])


def test_a_cell_on_a_border_is_shared():
    result = lj.fit_formula("v ~ 1", survey(), "likelihood", nu=1)
    halves = [shapely.box(0, 0, 4.5, 12), shapely.box(4.5, 0, 12, 12)]
    found = result.predict_areas(halves, CELLS)
    assert_allclose(found["area"], [54, 90])
    assert_allclose(found["total"].sum(), result.predict_areas(None, CELLS)["total"])


def test_small_and_distant_polygons():
    result = lj.fit_formula("v ~ 1", survey(), "likelihood", nu=1)
    polygons = [shapely.box(3.6, 3.6, 3.8, 3.8), shapely.box(50, 50, 60, 60)]
    with pytest.warns(lj.FitWarning, match="1 polygon outside.*number 2"):
        found = result.predict_areas(polygons, CELLS)
    cell = result.predict(pd.DataFrame({"x": [3.5], "y": [3.5]}), noise=False)
    assert_allclose(
        found.loc[0, ["mean", "sd"]].astype(float), cell.loc[0, ["mean", "sd"]]
    )
    assert_allclose(found["area"], [0.04, 0])
    assert np.isnan(found["mean"][1])


def test_the_command_line_writes_areas_and_draws(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    result = lj.fit_formula("sqrt(catch) ~ 1", survey(), "likelihood", crs=32632, nu=1)
    result.save("a.fit")
    frame = gpd.GeoDataFrame({"name": ["a", "b"]}, geometry=POLYGONS, crs=32632)
    frame.to_crs(32633).to_file("in.gpkg")
    CELLS.to_csv("cells.csv", index=False)
    assert main("predict a.fit cells.csv --areas in.gpkg -o out.gpkg".split()) == 0
    written = gpd.read_file("out.gpkg")
    assert written.crs == 32633 and written["name"].tolist() == ["a", "b"]
    assert_allclose(written["total"], result.predict_areas(POLYGONS, CELLS)["total"])
    assert main("predict a.fit cells.csv --areas".split()) == 0
    assert "total_sd" in capsys.readouterr().out
    assert main("predict a.fit cells.csv --threshold 2 --draws 2 -o a.csv".split()) == 0
    expected = result.predict(CELLS, threshold=2, draws=2)
    assert_allclose(pd.read_csv("a.csv"), expected)
    assert_array_equal(expected["response_draw_2"], expected["draw_2"].clip(0) ** 2)


@pytest.mark.parametrize(
    ("left", "back"),
    [
        ("log(y)", np.exp),
        ("log1p(y / 5)", lambda z: 5 * np.expm1(z)),
        ("10 * log10(y + 2)", lambda z: 10 ** (z / 10) - 2),
        ("-log(3 - y)", lambda z: 3 - np.exp(-z)),
        ("log(8 - y)", lambda z: 8 - np.exp(z)),
        ("sqrt(y)", lambda z: np.maximum(z, 0) ** 2),
        ("(y^0.4 - 1) / 0.4", lambda z: np.maximum(0.4 * z + 1, 0) ** 2.5),
        ("I(y^2)", lambda z: np.maximum(z, 0) ** 0.5),
        ("log(y / (100 - y))", lambda z: 100 * scipy.special.expit(z)),
        ("log(count / hours)", np.exp),
    ],
)
def test_the_way_back_matches_quadrature(left, back):
    inverse = Inverse.of(Formula.parse(f"{left} ~ 1").left)
    means, sds = np.array([0.3, -2.0, 4.0]), np.array([0.8, 1.5, 0.01])
    found = inverse.moments(means, sds, 1)[0]
    for mean, sd, value in zip(means, sds, found, strict=True):
        normal = scipy.stats.norm(mean, sd)
        ends = mean - 12 * sd, mean + 12 * sd
        expected, _ = scipy.integrate.quad(
            lambda z, normal=normal: back(z) * normal.pdf(z),
            *ends,
            points=[0, -2.5],
            epsabs=1e-12,
        )
        assert_allclose(value, expected, 1e-8, 1e-11)
    assert_allclose(inverse(means), back(means))
    tail = scipy.stats.norm.sf(1.0, means, sds)
    expected = tail if back(1.1) > back(1.0) else 1 - tail
    assert_allclose(inverse.exceedance(means, sds, back(1.0)), expected, atol=1e-12)


@pytest.mark.parametrize("left", ["y", "y - 273.15", "1 / y", "y * z", "sin(y)"])
def test_other_responses_have_no_way_back(left):
    assert Inverse.of(Formula.parse(f"{left} ~ 1").left) is None


def test_a_threshold_is_in_the_responses_own_units():
    result = lj.fit_formula("log(catch) ~ 1", survey(), "likelihood", nu=1)
    found = result.predict(CELLS, threshold=2.0, calibrate=False)
    law = scipy.stats.lognorm(found["sd"], scale=np.exp(found["mean"]))
    assert_allclose(found["p_above"], law.sf(2.0))
    assert_allclose(found["response_mean"], law.mean())
    assert_allclose(found["response_lower"], law.ppf(0.025))


def test_a_mesh_gives_the_total_of_the_field_that_it_stands_for():
    table = readings(np.random.default_rng(2).uniform(0, 12, (120, 2)), 3.0, 0.3)
    table["catch"] = np.exp(table["v"])
    exact, meshed = (
        lj.fit_formula("log(catch) ~ 1", table, "likelihood", **options)
        for options in ({"nu": 1}, {})
    )
    cells = meshed.predict(CELLS, calibrate=False)["response_mean"].mean()
    found, expected = (
        result.predict_areas(new_data=CELLS, calibrate=False)["response_mean"][0]
        for result in (meshed, exact)
    )
    assert abs(found - expected) < 0.5 * abs(cells - expected)
