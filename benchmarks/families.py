"""Each family in simulation: the coverage of slopes, and Student's t among outliers."""

import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import repeat

import numpy as np
import pandas as pd

import loosjax as lj

DATASETS = 200
SITES = 300
BETA = np.array([0.5, 0.4, -0.3])
POSITIVE = {"positive.beta": BETA, "positive.kappa": 0.8, "positive.tau": 0.7}
TRUTHS = {
    "student": {"scale": 0.5, "df": 4.0},
    "poisson": {},
    "negative_binomial": {"size": 3.0},
    "binomial": {},
    "gamma": {"shape": 3.0},
    "tweedie": {"dispersion": 1.5, "power": 1.5},
    "delta_gamma": POSITIVE | {"positive.shape": 3.0},
    "delta_lognormal": POSITIVE | {"positive.log_sd": 0.6},
}


def covered(family: str, seed: int) -> list[float]:
    """The share of the slopes' 95% intervals that hold the truth, and convergence."""
    warnings.simplefilter("ignore", lj.FitWarning)
    rng = np.random.default_rng(seed)
    points = 11 * rng.random((SITES, 2))
    X = np.column_stack(
        [np.ones(SITES), rng.normal(size=SITES), np.sin(2 * points[:, 0])]
    )
    grid = lj.Lattice(range(12), range(12))
    field = lj.Matern(grid, range=4.0, sd=0.7)
    truth = lj.Latent(
        field, points, X, BETA, family=family, family_params=TRUTHS[family]
    )
    model = lj.Latent(lj.Matern(grid), points, X, family=family)
    result = lj.fit(model, truth.simulated([seed], 1), progress=False)
    intervals = result.intervals()
    ends = np.array([intervals[name] for name in intervals if name.endswith("beta")])
    holds = (ends[..., 0] < BETA) & (ends[..., 1] > BETA)
    return [*holds.mean(axis=0)[1:], result.converged]


def errors(seed: int) -> list[float]:
    """The RMSE of maps from 500 stations: Gaussian then Student, clean then spoilt."""
    warnings.simplefilter("ignore", lj.FitWarning)
    rng = np.random.default_rng(seed)
    points = 10 * rng.random((1000, 2))
    covariance = lj.MaternCovariance(range=3.0, sd=1.0, nu=1.0)
    field = lj.Dense(covariance, points, noise_sd=1e-4).simulated([seed], 1)[0]
    table = pd.DataFrame(points, columns=["x", "y"])
    clean = field[:500] + 0.3 * rng.normal(size=500)
    spoilt = clean + np.pad(rng.choice([-1, 1], 25) * rng.uniform(5, 10, 25), (0, 475))
    found = []
    for family in ("gaussian", "student"):
        for v in (clean, spoilt):
            result = lj.fit_formula(
                "v ~ 1", table[:500].assign(v=v), family=family, progress=False
            )
            mean = result.predict(table[500:])["mean"]
            found.append(np.mean((mean - field[500:]) ** 2) ** 0.5)
    return found


def run() -> dict:
    """Fit the data sets, a process to each core."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    found = {}
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for family in TRUTHS:
            shares = np.mean(
                list(pool.map(covered, repeat(family), range(DATASETS))), 0
            )
            found[family] = dict(
                zip(("rough", "smooth", "converged"), shares, strict=True)
            )
        rmse = np.mean(list(pool.map(errors, range(20))), axis=0)
    names = "Gaussian, outliers", "Student, clean", "Student, outliers"
    found["RMSE over the clean Gaussian fit's"] = dict(
        zip(names, rmse[1:] / rmse[0], strict=True)
    )
    return found
