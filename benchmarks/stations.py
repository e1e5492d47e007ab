"""Stations with a tenth held out, beside GPBoost.

Takes a CSV file with columns lon, lat and anomaly, such as USprecip from R's spam.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import peers
from benchmarks.harness import isolated, seconds


def ours(train: pd.DataFrame, test: pd.DataFrame, score: str) -> dict:
    """From the table and a formula alone, compiling included."""
    import loosjax as lj

    warnings.simplefilter("ignore", lj.FitWarning)
    # The mesh's default extension reaches the held-out stations.
    fit_s, result = seconds(
        lambda: lj.fit_formula("anomaly ~ 1", train, score, progress=False)
    )
    predict_s, found = seconds(lambda: result.predict(test[["lon", "lat"]]))
    times = {"fit_s": fit_s, "total_s": fit_s + predict_s, "steps": result.steps}
    values = test["anomaly"].to_numpy(), *found[["mean", "sd"]].to_numpy().T
    reach = ((found["upper"] - found["mean"]) / found["sd"]).to_numpy()
    normal = {"normal_coverage": peers.measures(*values)["coverage"]}
    return times | peers.measures(*values, reach) | normal


def run(path: Path) -> dict:
    """Measure, and form the ratios."""
    table = pd.read_csv(path)
    held = np.random.default_rng(0).permutation(len(table)) < len(table) // 10
    parts = table[~held], table[held]
    arrays = [
        (p[["lon", "lat"]].to_numpy(), np.ones((len(p), 1)), p["anomaly"].to_numpy())
        for p in parts
    ]
    found = {"GPBoost": isolated(peers.gpboost, *arrays, 1.5)}  # its default smoothness
    ratios = {}
    for score in ("root", "likelihood"):
        found[score] = isolated(ours, *parts, score)
        for name in ("crps", "total_s"):
            ratios[f"{score}: {name} over GPBoost's"] = (
                found[score][name] / found["GPBoost"][name]
            )
    return found | {"ratios": ratios}
