"""What the default costs beside `long_range=False`, where the check passes."""

import functools
import warnings
from typing import Any

import xarray as xr

from benchmarks import simulate
from benchmarks.direct import LARGE, REPLICATES, SHAPE
from benchmarks.harness import in_turns, isolated


def turns(shape: tuple[int, int], rounds: int) -> dict:
    """Both ways, compiled, on the data of the benchmark `direct`."""
    import loosjax as lj

    warnings.simplefilter("ignore", lj.FitWarning)
    y, X = simulate.temperatures(shape, REPLICATES)
    variables: dict[str, Any] = {"t": (("time", "y", "x"), y.reshape(-1, *shape))}
    variables["height"] = ("y", "x"), X[:, 1].reshape(shape)
    variables["land"] = ("y", "x"), X[:, 2].reshape(shape)
    data = xr.Dataset(variables, dict(zip("yx", simulate.axes(shape), strict=True)))
    fit = functools.partial(lj.fit_formula, "t ~ height + land", data, progress=False)
    times = in_turns(fit, functools.partial(fit, long_range=False), rounds)
    failed = fit().variogram().attrs["failed"]
    return times | {"s_per_million": 1e6 * times["ours_s"] / y.size, "failed": failed}


def run() -> dict:
    """Measure, and form the ratios."""
    small, large = isolated(turns, SHAPE, 11), isolated(turns, LARGE, 3)
    growth = large["s_per_million"] / small["s_per_million"]
    ratios = {
        "default over long_range=False": small["ratio"],
        "time per value at ten times the nodes": growth,
    }
    return {"small": small, "large": large, "ratios": ratios}
