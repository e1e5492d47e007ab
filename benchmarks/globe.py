"""`t2m ~ abs(lat)` on one global field, where the check fails.

Takes a NetCDF file of ERA5's 2 m temperature at 0.25°, with coordinates lat and lon.
"""

import warnings
from pathlib import Path
from typing import Any

import xarray as xr

from benchmarks.harness import isolated, seconds


def fit(path: Path, thinning: int = 1, **options: Any) -> dict:
    """The slope, and the time from the file to the estimates, compiling included."""
    import loosjax as lj

    warnings.simplefilter("ignore", lj.FitWarning)
    data = xr.open_dataset(path).thin(thinning)
    time, result = seconds(
        lambda: lj.fit_formula(
            "t2m ~ abs(lat)", data, sphere=True, progress=False, **options
        )
    )
    errors_s, (lower, upper) = seconds(lambda: result.intervals()["beta"][1].tolist())
    slope = {"slope": float(result.params["beta"][1]), "lower": lower, "upper": upper}
    return slope | {"fit_s": time, "with_errors_s": time + errors_s}


def run(path: Path) -> dict:
    """Measure, and form the ratios."""
    default, plain = isolated(fit, path), isolated(fit, path, long_range=False)
    ratios = {
        f"{name}, default over long_range=False": default[name] / plain[name]
        for name in ("fit_s", "with_errors_s")
    }
    return {
        "default": default,
        "long_range=False": plain,
        "likelihood at 2°": isolated(fit, path, 8, score="likelihood"),
        "ratios": ratios,
    }
