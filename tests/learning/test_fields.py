"""Fields with surfaces, barriers, and a range along each of three axes."""

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose

import loosjax as lj
from tests import oracles

pytestmark = pytest.mark.filterwarnings("ignore::loosjax.FitWarning")

RNG = np.random.default_rng(0)
SITES = RNG.uniform(0, 10, (40, 2))
DOMAINS = {
    "lattice": lambda: lj.Lattice(np.linspace(10, 0, 9), [0, 1, 3, 4, 7, 8, 10]),
    "mesh": lambda: lj.Mesh.from_points(SITES, max_edge=2.0),
    "globe": lambda: lj.SphereLattice(range(75, -76, -30), range(0, 360, 30)),
    "sphere mesh": lambda: lj.SphereMesh.from_points(SITES, max_edge=250.0),
}


def precision(field):
    return oracles.dense(field.precision())


def correlation(field, a, b):
    A = np.zeros((2, field.size))
    for row, nodes, weights in zip(A, *field.locate([a, b]), strict=True):
        np.add.at(row, nodes, weights)
    covariance = A @ np.linalg.solve(precision(field), A.T)
    return covariance[0, 1] / np.sqrt(covariance.diagonal().prod())


@pytest.mark.parametrize("alpha", [1, 1.5, 2])
@pytest.mark.parametrize("name", DOMAINS)
def test_flat_surfaces_and_a_distant_barrier_change_nothing(name, alpha):
    domain = DOMAINS[name]()
    kappa = 2 / float(domain.spacing)
    plain = precision(lj.Matern(domain, kappa, 1.3, alpha))
    flat = {"spread": np.ones(domain.size), "direction": np.zeros((domain.size, 2))}
    for given in ({"surfaces": flat}, {"barrier": [[85, 1], [86, 2]]}, {"barrier": []}):
        found = precision(lj.Matern(domain, kappa, 1.3, alpha, **given))
        assert_allclose(found, plain, 0, 1e-12 * abs(plain).max())


@pytest.mark.parametrize(
    "domain", [lj.Lattice(range(6), range(8, -1, -2)), DOMAINS["mesh"]()]
)
def test_constant_surfaces_are_the_stationary_field_of_those_values(domain):
    ones = np.ones(domain.size)
    turn = np.radians(2 * 30)
    direction = np.outer(ones, np.log(3) * np.array([np.cos(turn), np.sin(turn)]))
    surfaces = {"spread": 2 * ones, "range": 4 * ones, "direction": direction}
    found = precision(lj.Matern(domain, 2.0, 3.0, surfaces=surfaces))
    expected = precision(lj.Matern(domain, 0.5, 1.5, ratio=3.0, angle=30.0))
    assert_allclose(found, expected, 0, 1e-11 * abs(expected).max())


def test_a_varying_field_is_the_sum_of_its_three_energies():
    x = np.array([0.0, 1, 3, 4, 6])
    s, r = np.exp(RNG.normal(size=(2, 5)))
    C, G = oracles.lattice_matrices(x)
    D = np.diff(np.eye(5), axis=0)
    w = (s * r) ** -2.0
    middle = D.T @ np.diag((w[1:] + w[:-1]) / 2 / np.diff(x)) @ D
    last = G @ np.linalg.solve(C, np.diag(s**-2.0)) @ G
    expected = 0.7**4 * C * w / r**2 + 2 * 0.7**2 * middle + last
    field = lj.Matern(lj.Lattice(x), 0.7, 1.0, surfaces={"spread": s, "range": r})
    assert_allclose(precision(field), expected, atol=1e-12)


