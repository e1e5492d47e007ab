"""Whether a Type G field helps on real grids, beside the default and `learn`."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import loosjax as lj

KINDS = {"Gaussian": {}, "Type G": {"type_g": True}, "learned": {"learn": "spread"}}


def grids(folder: Path) -> dict[str, tuple[str, pd.DataFrame]]:
    """Each one's formula for the column `value`, and its table."""
    hour = xr.load_dataset(folder / "era5/us_one_hour.nc").squeeze(drop=True)
    static = xr.load_dataset(folder / "era5/global_static.nc").squeeze(drop=True)
    asia = static["z"].sel(latitude=slice(55, 25), longitude=slice(65, 115)) / 9.80665
    image = pd.read_csv(folder / "heaton/satellite.csv.gz")
    part = image[(image["Lon"] < -93.6) & (image["Lat"] < 35.7)]
    return {
        "temperature": (
            "value ~ z + lsm",
            hour.rename(t2m="value").to_dataframe().reset_index(),
        ),
        "elevation": ("value ~ 1", asia.to_dataframe("value").reset_index()),
        "satellite": ("value ~ 1", part[["Lon", "Lat"]].assign(value=part["TrueTemp"])),
    }


def run(folder: Path) -> dict:
    """Hide a fiftieth of the cells at random, fit the rest, and predict them."""
    warnings.simplefilter("ignore", lj.FitWarning)
    found = {}
    for name, (formula, table) in grids(folder).items():
        hidden = np.random.default_rng(0).random(len(table)) < 0.02
        kept = table.assign(value=table["value"].mask(hidden))
        for kind, options in KINDS.items():
            result = lj.fit_formula(formula, kept, grid=True, progress=False, **options)
            scores = result.evaluate(table[hidden].dropna())
            shown = {k: scores[k] for k in ("log", "crps", "rmse", "coverage", "count")}
            found[f"{name}, {kind}"] = shown
    return found
