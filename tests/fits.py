"""Two small fits that many tests share, and dense kriging to check them against."""

import functools
import warnings

import numpy as np
import pandas as pd
import xarray as xr

import loosjax as lj
from tests import cases, oracles

FORMULA = "rain ~ height + soil"
YEARS = (2001, 2002, 2003)
OUTLIER, BLANK = 47, 5
"""Positions in the table of a wild value, and of a missing one."""
OPTIONS = {"replicate": "year", "max_edge": (0.9, 2.0), "score": "likelihood"}


def stations():
    """A long table of 40 stations in three years."""
    rng = np.random.default_rng(3)
    points, height = rng.uniform(0, 4, (40, 2)).round(3), rng.normal(size=40).round(2)
    soil = np.array(["clay", "loam", "sand"])[np.arange(40) % 3]
    covariance = oracles.matern_covariance(points, 2.5, 1.0, 1.0) + 0.09 * np.eye(40)
    field = rng.normal(size=(3, 40)) @ np.linalg.cholesky(covariance).T
    sites = {"x": points[:, 0], "y": points[:, 1], "height": height, "soil": soil}
    sites = pd.DataFrame({"name": [f"={k:03}" for k in range(40)], **sites})
    frame = pd.concat([sites.assign(year=year) for year in YEARS], ignore_index=True)
    frame["rain"] = (5 + height + (soil == "sand") + field).ravel().round(3)
    frame.loc[OUTLIER, "rain"] += 5
    frame.loc[BLANK, "rain"] = np.nan
    return frame.set_axis(frame.index + 100)


def grid():
    """Forty days on a grid with one gap, and a covariate that varies by day."""
    X, y = cases.gridded()
    wind = np.random.default_rng(5).normal(size=y.shape)
    y = y + X[:, 1] + 0.5 * wind
    y[:, 34] = np.nan
    dims, shape = ("time", "lat", "lon"), (40, 12, 10)
    return xr.Dataset(
        {
            "t": (dims, y.reshape(shape), {"units": "K"}),
            "wind": (dims, wind.reshape(shape)),
        },
        {
            "time": pd.date_range("2020-01-01", periods=40),
            "lat": cases.AXES[0],
            "lon": cases.AXES[1],
        },
    )


def quietly(function, *args, **kwargs):
    with warnings.catch_warnings(action="ignore", category=lj.FitWarning):
        return function(*args, **kwargs)


@functools.cache
def of_stations():
    return quietly(lj.fit_formula, FORMULA, stations(), **OPTIONS)


@functools.cache
def of_grid():
    return quietly(lj.fit_formula, "t ~ wind", grid())


def design(frame):
    soils = [frame["soil"] == soil for soil in ("loam", "sand")]
    return np.column_stack([np.ones(len(frame)), frame["height"], *soils])


def covariance(result, frame):
    """Of the fitted field between a table's rows, whatever their years."""
    mesh, params = result.model.field.domain, result.params
    C, G = oracles.dense(mesh.mass()), oracles.dense(mesh.stiffness())
    Q = oracles.matern_precision(C, G, params["kappa"], params["tau"])
    A = oracles.dense(mesh.projector(frame[["x", "y"]].to_numpy()))
    return A @ np.linalg.solve(Q, A.T)


def krige(result, new, subgrid=True):
    """The mean and sd of new observations, and the mean's slope in the coefficients."""
    known = stations().dropna()
    both, n = pd.concat([known, new]), len(known)
    year, X = both["year"].to_numpy(), design(both)
    S = covariance(result, both) * (year[:, None] == year)
    S += (noise := result.params["noise_sd"] ** 2) * np.eye(len(both))
    weights = np.linalg.solve(S[:n, :n], S[:n, n:]).T
    lever = X[n:] - weights @ X[:n]
    mean = lever @ result.params["beta"] + weights @ known["rain"].to_numpy()
    variance = np.diag(S[n:, n:] - weights @ S[:n, n:])
    in_noise = min(unresolved(result, stations()).mean(), noise)
    between = unresolved(result, new) - in_noise
    return mean, np.sqrt(variance + subgrid * between.clip(0)), lever


def unresolved(result, frame):
    field, points = result.model.field, frame[["x", "y"]].to_numpy()
    A, matern = (
        oracles.dense(field.domain.projector(points)),
        (field.range, field.sd, 1),
    )
    return oracles.interpolation_variance(field.domain.nodes, A, points, *matern)


def places():
    """Four new rows, in two years."""
    return pd.DataFrame(
        {
            "x": [1.0, 2.0, 3.0, 1.0],
            "y": [1.0, 3.0, 0.5, 1.0],
            "height": [0.0, 1.0, -1.0, 0.0],
            "soil": ["sand", "clay", "loam", "sand"],
            "year": [2003, 2001, 2003, 2001],
        }
    )
