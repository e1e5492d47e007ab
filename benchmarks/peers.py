"""GPBoost, and the measures by which predictions are compared."""

import numpy as np
import scipy.special

from benchmarks.harness import seconds


def measures(
    y: np.ndarray,
    mean: np.ndarray,
    sd: np.ndarray,
    reach: float | np.ndarray = 1.959964,
) -> dict:
    """As the literature reports them: lower is better, and coverage should be 0.95.

    Intervals are `reach` sds to either side.
    """
    z = np.asarray((y - mean) / sd)
    density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    crps = z * scipy.special.erf(z / np.sqrt(2)) + 2 * density - 1 / np.sqrt(np.pi)
    interval = 2 * reach + 40 * np.maximum(np.abs(z) - reach, 0)
    found = {"rmse": np.mean((sd * z) ** 2) ** 0.5, "mae": np.mean(sd * np.abs(z))}
    found |= {"crps": np.mean(sd * crps), "interval_score": np.mean(sd * interval)}
    return {k: float(v) for k, v in found.items()} | {
        "coverage": float(np.mean(np.abs(z) < reach))
    }


def gpboost(train: tuple, test: tuple | None, smoothness: float) -> dict:
    """Its Vecchia fit with the defaults. Each set is (locations, covariates, y)."""
    try:
        import gpboost
    except ImportError:
        raise SystemExit("This benchmark needs GPBoost: pip install gpboost") from None

    def fit() -> object:
        options = {"cov_function": "matern", "cov_fct_shape": smoothness}
        model = gpboost.GPModel(gp_coords=train[0], gp_approx="vecchia", **options)
        model.fit(y=train[2], X=train[1])
        return model

    fit_s, model = seconds(fit)
    if test is None:
        return {"fit_s": fit_s}
    predict_s, found = seconds(
        lambda: model.predict(gp_coords_pred=test[0], X_pred=test[1], predict_var=True)
    )
    times = {"fit_s": fit_s, "total_s": fit_s + predict_s}
    return times | measures(test[2], found["mu"], found["var"] ** 0.5)
