"""Learning spread and direction on 121 × 251 nodes × 64 replicates, beside R."""

import warnings

import numpy as np
import scipy.ndimage

from benchmarks import simulate
from benchmarks.direct import LARGE, REPLICATES, SHAPE
from benchmarks.harness import isolated, r_baseline, seconds

DETAIL = 5.0
"""The width in nodes of the surfaces' features. It calls for thousands of weights."""


def surfaces(shape: tuple[int, ...], width: float, seed: int = 0) -> dict:
    """A random spread and direction, whose logarithms have an sd of a half."""
    noise = np.random.default_rng(seed).normal(size=(3, *shape))
    logs = scipy.ndimage.gaussian_filter(noise, (0, width, width)).reshape(3, -1)
    logs *= 0.5 / logs.std(axis=1, keepdims=True)
    return {"spread": np.exp(logs[0]), "direction": logs[1:].T}


def data(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Values from a field with such surfaces, and their covariates."""
    import loosjax as lj

    _, X = simulate.temperatures(shape, 1)
    lattice = lj.Lattice(*simulate.axes(shape))
    known = surfaces(shape, DETAIL)
    field = lj.Matern(lattice, simulate.KAPPA, simulate.TAU, surfaces=known)
    return lj.Direct(field, X, simulate.BETA).simulated([0], REPLICATES), X


def fit(shape: tuple[int, ...], y: np.ndarray, X: np.ndarray) -> dict:
    """Time a first call of `fit`, with the building of its model."""
    import loosjax as lj

    warnings.simplefilter("ignore", lj.FitWarning)

    def work() -> lj.Result:
        field = lj.Matern(lj.Lattice(*simulate.axes(shape)), learn=True)
        return lj.fit(lj.Direct(field, X), y, progress=False)

    time, result = seconds(work)
    learning = result._fit.problem.learning
    spreads = result.model.field.surfaces["spread"], surfaces(shape, DETAIL)["spread"]
    return {
        "seconds": time,
        "weights": learning.weights,
        "effective": learning.effective,
        "correlation": np.corrcoef(np.log(spreads))[0, 1],
    }


def run() -> dict:
    """Measure, and form the ratios."""
    y, X = simulate.temperatures(SHAPE, REPLICATES)
    baseline = r_baseline(y, X, SHAPE, simulate.SPACING, "root")
    small, large = (isolated(fit, shape, *data(shape)) for shape in (SHAPE, LARGE))
    growth = np.prod(LARGE) / np.prod(SHAPE)
    ratios = {
        "time over R's for five parameters": small["seconds"] / baseline["seconds"],
        "time per value at ten times the nodes": large["seconds"]
        / small["seconds"]
        / growth,
    }
    return {"R": baseline, "fit": small, "large": large, "ratios": ratios}
