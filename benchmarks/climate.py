"""A learned field beside the stationary default, on a grid with many times.

The file's first variable with three dimensions is fitted as anomalies.
"""

import warnings
from pathlib import Path

import numpy as np
import xarray as xr

LEARN = ("spread", "direction")
SIDES = (5, 10)
MOST_TIMES = 80


def unseen(data: xr.DataArray) -> dict:
    """Fit every other time, and score the rest by leaving one out."""
    import loosjax as lj

    fits = (
        lj.fit_formula("v ~ 1", data[::2], anomalies=True, learn=learn, progress=False)
        for learn in (None, LEARN)
    )
    plain, learned = fits
    before, after = plain.evaluate(data[1::2]), learned.evaluate(data[1::2])
    return {
        "gain in log score": after["log"] - before["log"],
        "fall in CRPS": 1 - after["crps"] / before["crps"],
        "coverage": after["coverage"],
        "uncalibrated": learned.evaluate(data[1::2], calibrate=False)["coverage"],
    }


def holes(data: xr.DataArray, side: int, is_lasting: bool) -> dict:
    """Cut squares from every other time, or the same ones from all, and fill them."""
    import loosjax as lj

    y = data.to_numpy()
    rng = np.random.default_rng(0)
    hidden = np.zeros(y.shape, dtype=bool)
    for maps in [hidden] if is_lasting else hidden[::2, None]:
        for _ in range(y[0].size // (8 * side**2)):
            i, j = rng.integers(1, np.array(y.shape[1:]) - side)
            maps[:, i : i + side, j : j + side] = True
    hidden &= ~np.isnan(y)
    roughness = np.broadcast_to(_roughness(y), y.shape)
    low, high = np.nanquantile(roughness[0], [0.25, 0.75])
    crps = []
    for learn in (None, LEARN):
        options = {"anomalies": not is_lasting, "learn": learn, "progress": False}
        found = lj.fit_formula("v ~ 1", data.where(~hidden), **options).predict()
        mean, sd, lower, upper = (
            found[name].to_numpy()[hidden] for name in ("mean", "sd", "lower", "upper")
        )
        crps.append(float(lj.scores.crps(mean, sd, y[hidden]).mean()))
    covered = (lower < y[hidden]) & (y[hidden] < upper)
    return {
        "CRPS over the stationary fit's": crps[1] / crps[0],
        "coverage where smoothest": float(covered[roughness[hidden] < low].mean()),
        "coverage where roughest": float(covered[roughness[hidden] > high].mean()),
    }


def _roughness(y: np.ndarray) -> np.ndarray:
    """The mean square of the anomalies' Laplacian at each node."""
    a = y - np.nanmean(y, axis=0)
    laplacian = np.diff(a, 2, axis=1)[:, :, 1:-1] + np.diff(a, 2, axis=2)[:, 1:-1]
    return np.pad(np.nanmean(laplacian**2, axis=0), 1, mode="edge")


def run(path: Path) -> dict:
    """Measure."""
    warnings.simplefilter("ignore")
    options = {"indexpath": ""} if path.suffix == ".grib" else {}
    with xr.open_dataset(path, backend_kwargs=options) as file:
        data = next(v for v in file.data_vars.values() if v.ndim == 3).load()
    data = data.reset_coords(drop=True).rename("v").astype(float)
    few = data[:: -(-len(data) // MOST_TIMES)]
    return {
        "unseen times": unseen(data),
        **{f"holes of side {side}": holes(few, side, False) for side in SIDES},
        "lasting holes": holes(few, SIDES[0], True),
    }