@pytest.mark.parametrize(
    "domain", [lj.SphereLattice(range(20, 41), range(-12, 13)), None]
)
def test_on_the_sphere_the_angle_runs_from_north_to_east(domain):
    domain = domain or lj.SphereMesh.from_points(
        [[22, -9], [38, 9], [22, 9], [38, -9]], 130.0
    )
    north_east = {"direction": np.tile([0.0, 1.2], (domain.size, 1))}
    field = lj.Matern(domain, range=500.0, sd=1.0, surfaces=north_east)
    along, across = (correlation(field, [30, 0], [33, k * 3.5]) for k in (1, -1))
    assert along > 0.4 and across < 0.1


@pytest.mark.parametrize("is_mesh", [False, True])
@pytest.mark.parametrize(
    "barrier",
    [
        [[9.2, -9], [10.8, -9], [10.8, 18], [9.2, 18]],
        [[10, 0], [10, 18]],  # a fault along a row of nodes
        shapely.LineString([(10.3, -9), (9.9, 8), (10.1, 18)]),
    ],
)
def test_correlation_does_not_cross_a_barrier(barrier, is_mesh):
    domain = lj.Lattice(range(21), range(21))
    if is_mesh:
        domain = lj.Mesh.from_points(
            [[0, 0], [20, 0], [0, 20], [20, 20]], 1.3, extension=0
        )
    options = {"range": 8.0, "sd": 1.0}
    across = correlation(lj.Matern(domain, barrier=barrier, **options), [8, 6], [12, 6])
    assert 0 <= across < correlation(lj.Matern(domain, **options), [8, 6], [12, 6]) / 10


def test_a_barrier_on_the_sphere_may_use_either_convention_of_longitude():
    globe = lj.SphereLattice(range(-60, 61, 10), range(0, 360, 10))
    field = lj.Matern(globe, range=4000.0, sd=1.0, barrier=shapely.box(-8, -70, -2, 70))
    assert correlation(field, [0, 350], [0, 0]) < 0.01
    assert correlation(field, [0, 100], [0, 110]) > 0.6


def test_a_point_beside_a_barrier_sees_only_its_own_side():
    field = lj.Matern(lj.Lattice(range(4), range(4)), barrier=[[1.5, -1], [1.5, 5]])
    nodes, weights = field.locate([[1.4, 0.25]])
    assert_allclose(np.bincount(nodes[0], weights[0], 16)[[4, 5]], [0.75, 0.25])


def test_an_islet_has_about_the_field_s_variance():
    islet = shapely.box(4.5, 4.5, 6.5, 6.5)
    field = lj.Matern(
        lj.Lattice(range(15), range(15)), range=30.0, sd=1.0, barrier=islet
    )
    assert 0.8 < np.linalg.inv(precision(field))[5 * 15 + 5, 5 * 15 + 5] < 1.2


@pytest.mark.parametrize("sphere", [False, True])
@pytest.mark.parametrize("gridded", [False, True])
def test_a_formula_takes_a_barrier_from_a_file(tmp_path, gridded, sphere):
    import geopandas

    land = geopandas.GeoSeries([shapely.box(13.1, 35, 13.4, 55)], crs=4326)
    land.to_crs(3857).to_file(tmp_path / "land.gpkg")
    lat, lon = np.meshgrid(
        np.arange(40, 46, 0.5), np.arange(10, 17, 0.5), indexing="ij"
    )
    noise = np.random.default_rng(1).normal(0, 0.03, lat.shape)
    v = np.sin(lat) + np.cos(lon) + 3 * (lon > 13.25) + noise
    data = pd.DataFrame({"lat": lat.ravel(), "lon": lon.ravel(), "v": v.ravel()})
    if gridded:
        data = data.set_index(["lat", "lon"]).to_xarray()
    options = {"barrier": tmp_path / "land.gpkg", "sphere": sphere, "grid": gridded}
    result = lj.fit_formula("v ~ 1", data, "likelihood", **options)
    result.save(tmp_path / "sea.fit")
    shores = pd.DataFrame({"lat": 43.0, "lon": [13.09, 13.41]})
    found = lj.load(tmp_path / "sea.fit").predict(shores)["mean"]
    assert_allclose(found, np.sin(43) + np.cos(shores.lon) + [0, 3], atol=0.25)


