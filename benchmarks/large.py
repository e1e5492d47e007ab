"""A global grid with 84 replicates, 87 million values: in memory, and streamed."""

import tempfile
import warnings
from pathlib import Path

import numpy as np

from benchmarks import direct, simulate
from benchmarks.harness import isolated, seconds

SHAPE, REPLICATES = (721, 1440), 84


def write(folder: Path) -> dict:
    """Simulate the data into a NetCDF file."""
    import xarray as xr

    y, X = simulate.temperatures(SHAPE, REPLICATES)
    xr.DataArray(y.reshape(-1, *SHAPE)).to_netcdf(folder / "y.nc")
    np.save(folder / "X.npy", X)
    return {}


def fit(folder: Path, chunk: int | None) -> dict:
    """The fit and its standard errors, compiling included."""
    import xarray as xr

    import loosjax as lj

    warnings.simplefilter("ignore", lj.FitWarning)
    model = lj.Direct(
        lj.Matern(lj.Lattice(*simulate.axes(SHAPE))), np.load(folder / "X.npy")
    )
    with xr.open_dataarray(folder / "y.nc", cache=False) as lazy:
        y = lazy if chunk else lazy.to_numpy().reshape(REPLICATES, -1)
        fit_s, result = seconds(lambda: lj.fit(model, y, chunk=chunk, progress=False))
        errors_s, errors = seconds(result.standard_errors)
    found = {
        "tau": result.params["tau"],
        "tau_se": errors["tau"],
        "steps": result.steps,
    }
    return {"fit_s": fit_s, "errors_s": errors_s} | found


def run() -> dict:
    """Measure, and form the ratios."""
    small = isolated(direct.fit, direct.SHAPE, direct.REPLICATES, 11, True)
    with tempfile.TemporaryDirectory() as name:
        isolated(write, Path(name))
        found = {
            "held": isolated(fit, Path(name), None),
            "streamed": isolated(fit, Path(name), 3),
        }
    values = np.prod(SHAPE) * REPLICATES / (np.prod(direct.SHAPE) * direct.REPLICATES)
    ratios = {}
    for name, own in found.items():
        label, both = (
            f"{name}: time per value over the small case's",
            own["fit_s"] + own["errors_s"],
        )
        ratios[label] = own["fit_s"] / values / small["compiled_s"]
        ratios[f"{label}, with standard errors"] = (
            both / values / small["with_errors_s"]
        )
    return {"small": small, **found, "ratios": ratios}
