"""Learned surfaces on simulated fields: what they find, and what they leave alone."""

import warnings

import numpy as np

from benchmarks import simulate
from benchmarks.learned import surfaces

SHAPE, REPLICATES, WIDTH, SETS = (50, 60), 20, 8.0, 200


def trial(seed: int, is_stationary: bool, replicates: int) -> dict:
    """One data set, fitted with and without learning."""
    import loosjax as lj

    lattice = lj.Lattice(*simulate.axes(SHAPE))
    known = None if is_stationary else surfaces(SHAPE, WIDTH, seed)
    field = lj.Matern(lattice, simulate.KAPPA, simulate.TAU, surfaces=known)
    _, X = simulate.temperatures(SHAPE, 1, seed)
    truth = lj.Direct(field, X, simulate.BETA)
    y, test = truth.simulated([seed, 0], replicates), truth.simulated([seed, 1], 10)
    learned, plain = (
        lj.fit(lj.Direct(lj.Matern(lattice, learn=learn), X), y, progress=False)
        for learn in (("spread", "direction"), ())
    )
    scores = [lj.evaluate(one.model, test)["log"] for one in (learned, plain)]
    found = {"gain": scores[0] - scores[1]}
    if known is None:
        return found | {"learned": not learned.model.field.is_stationary}
    table = learned.surfaces()
    logs = np.log([table["spread"], known["spread"]])
    errors = logs[0] - logs[1] - np.mean(logs[0] - logs[1])
    low, high = learned.intervals()["beta"][1:].T
    return found | {
        "correlation": np.corrcoef(logs)[0, 1],
        "slopes": (low < simulate.BETA[1:]) & (simulate.BETA[1:] < high),
        "surface": np.mean(np.abs(errors) < 1.96 * table["log_spread_se"]),
    }


def run() -> dict:
    """Measure."""
    warnings.simplefilter("ignore")
    varying = [trial(seed, False, REPLICATES) for seed in range(SETS)]
    flat = [trial(seed, True, (1, REPLICATES)[seed % 2]) for seed in range(SETS)]

    def column(trials: list[dict], name: str) -> np.ndarray:
        return np.array([one[name] for one in trials])

    return {
        "varying": {
            "mean correlation": float(column(varying, "correlation").mean()),
            "least correlation": float(column(varying, "correlation").min()),
            "coverage of the slopes": column(varying, "slopes").mean(axis=0).tolist(),
            "coverage of the log spread": float(column(varying, "surface").mean()),
            "gain in log score": float(column(varying, "gain").mean()),
        },
        "stationary": {
            "share that learned anything": float(column(flat, "learned").mean()),
            "largest change in log score": float(abs(column(flat, "gain")).max()),
        },
    }
