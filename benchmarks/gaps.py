"""Holes in real grids and in real station networks: the default beside the likelihood.

Takes a folder with the public files that `grids` and `networks` name. Nothing is timed.
"""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.harness import isolated

SIZES = (5, 20, 40)
"""A hole's width in cells, or how many stations a cluster holds."""
SHARE, MOST = 0.08, 12
"""Holes are cut until they would cover this share of the data, or are this many."""


def grids(folder: Path) -> Iterator[tuple[str, xr.DataArray, dict]]:
    """Each grid's name, its values, and the options that it needs."""

    def read(name: str, variable: str, **options: Any) -> xr.DataArray:
        found = xr.open_dataset(folder / name, decode_times=False, **options)
        return found[variable].reset_coords(drop=True)

    model = read("met_office/A1B_north_america.nc", "air_temperature")
    yield "climate model", model[::10], {}
    yield "Brazil", read("era5/brazil_july.nc", "t2m")[::7], {}
    yield "UK", read("era5/uk_hourly.grib", "t2m", indexpath="")[::50], {}
    yield "US", read("era5/us_one_hour.nc", "t2m"), {}
    yield "sea", read("met_office/ostia_monthly.nc", "surface_temperature")[::9], {}
    yield "globe", read("era5/global_one_hour.nc", "t2m")[::6, ::6], {"sphere": True}
    yield "Europe's height", read("era5/global_static.nc", "z")[0, 120:220, :160], {}
    image = pd.read_csv(folder / "heaton/satellite.csv.gz", index_col=["Lat", "Lon"])
    yield "satellite", image["MaskTemp"].to_xarray()[:150, :200], {}


def networks(folder: Path) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each network's name, and its table with columns x, y and v."""

    def table(x: Any, y: Any, v: Any) -> pd.DataFrame:
        return pd.DataFrame({"x": x, "y": y, "v": v}).dropna().reset_index(drop=True)

    rain = pd.read_csv(folder / "us_precipitation/USprecip.csv")[::4]
    yield "US rain", table(rain["lon"], rain["lat"], rain["anomaly"])
    daily = pd.read_csv(folder / "parana/PRprec.csv")
    january = daily.filter(regex="^d01").mean(axis=1)
    yield "Paraná", table(daily["Longitude"], daily["Latitude"], january)
    hauls = pd.read_csv(folder / "pcod/pcod.csv")
    yield "sea floor", table(hauls["X"], hauls["Y"], np.log(hauls["depth"]))


def holes(known: np.ndarray, width: int, seed: int) -> np.ndarray:
    """Squares mostly on known cells, cut down to 60% of a small grid's side."""
    rng, hidden = np.random.default_rng([seed, width]), np.zeros(known.shape, bool)
    sides = np.minimum(width, 0.6 * np.array(known.shape)).astype(int)
    left = int(np.clip(SHARE * known.size / sides.prod(), 1, MOST))
    while left:
        corner = rng.integers(np.array(known.shape) - sides + 1)
        square = tuple(map(slice, corner, corner + sides))
        if known[square].mean() > 0.6:
            hidden[square], left = True, left - 1
    return hidden


def clusters(points: np.ndarray, size: int, seed: int) -> np.ndarray:
    """The stations nearest to each of some that are drawn at random."""
    rng, hidden = np.random.default_rng([seed, size]), np.zeros(len(points), bool)
    for centre in rng.choice(
        points, min(int(3 * SHARE * len(points) / size), 2 * MOST)
    ):
        hidden[np.argsort(np.linalg.norm(points - centre, axis=1))[:size]] = True
    return hidden


def judged(data: Any, new: Any, truth: np.ndarray, options: dict) -> dict:
    """Fit and predict both ways. `truth` is NaN wherever nothing was hidden."""
    import loosjax as lj

    warnings.simplefilter("ignore", lj.FitWarning)
    scored = ~np.isnan(truth)
    default = lj.fit_formula("v ~ 1", data, progress=False, **options).predict(new)
    peer = lj.fit_formula("v ~ 1", data, "likelihood", progress=False, **options)
    rmse, peer_rmse = (
        float(np.mean((np.asarray(found["mean"]) - truth)[scored] ** 2) ** 0.5)
        for found in (default, peer.predict(new, calibrate=False))
    )
    lower, upper = np.asarray(default["lower"]), np.asarray(default["upper"])
    covered = float(np.mean(((lower < truth) & (truth < upper))[scored]))
    found = {"rmse": rmse, "ratio": rmse / peer_rmse, "coverage": covered}
    return found | {"count": int(scored.sum())}


def run(folder: Path, seed: int = 0) -> dict:
    """Measure, and pool the coverage over the files."""
    found, kinds = {}, {}
    for name, grid, options in grids(folder):
        known = grid.notnull().to_numpy().reshape(-1, *grid.shape[-2:]).all(axis=0)
        for size in SIZES:
            hidden = holes(known, size, seed)
            data = grid.copy(data=np.where(hidden, np.nan, grid)).to_dataset(name="v")
            truth = np.where(hidden, grid, np.nan)
            found[f"{name}, {size}"] = one = isolated(
                judged, data, None, truth, options
            )
            kinds.setdefault(f"grids, {size}", []).append(one)
    for name, table in networks(folder):
        for size in SIZES:
            hidden = clusters(table[["x", "y"]].to_numpy(), size, seed)
            # The mesh must reach the hidden stations, so their rows stay.
            data = table.assign(v=table["v"].mask(hidden))
            truth = np.where(hidden, table["v"], np.nan)
            found[f"{name}, {size}"] = one = isolated(judged, data, None, truth, {})
            kinds.setdefault(f"stations, {size}", []).append(one)
    ratios = {}
    for kind, files in kinds.items():
        covered, counts = ([one[k] for one in files] for k in ("coverage", "count"))
        ratios[f"{kind}: worst RMSE ratio"] = max(one["ratio"] for one in files)
        ratios[f"{kind}: coverage, by file"] = float(np.mean(covered))
        ratios[f"{kind}: coverage, by value"] = float(
            np.average(covered, weights=counts)
        )
    return found | {"ratios": ratios}
