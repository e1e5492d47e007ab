"""A Type G fit of 121 × 251 × 4 values, beside R's Gaussian fit of 64 replicates."""

import warnings

import numpy as np

from benchmarks import simulate
from benchmarks.direct import LARGE, REPLICATES, SHAPE
from benchmarks.harness import isolated, r_baseline, seconds

CELL = simulate.SPACING**2


def data(shape: tuple[int, ...], tails: float) -> tuple[np.ndarray, np.ndarray]:
    """Four replicates with so many cells of tails, and their covariates."""
    import loosjax as lj

    _, X = simulate.temperatures(shape, 1)
    shaped = {"tails": tails * CELL, "skew": 0.5 / CELL**0.5}
    lattice = lj.Lattice(*simulate.axes(shape))
    field = lj.TypeG(lattice, simulate.KAPPA, simulate.TAU, **shaped)
    return lj.Direct(field, X, simulate.BETA).simulated([0], 4), X


def fit(shape: tuple[int, ...], y: np.ndarray, X: np.ndarray) -> dict:
    """Time a first call of `fit`, with the building of its model."""
    import loosjax as lj

    warnings.simplefilter("ignore", lj.FitWarning)

    def work() -> lj.Result:
        field = lj.TypeG(lj.Lattice(*simulate.axes(shape)))
        return lj.fit(lj.Direct(field, X), y, progress=False)

    time, result = seconds(work)
    cells = result.params["tails"] / CELL
    return {"seconds": time, "converged": result.converged, "tails in cells": cells}


def run() -> dict:
    """Measure, and form the ratios."""
    y, X = simulate.temperatures(SHAPE, REPLICATES)
    baseline = r_baseline(y, X, SHAPE, simulate.SPACING, "root")
    small, large = (isolated(fit, shape, *data(shape, 1)) for shape in (SHAPE, LARGE))
    heavy = isolated(fit, SHAPE, *data(SHAPE, 20))
    growth = np.prod(LARGE) / np.prod(SHAPE)
    ratios = {
        "time over R's": small["seconds"] / baseline["seconds"],
        "with heavy tails": heavy["seconds"] / baseline["seconds"],
        "time per value at ten times the nodes": large["seconds"]
        / small["seconds"]
        / growth,
    }
    return {
        "R": baseline,
        "fit": small,
        "heavy": heavy,
        "large": large,
        "ratios": ratios,
    }
