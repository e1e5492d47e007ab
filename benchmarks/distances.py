"""The check and the refit of long distances, on simulated 60 × 60 fields.

It counts false alarms, the coverage of slow slopes, and what outliers move.
"""

import functools
import warnings
from typing import Any

import numpy as np
import scipy.spatial
import scipy.special
import xarray as xr

from benchmarks import simulate

SIDE, FIELDS = 60, 200
AXIS = np.arange(float(SIDE))
TREND = np.tile(np.linspace(-1, 1, SIDE), SIDE)


def draws(kind: str, seed: int) -> np.ndarray:
    """Fields of sd 1. A "Matérn" one is the fitted model; the others have no edge."""
    if kind.startswith("Matérn"):
        kappa = 8**0.5 / float(kind.split()[1])
        tau = (4 * np.pi) ** -0.5 / kappa
        return simulate.fields((SIDE, SIDE), FIELDS, 1.0, kappa, tau, seed)
    return np.random.default_rng(seed).normal(size=(FIELDS, SIDE**2)) @ _root(kind).T


@functools.cache
def _root(kind: str) -> np.ndarray:
    nodes = np.stack(np.divmod(np.arange(SIDE**2), SIDE), axis=1)
    distances = scipy.spatial.distance.cdist(nodes, nodes) + 1e-9
    if kind == "exponential":
        return np.linalg.cholesky(np.exp(-distances / 10))
    scaled = (8**0.5 / reach * distances for reach in (4, 40))
    return np.linalg.cholesky(sum(x * scipy.special.k1(x) for x in scaled) / 2)


def fit(y: np.ndarray, x: np.ndarray | None = None, **options: Any) -> Any:
    """With an intercept, and x if there is one."""
    import loosjax as lj

    warnings.simplefilter("ignore", lj.FitWarning)
    columns = {"v": y} if x is None else {"v": y, "c": x}
    variables = {k: (("y", "x"), v.reshape(SIDE, SIDE)) for k, v in columns.items()}
    data = xr.Dataset(variables, {"y": AXIS, "x": AXIS})
    return lj.fit_formula("v ~ 1" if x is None else "v ~ c", data, **options)


def failures(kind: str) -> dict:
    """The share of the fields that fail the check."""
    results = (fit(y, long_range=False) for y in draws(kind, 1))
    return {"failed": float(np.mean([r.variogram().attrs["failed"] for r in results]))}


def coverage(kind: str, x: np.ndarray, uneven: bool) -> dict:
    """Of the 95% interval for a slope of 1. An uneven spread is exp(x/2 sd)."""
    spread = np.exp(0.5 * x / x.std()) if uneven else 1.0
    ends = np.array(
        [fit(3 + x + spread * y, x).intervals()["beta"][1] for y in draws(kind, 2)]
    )
    covered = (ends[:, 0] < 1) & (ends[:, 1] > 1)
    return {"coverage": float(covered.mean()), "width": float(np.median(np.diff(ends)))}


def outliers(kind: str) -> dict:
    """The median moves in standard errors, when 1% of the values lie 10 sd high."""
    rng, moves = np.random.default_rng(4), []
    for y in TREND + draws(kind, 3)[:50]:
        spoilt = np.where(rng.random(len(y)) < 0.01, y.mean() + 10 * y.std(), y)
        clean, other = (fit(v, TREND, long_range=True).to_frame() for v in (y, spoilt))
        rows = ["long_range", "Intercept", "c"]
        change = (other["estimate"] - clean["estimate"]).abs()
        moves.append((change / clean["standard_error"])[rows])
    return dict(zip(rows, np.median(moves, axis=0).tolist(), strict=True))


def run() -> dict:
    """Count."""
    terrain = draws("Matérn 16", 0)[0]
    others = ("exponential", "two scales")
    kinds = ("Matérn 5", "Matérn 10", "Matérn 25", *others)
    found = {f"check, {kind}": failures(kind) for kind in kinds}
    for kind in ("Matérn 10", *others):
        found[f"trend, {kind}"] = coverage(kind, TREND, False)
        found[f"trend and spread, {kind}"] = coverage(kind, TREND, True)
        found[f"terrain and spread, {kind}"] = coverage(kind, terrain, True)
        found[f"outliers, {kind}"] = outliers(kind)
    return found
