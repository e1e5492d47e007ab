"""Type G fields in simulation: coverage, precision, robustness and held-out scores."""

import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import scipy.stats

import loosjax as lj

SIDE = 30
REPLICATES = 2
DATASETS = 200
COMPARED = 60
"""How many data sets are fitted by every score."""
TRUTH = {"kappa": 0.5, "tau": 0.4, "tails": 1.0, "skew": 0.5}
BETA = np.array([1.0, 0.3, -0.5])
SCORES = ("likelihood", "log", "scrps", "root", "crps", "rcrps", "hyvarinen")
LATTICE = lj.Lattice(range(SIDE), range(SIDE))
ROUGH = np.random.default_rng(0).normal(size=SIDE**2)
SMOOTH = np.sin(LATTICE.nodes[:, 0] / 2) * np.cos(LATTICE.nodes[:, 1] / 3)
X = np.column_stack([np.ones(SIDE**2), ROUGH, SMOOTH])
TRUE = lj.Direct(lj.TypeG(LATTICE, **TRUTH), X, BETA)


def _fit(y: np.ndarray, score: str = "root", field: type = lj.TypeG) -> lj.Result:
    warnings.simplefilter("ignore", lj.FitWarning)
    return lj.fit(lj.Direct(field(LATTICE), X), y, score, progress=False)


def covered(seed: int) -> dict:
    """Whether each 95% interval holds the truth, and some PIT values."""
    y = TRUE.simulated([seed], REPLICATES)
    result = _fit(y)
    intervals = result.intervals()
    truth = TRUTH | dict(zip(("intercept", "rough", "smooth"), BETA, strict=True))
    ends = [*(intervals[name] for name in TRUTH), *intervals["beta"]]
    found = {
        name: low < value < high
        for (name, value), (low, high) in zip(truth.items(), ends, strict=True)
    }
    pit = result.model.pit(y).reshape(-1, SIDE, SIDE)[:, ::3, ::3]
    return found | {"converged": result.converged, "pit": pit.ravel()}


def errors(seed: int) -> np.ndarray:
    """In log κ, log τ, log tails, skew and a slope: clean, then with 1% outliers."""
    clean = TRUE.simulated([seed], REPLICATES)
    rng = np.random.default_rng(seed)
    wild = rng.permutation(clean.size)[: clean.size // 100]
    spoilt = clean.copy()
    spoilt.flat[wild] += rng.choice([-1, 1], len(wild)) * 5 * float(TRUE.field.sd)

    def one(y: np.ndarray, score: str) -> list[float]:
        result = _fit(y, score)
        found = result.params
        logs = [np.log(found[name] / TRUTH[name]) for name in ("kappa", "tau", "tails")]
        others = found["skew"] - TRUTH["skew"], found["beta"][1] - BETA[1]
        return [*logs, *others, result.converged]

    return np.array([[one(y, score) for score in SCORES] for y in (clean, spoilt)])


def gains(seed: int) -> list[float]:
    """Type G's log score less the Gaussian's, and its CRPS over the Gaussian's.

    They are for a new replicate, and then for a twentieth of the values, hidden.
    """
    y, new = np.split(TRUE.simulated([seed], REPLICATES + 1), [REPLICATES])
    hidden = np.random.default_rng(seed).random(y.shape) < 0.05
    kept, test = np.where(hidden, np.nan, y), np.where(hidden, y, np.nan)
    models = [_fit(kept, field=field).model for field in (lj.TypeG, lj.Matern)]
    found = []
    for given in ((new,), (kept, test)):
        ours, gaussian = (lj.evaluate(model, *given) for model in models)
        found += [ours["log"] - gaussian["log"], ours["crps"] / gaussian["crps"]]
    return [*found, ours["coverage"]]


def run() -> dict:
    """Fit the data sets, a process to each core."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        hits = list(pool.map(covered, range(DATASETS)))
        missed = np.array(list(pool.map(errors, range(COMPARED))))
        better = np.array(list(pool.map(gains, range(20))))
    pit = np.concatenate([one.pop("pit") for one in hits])
    test = scipy.stats.kstest(pit, "uniform")
    found = {
        "coverage": {name: np.mean([one[name] for one in hits]) for name in hits[0]},
        "PIT": {"count": len(pit), "distance": test.statistic, "p": test.pvalue},
    }
    names = "log kappa", "log tau", "log tails", "skew", "slope"
    for k, score in enumerate(SCORES):
        clean, spoilt = missed[:, :, k].swapaxes(0, 1)
        spread = scipy.stats.median_abs_deviation(clean, scale="normal")
        tables = {
            "clean, spread": spread,
            "clean, median error": np.median(clean, axis=0),
            "outliers, median error": np.median(spoilt, axis=0),
        }
        for title, values in tables.items():
            found[f"{score}: {title}"] = dict(zip(names, values.tolist(), strict=False))
        found[f"{score}: converged"] = {"share": missed[:, :, k, -1].mean()}
    names = "new: log", "new: CRPS", "gaps: log", "gaps: CRPS", "gaps: coverage"
    found["gain over Gaussian"] = dict(zip(names, better.mean(0).tolist(), strict=True))
    wins = np.column_stack([better[:, [0, 2]] > 0, better[:, [1, 3]] < 1])
    found["sets won"] = {"all four": wins.all(axis=1).mean()}
    return found
