"""Grids with a longitude and a latitude for each cell, against their own map plane."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter

import loosjax as lj

pytestmark = pytest.mark.filterwarnings("ignore::loosjax.FitWarning")
LAMBERT = pyproj.Proj("+proj=lcc +lat_1=60 +lat_2=60 +lat_0=60 +lon_0=175 +R=6371000")
X, Y = 5.0 * np.arange(40, 64), 5.0 * np.arange(-10, 10)
DIMS = ("south_north", "west_east")


def degrees(x, y):
    return LAMBERT(1000 * x, 1000 * y, inverse=True)


def grids():
    """The same values twice. The cells lie across the date line."""
    values = gaussian_filter(np.random.default_rng(0).normal(size=(20, 24)), 0.7)
    values[4:7, 5:9] = np.nan
    lon, lat = degrees(*np.meshgrid(X, Y))
    curved = xr.Dataset({"t": (DIMS, values)}, {"lon": (DIMS, lon), "lat": (DIMS, lat)})
    return curved, xr.Dataset({"t": (("y", "x"), values)}, {"y": Y, "x": X})


@pytest.fixture(scope="module")
def fits():
    return [lj.fit_formula("t ~ 1", grid, "likelihood") for grid in grids()]


def test_the_fit_is_that_of_the_plane_in_kilometres(fits):
    curved, plain = fits
    assert isinstance(curved.model, lj.Direct)
    for name in ("kappa", "tau"):
        assert_allclose(curved.params[name], plain.params[name], 1e-3)


def test_predictions_are_at_longitudes_and_latitudes(fits, tmp_path):
    curved, plain = fits
    curved.save(tmp_path / "a.fit")
    x, y = np.random.default_rng(1).uniform([200, -50], [315, 45], (30, 2)).T
    new = pd.DataFrame(dict(zip(("lon", "lat"), degrees(x, y), strict=True)))
    expected = plain.predict(pd.DataFrame({"x": x, "y": y}), calibrate=False)
    for result in (curved, lj.load(tmp_path / "a.fit")):
        assert_allclose(result.predict(new)["mean"], expected["mean"], atol=2e-3)
        filled = result.predict()
        assert filled["mean"].dims == DIMS
        assert_allclose(filled["lat"], grids()[0]["lat"])
        assert_allclose(filled["mean"], plain.predict()["mean"], atol=1e-3)
    for lon, lat in ((170, 60), (-0.5, -60)):
        with pytest.raises(lj.InputError, match="outside"):
            curved.predict(pd.DataFrame({"lon": [lon], "lat": [lat]}))


def test_a_total_weighs_each_cell_by_its_true_area(fits):
    assert_allclose(fits[0].predict_areas()["area"], 25 * 480, 1e-3)


@pytest.mark.parametrize("options", [{"grid": False}, {"fixed": {"range": 0.3}}])
def test_cells_stay_points_for_lengths_in_degrees(options):
    data = grids()[0].isel(south_north=slice(8), west_east=slice(8))
    result = lj.fit_formula("t ~ 1", data, "likelihood", **options)
    assert_array_equal(result.model.locations[:, 1], data["lat"].data.ravel())


def test_a_barrier_cuts_the_links_that_it_cuts_in_the_plane():
    line = np.array([[251.0, -80.0], [253.5, 12.0]])
    barriers = np.column_stack(degrees(*line.T)) % 360, line
    curved, plain = (
        lj.fit_formula("t ~ 1", grid, "likelihood", barrier=barrier).model.field
        for grid, barrier in zip(grids(), barriers, strict=True)
    )
    assert_array_equal(curved.positions(), plain.positions())
    assert plain.precision().nse < lj.Matern(plain.domain, 1.0, 1.0).precision().nse
