"""Learning surfaces and weights, from data whose truth is known."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import loosjax as lj
from loosjax.cli.main import main
from loosjax.fields import Varied
from loosjax.inference.learning import evidence, losses
from tests import oracles

pytestmark = pytest.mark.filterwarnings("ignore::loosjax.FitWarning")

GRID = lj.Lattice(range(32), range(28))
BOTH = ("spread", "direction")


def truth(domain):
    x, y = ((domain.nodes - domain.nodes.min(axis=0)) / np.ptp(domain.nodes, axis=0)).T
    direction = 0.6 * np.column_stack([np.cos(4 * x), np.sin(2 * np.pi * y)])
    return {
        "spread": np.exp(0.8 * np.sin(4 * x) * np.cos(2 * np.pi * y)),
        "direction": direction,
    }


def varying(domain):
    reach = float(domain.diameter) / 5
    return lj.Matern(domain, range=reach, sd=1.0, surfaces=truth(domain))


@functools.cache
def values(seed=0):
    return oracles.draw(oracles.dense(varying(GRID).precision()), 16, seed)


def as_grid(y):
    coords = {"y": np.arange(32.0), "x": np.arange(28.0)}
    return xr.DataArray(y.reshape(-1, 32, 28), coords, ("time", "y", "x"), name="v")


def agreement(result, nodes=slice(None)):
    field = result.model.field
    logs = np.log([field.surfaces["spread"], truth(field.domain)["spread"]])
    return np.corrcoef(logs[:, nodes])[0, 1]


@pytest.mark.parametrize("is_noisy", [False, True])
def test_the_loss_and_its_gradient_match_deletion_and_differences(is_noisy):
    rng = np.random.default_rng(0)
    grid = lj.Lattice(range(5), range(4))
    wall = [[1.5, -1], [1.5, 1.5]]
    varied = Varied(lj.Matern(grid, 0.7, 0.8, learn=BOTH, barrier=wall))
    sites = rng.uniform(0, 3, (12, 2)) if is_noisy else grid.nodes
    A = oracles.dense(grid.projector(sites))
    y = rng.normal(size=(3, len(sites)))
    y[0, 2] = np.nan if is_noisy else 0.0
    scored = (rng.random(y.shape) < 0.7) & ~np.isnan(y)
    given = y.T, scored.T, losses.Loss(losses._scrps), varied.pattern
    if is_noisy:
        projector = lj.Latent(lj.Matern(grid), sites).term.projector()
        seen = evidence.ThroughNoise(*given, (projector, None))
    else:
        seen = evidence.AtNodes(*given)
    logs, move = 0.3 * rng.normal(size=(2, 4, 20))

    def by_deletion(step, noise):
        Q = varied.linearise(logs + step * move)[0].toarray()
        K = A @ np.linalg.solve(Q, A.T) + is_noisy * noise**2 * np.eye(len(A))
        total = 0.0
        for row, counted in zip(y, scored, strict=True):
            for k in np.flatnonzero(counted):
                rest = np.flatnonzero(~np.isnan(row) & (np.arange(len(row)) != k))
                gain = np.linalg.solve(K[np.ix_(rest, rest)], K[rest, k])
                sd = np.sqrt(K[k, k] - gain @ K[rest, k])
                total -= 2 * lj.scores.scrps(gain @ row[rest], sd, row[k])
        return float(total) - scored.sum() * np.log(2 / np.pi**0.5)

    Q, pull_back = varied.linearise(logs)
    loss, by_entry, by_noise = seen.slope(Q, np.array(0.3))
    assert_allclose(loss, by_deletion(0, 0.3), 1e-9)
    slope = (by_deletion(1e-5, 0.3) - by_deletion(-1e-5, 0.3)) / 2e-5
    assert_allclose(np.vdot(pull_back(by_entry), move), slope, 1e-3)
    slope = (by_deletion(0, 0.3 * 1.00001) - by_deletion(0, 0.3 / 1.00001)) / 2e-5
    assert_allclose(by_noise, slope, 2e-3, 1e-9)


@pytest.mark.parametrize("score", ["root", "log", "rcrps", "likelihood"])
def test_known_surfaces_are_found(score):
    result = lj.fit(lj.Direct(lj.Matern(GRID, learn=BOTH)), values(), score)
    assert result.converged and agreement(result) > 0.95
    best, found = (
        lj.evaluate(m, values(1))["log"]
        for m in (lj.Direct(varying(GRID)), result.model)
    )
    assert found > best - 0.02
    table = result.surfaces()
    errors = np.log(table["spread"] / truth(GRID)["spread"])
    assert 0.5 < ((errors - errors.mean()) / table["log_spread_se"]).std() < 2


def test_so_is_a_range():
    x = GRID.nodes[:, 0] / 31
    known = {"range": np.exp(0.8 * np.cos(4 * x))}
    y = lj.Direct(lj.Matern(GRID, range=3.0, sd=1.0, surfaces=known)).simulated([0], 40)
    found = lj.fit(lj.Direct(lj.Matern(GRID, learn="range")), y).surfaces()["range"]
    assert np.median(abs(np.log(found / (3 * known["range"])))) < 0.1


def test_a_refit_does_not_undo_a_learned_range():
    known = {"range": np.exp(2.5 * np.cos(4 * GRID.nodes[:, 0] / 31))}
    y = lj.Direct(lj.Matern(GRID, 0.2, 1.0, surfaces=known)).simulated([0], 20)
    fits = (
        lj.fit_formula("v ~ 1", as_grid(y), learn="range", long_range=refit)
        for refit in (False, True)
    )
    own, refitted = (one.evaluate()["log"] for one in fits)
    assert refitted > own - 0.05


@pytest.mark.parametrize("replicates", [1, 12])
def test_stationary_data_gets_the_stationary_fit(replicates):
    Q = oracles.matern_precision(*oracles.lattice_matrices(*GRID.axes), 0.4, 1.0)
    data = as_grid(oracles.draw(Q, replicates))
    result = lj.fit_formula("v ~ 1", data, learn="spread,range,direction")
    assert result.model.field.is_stationary and "stays stationary" in " ".join(
        result.summary().split()
    )
    assert result.params["tau"] == lj.fit_formula("v ~ 1", data).params["tau"]


@pytest.mark.parametrize("share", [0.01, 0.3])
def test_gaps_and_gross_values_do_no_harm(share):
    rng = np.random.default_rng(0)
    y = values()[:9] + 30 * (rng.random((9, GRID.size)) < 0.002)
    y[rng.random(y.shape) < share] = np.nan
    result = lj.fit(lj.Direct(lj.Matern(GRID, learn=BOTH)), y, "rcrps")
    assert agreement(result) > 0.93
    assert result.scored > 0.7 * np.isfinite(y).sum()


def test_a_pattern_that_replicates_share_does_not_spoil_a_hole():
    y = as_grid(values()[0] + 0.1 * values(1))
    hole = (y.y % 16).isin(range(6, 11)) & (y.x % 14).isin(range(5, 10))
    errors = []
    for learn in (None, BOTH):
        found = lj.fit_formula("v ~ 1", y.where(~hole), learn=learn).predict()
        errors.append(float(abs(found["mean"] - y).where(hole).mean()))
    assert errors[1] < 1.1 * errors[0]
    assert ((found["lower"] < y) & (y < found["upper"])).where(hole).mean() > 0.8


@pytest.mark.parametrize("on_sphere", [False, True])
def test_stations_with_noise_show_the_surfaces_too(on_sphere):
    sites = np.random.default_rng(0).uniform([10, -10], [30, 10], (400, 2))
    mesh = lj.Mesh.from_points(sites, max_edge=(1.5, 4))
    if on_sphere:
        mesh = lj.SphereMesh(mesh.vertices, mesh.cells)
    y = lj.Latent(varying(mesh), sites, noise_sd=0.1).simulated([0], 25)
    result = lj.fit(lj.Latent(lj.Matern(mesh, learn=BOTH), sites), y)
    assert agreement(result, mesh.locate(sites)[0].ravel()) > 0.95
    assert result.params["noise_sd"] == pytest.approx(0.1, rel=0.15)


def test_a_global_grid_has_no_seam():
    globe = lj.SphereLattice(range(-70, 71, 10), range(0, 360, 10))
    y = lj.Direct(varying(globe)).simulated([0], 20)
    result = lj.fit(lj.Direct(lj.Matern(globe, learn=BOTH)), y)
    logs = np.log(result.model.field.surfaces["spread"]).reshape(15, 36)
    assert agreement(result) > 0.9
    assert abs(logs[:, 0] - logs[:, -1]).max() <= abs(np.diff(logs)).max() + 1e-12


@pytest.mark.parametrize("placed", [{"chunk": 5}, {"device": "cpu:all"}])
def test_streamed_or_shared_data_gives_the_same_fit(placed):
    whole, other = (
        lj.fit_formula(
            "v ~ 1", as_grid(values()), learn=BOTH, anomalies=True, **options
        )
        for options in ({}, placed)
    )
    assert_allclose(other.surfaces()["sd"], whole.surfaces()["sd"], 1e-3)


def test_a_second_range_keeps_the_surfaces(tmp_path):
    result = lj.fit_formula("v ~ 1", as_grid(values()), learn=BOTH, long_range=True)
    result.save(tmp_path / "two.fit")
    loaded = lj.load(tmp_path / "two.fit")
    assert (
        isinstance(loaded.model.field, lj.TwoRangeMatern) and agreement(loaded) > 0.95
    )
    assert loaded.summary() == result.summary()
    assert loaded.surfaces().equals(result.surfaces())


def test_a_true_varying_field_passes_the_check_of_long_distances():
    result = lj.fit_formula("v ~ 1", as_grid(values()), "likelihood", learn=BOTH)
    assert not result.variogram().attrs["failed"]


def test_the_command_line_reports_and_plots_what_it_learned(tmp_path, capsys):
    as_grid(values()).to_netcdf(tmp_path / "v.nc")
    words = ["fit", str(tmp_path / "v.nc"), "--formula", "v ~ 1", "--anomalies"]
    assert (
        main([*words, "--learn", "spread,direction", "-o", str(tmp_path / "v.fit")])
        == 0
    )
    said = " ".join(capsys.readouterr().out.split())
    assert (
        "effective). On held-out replicates" in said and "in the sites' means" in said
    )
    figure = lj.load(tmp_path / "v.fit").plot(tmp_path / "v.png")
    (panel,) = [ax for ax in figure.axes if "Shape" in ax.get_title("left")]
    for ring in panel.collections[-1].get_paths()[::7]:
        x, y = ring.vertices[:-2].mean(axis=0)
        _, _, (long, _) = np.linalg.svd(ring.vertices[:-2] - [x, y])
        turn = 2 * np.arctan2(long[0], long[1])  # the field's first axis is y
        own = truth(GRID)["direction"][
            np.linalg.norm(GRID.nodes - [y, x], axis=1).argmin()
        ]
        assert own @ [np.cos(turn), np.sin(turn)] > np.linalg.norm(own) - 0.15


def test_an_estimator_cannot_learn():
    with pytest.raises(lj.InputError, match="give result.model to estimator"):
        lj.estimator(lj.Direct(lj.Matern(GRID, learn=BOTH)))


def test_nor_can_a_part_of_a_field():
    field = lj.AR1(lj.Matern(GRID, learn=BOTH), 2)
    with pytest.raises(lj.InputError, match="not for a part of one"):
        lj.fit(lj.Direct(field), values()[:2].ravel())


TIMES = np.linspace(-1, 1, 60)


def autoregression(log_sd):
    w, n = jnp.exp(-2 * log_sd), np.arange(60)
    entries = jnp.concatenate([w.at[:-1].add(0.49 * w[1:]), -0.7 * w[1:], -0.7 * w[1:]])
    where = np.c_[np.r_[n, n[:-1], n[1:]], np.r_[n, n[1:], n[:-1]]]
    return BCOO((entries, where), shape=(60, 60))


class Networked(eqx.Module):
    network: eqx.nn.MLP

    def log_sd(self):
        return jax.vmap(self.network)(TIMES)

    def precision(self):
        return autoregression(self.log_sd())


class Marked(eqx.Module):
    logs: lj.extend.Weights
    level: float

    def log_sd(self):
        return self.level + self.logs.values

    def precision(self):
        return autoregression(self.log_sd())


@pytest.mark.parametrize("is_network", [True, False])
def test_a_user_s_weights_are_learned(is_network):
    known = np.sin(3 * TIMES) + 0.5
    y = np.random.default_rng(0).normal(size=(300, 60)) * np.exp(known)
    for k in range(1, 60):
        y[:, k] += 0.7 * y[:, k - 1]
    start = Marked(lj.extend.Weights(np.zeros(60)), 0.0)
    if is_network:
        start = Networked(
            eqx.nn.MLP("scalar", "scalar", 8, 2, jnp.tanh, key=jax.random.key(0))
        )
    result = lj.fit(lj.Direct(start), y)
    assert result.converged and not result.warnings
    assert np.std(result.model.field.log_sd() - known) < 0.07
    assert abs(np.mean(result.model.field.log_sd() - known)) < 0.05
    assert f"by {97 if is_network else 60} weights" in result.summary()
