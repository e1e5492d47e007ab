"""Poisson and binomial fits of 2,000 and 20,000 sites from a table, beside GPBoost."""

import warnings

import numpy as np
import pandas as pd
import scipy.special
import scipy.stats

from benchmarks.harness import isolated, seconds

TESTED = 2000
PEER = {"poisson": "poisson", "binomial": "bernoulli_logit"}


def tables(family: str, count: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Sites to fit and to predict, from a field with ν = 1 that is a sum of waves."""
    rng = np.random.default_rng(count)
    points = rng.random((count + TESTED, 2))
    # Its range is 0.2, and its frequencies follow a bivariate t with 2 degrees.
    waves = rng.normal(size=(2, 2000)) * 8**0.5 / 0.2 / rng.chisquare(2, 2000) ** 0.5
    field = np.cos(points @ waves + rng.uniform(0, 2 * np.pi, 2000)).sum(1) / 1000**0.5
    z = rng.normal(size=len(points))
    m = 0.3 + 0.5 * z + field
    v = (
        rng.poisson(np.exp(m))
        if family == "poisson"
        else rng.binomial(1, scipy.special.expit(m))
    )
    table = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "w": z, "v": v})
    return table[:count], table[count:]


def log_score(family: str, v: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> float:
    """The mean, for normal predictions of the linear predictor."""
    z = np.linspace(-7, 7, 701)[:, None]
    m = mean + sd * z
    if family == "poisson":
        chances = scipy.stats.poisson.pmf(v, np.exp(m))
    else:
        chances = scipy.special.expit((2 * v - 1) * m)
    return float(np.log(scipy.special.softmax(-(z[:, 0] ** 2) / 2) @ chances).mean())


def ours(family: str, train: pd.DataFrame, test: pd.DataFrame) -> dict:
    """A first call, with the defaults."""
    import loosjax as lj

    warnings.simplefilter("ignore", lj.FitWarning)
    time, result = seconds(
        lambda: lj.fit_formula("v ~ w", train, family=family, progress=False)
    )
    found = result.predict(test)
    columns = (found[name].to_numpy() for name in ("v", "mean", "sd"))
    return {"seconds": time, "log": log_score(family, *columns)}


def peer(family: str, train: pd.DataFrame, test: pd.DataFrame) -> dict:
    """GPBoost's Vecchia–Laplace fit, with its defaults and a smoothness of 1.5."""
    try:
        import gpboost
    except ImportError:
        raise SystemExit("This benchmark needs GPBoost: pip install gpboost") from None

    def parts(table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        return table[["x", "y"]].to_numpy(), np.column_stack(
            [np.ones(len(table)), table["w"]]
        )

    def fit() -> object:
        points, X = parts(train)
        options = {
            "cov_function": "matern",
            "cov_fct_shape": 1.5,
            "gp_approx": "vecchia",
        }
        model = gpboost.GPModel(gp_coords=points, likelihood=PEER[family], **options)
        model.fit(y=train["v"].to_numpy(float), X=X)
        return model

    time, model = seconds(fit)
    points, X = parts(test)
    found = model.predict(
        gp_coords_pred=points, X_pred=X, predict_var=True, predict_response=False
    )
    return {
        "seconds": time,
        "log": log_score(
            family, test["v"].to_numpy(), found["mu"], found["var"] ** 0.5
        ),
    }


def run() -> dict:
    """Measure, and form the ratios."""
    found, ratios = {}, {}
    for count in (2000, 20_000):
        for family in PEER:
            name = f"{family}, {count:,}"
            data = tables(family, count)
            one, other = (isolated(fit, family, *data) for fit in (ours, peer))
            found |= {name: one, f"{name}, GPBoost": other}
            ratios[f"{name}: time"] = one["seconds"] / other["seconds"]
            ratios[f"{name}: log loss"] = one["log"] / other["log"]
    return found | {"ratios": ratios}