def test_a_barrier_that_misses_the_data_is_refused():
    table = pd.DataFrame(SITES, columns=["x", "y"]).assign(v=SITES[:, 0] ** 2)
    with pytest.raises(lj.InputError, match="between no two nodes.*reference system"):
        lj.fit_formula("v ~ 1", table, barrier=shapely.box(5e5, 5e5, 6e5, 6e5))


def test_a_stretched_field_is_an_isotropic_one_on_shrunk_axes():
    axes = np.arange(4.0), np.arange(3.0), np.array([0.0, 1, 3, 4])
    factors = np.array([1, 2, 0.25]) / 0.5 ** (1 / 3)
    C, G = oracles.lattice_matrices(
        *(a / f for a, f in zip(axes, factors, strict=True))
    )
    found = precision(lj.Matern(lj.Lattice(*axes), 0.8, 1.1, stretch=[2, 0.25]))
    assert_allclose(found, oracles.matern_precision(C, G, 0.8, 1.1), atol=1e-10)


def test_the_vertical_gets_a_range_of_its_own_in_any_units(tmp_path):
    axes = np.arange(10.0), np.arange(9.0), np.arange(8.0)
    C, G = oracles.lattice_matrices(axes[0], axes[1], 2 * axes[2])
    y = oracles.draw(oracles.matern_precision(C, G, 0.8, 1.0), 30).reshape(30, 10, 9, 8)
    coords = {"x": axes[0], "y": axes[1], "depth": 100 * axes[2]}
    data = xr.DataArray(y, coords, ("time", *coords), name="v")
    result = lj.fit_formula("v ~ 1", data, coords=list(coords), anisotropic=True)
    assert_allclose(result.params["stretch"], [1 / 50, 1 / 50], rtol=0.1)
    result.save(tmp_path / "solid.fit")
    assert "along depth, y, x" in lj.load(tmp_path / "solid.fit").summary()


def test_so_it_does_among_points(tmp_path):
    rng = np.random.default_rng(2)
    points = rng.uniform(0, [10, 10, 0.5], (120, 3))
    K = oracles.matern_covariance(points * [1, 1, 40], 8.0, 1.0, 1.0) + 0.01 * np.eye(
        120
    )
    table = pd.DataFrame(np.tile(points, (8, 1)), columns=["x", "y", "depth"])
    table["v"] = rng.multivariate_normal(np.zeros(120), K, 8).ravel()
    table["day"] = np.arange(8).repeat(120)
    options = {"coords": ["x", "y", "depth"], "replicate": "day", "anisotropic": True}
    lj.fit_formula("v ~ 1", table, "likelihood", **options).save(tmp_path / "cores.fit")
    assert_allclose(
        lj.load(tmp_path / "cores.fit").params["stretch"], [1, 1 / 40], 0.25
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"learn": "sprad"}, "spread"),
        ({"learn": "spread", "alpha": 3}, "alpha from 1 to 2"),
        ({"learn": "direction", "anisotropic": True}, "Leave out anisotropic"),
        ({"learn": "spread", "tau_profile": np.ones(12)}, "as `surfaces`"),
        ({"surfaces": {"spread": np.zeros(12)}}, "positive and finite"),
        ({"surfaces": {"direction": np.zeros(12)}}, r"needs \(12, 2\)"),
        ({"barrier": "land.shp"}, "list of polygons"),
        ({"barrier": shapely.Point(1, 1)}, "bar nothing"),
        ({"barrier": [[0, 0], [1, np.nan]]}, "NaN"),
        ({"stretch": [1, 2]}, "three dimensions"),
    ],
)
def test_what_cannot_be_built_is_refused(options, words):
    with pytest.raises(lj.InputError, match=words):
        lj.Matern(lj.Lattice(range(4), range(3)), **options)
