"""Simulated maps on one 40 × 40 grid, so that their fits share compiled programs."""

import functools

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

import loosjax as lj
from tests import fits, oracles

AXIS = np.arange(40.0)
GRID = lj.Lattice(AXIS, AXIS)
NORTH, EAST = GRID.nodes.T
HOLE = (abs(NORTH - 12.5) < 7) & (abs(EAST - 22.5) < 7)


@functools.cache
def true_precision():
    """Of a Matérn field with a range of 6 and an sd of 1."""
    kappa = 8**0.5 / 6
    matrices = oracles.lattice_matrices(AXIS, AXIS)
    return oracles.matern_precision(*matrices, kappa, (4 * np.pi) ** -0.5 / kappa)


def matern(count, seed=0):
    return oracles.draw(true_precision(), count, seed)


@functools.cache
def exponential_covariance():
    return oracles.matern_covariance(GRID.nodes, 20.0, 1.0, 0.5)


def exponential(count, seed=0):
    z = np.random.default_rng(seed).normal(size=(count, GRID.size))
    return z @ np.linalg.cholesky(exponential_covariance()).T


def smooth(seed=0, width=1.5):
    noise = np.random.default_rng(seed).normal(size=(40, 40))
    return (field := gaussian_filter(noise, width).ravel()) / field.std()


def dataset(**columns):
    variables = {
        name: (("time", "y", "x"), v.reshape(-1, 40, 40))
        if v.ndim > 1
        else (("y", "x"), v.reshape(40, 40))
        for name, v in columns.items()
    }
    return xr.Dataset(variables, {"y": AXIS, "x": AXIS})


def fit(y, covariate=None, **options):
    if covariate is None:
        return fits.quietly(lj.fit_formula, "t ~ 1", dataset(t=y), **options)
    return fits.quietly(lj.fit_formula, "t ~ c", dataset(t=y, c=covariate), **options)


@functools.cache
def holed():
    """A steep trend with some detail, and the default fit of it with a hole."""
    noise = 0.05 * np.random.default_rng(1).normal(size=GRID.size)
    truth = 280 + 0.5 * NORTH + 0.3 * smooth() + noise
    return truth, fit(np.where(HOLE, np.nan, truth))
