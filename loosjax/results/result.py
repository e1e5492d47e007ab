"""What a fit returns.

Methods import what they need when they are called: pandas, xarray and matplotlib are
slow to import, and a fit of arrays needs none of them.
"""

import warnings
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from loosjax.backend import ArrayLike
from loosjax.building.choices import FilePath, Sources
from loosjax.errors import FitWarning, InputError
from loosjax.inference import HeldOut, Judging, Uncertainty, WaldTest, influence
from loosjax.models import check_level
from loosjax.objectives import Holdout, ScoreArgument
from loosjax.parameters import spell
from loosjax.results.fitted import Fit, plain
from loosjax.results.report import estimates, learned
from loosjax.results.report.summary import Text, render

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure


class Result:
    """A fitted model, with its data, its uncertainty and its warnings.

    Attributes:
        params: The estimates by name, on their natural scale.
        model: The model at the estimates.
        objective: The mean score there.
        converged: Whether the estimates pass the test for a maximum.
        steps: How many steps the optimiser took.
        scored: How many observations were scored.
        c: The cut-off, if the score is the rCRPS.
        warnings: What needs attention, with advice.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit = fit
        self.model: Any = fit.problem.model
        self.params: dict[str, Any] = {
            k: plain(v) for k, v in fit.outcome.params.items()
        }
        self.objective = fit.outcome.objective
        self.converged = fit.outcome.converged
        self.steps = fit.outcome.steps
        self.scored = fit.outcome.scored
        self.c = fit.outcome.c
        self.warnings: list[str] = list(fit.outcome.warnings)

    def summary(self, method: str = "auto") -> Text:
        """Estimates, standard errors and intervals, with scores and advice."""
        return render(self._fit, method)

    def standard_errors(self, method: str = "auto") -> dict[str, Any]:
        """Godambe standard errors on the natural scale, keyed like `params`.

        `method` is as in `godambe`. NaN stands where there is none, as for a parameter
        that is fixed or at a bound: `summary()` gives the reason for each.
        """
        errors = self._uncertainty(method).standard_errors()
        return {name: plain(errors[name]) for name in self.params}

    def intervals(
        self, level: float = 0.95, method: str = "auto"
    ) -> dict[str, np.ndarray]:
        """Confidence intervals for `params` and for what follows, such as the range.

        The last axis of each holds the lower and the upper end.
        """
        level = check_level(level)
        return estimates.intervals(self._uncertainty(method), level)

    def wald_test(self, names: str | Sequence[str], method: str = "auto") -> WaldTest:
        """Test that the named coefficients are all zero. A factor names all its own."""
        return estimates.jointly_zero(
            self._uncertainty(method), self._fit.problem.names, names
        )

    def to_frame(self, level: float = 0.95, method: str = "auto") -> "pd.DataFrame":
        """The summary's table of estimates."""
        level = check_level(level)
        return estimates.to_frame(
            self._uncertainty(method), self._fit.problem.names, level
        )

    def predict(
        self,
        new_data: "Sources | ArrayLike | None" = None,
        covariates: ArrayLike | None = None,
        *,
        grid: int | None = None,
        replicate: object = None,
        level: float = 0.95,
        noise: ArrayLike | None = None,
        beta_uncertainty: bool = False,
        calibrate: bool | None = None,
        threshold: float | None = None,
        draws: int | None = None,
        seed: int = 0,
        **reading: object,
    ) -> "xr.Dataset | pd.DataFrame":
        """The new data, as a grid or a table, with `mean`, `sd`, `lower` and `upper`.

        If the formula transforms the response, as log(y) or sqrt(y) do, those are on
        its scale. `response_mean`, `response_median`, `response_lower` and
        `response_upper` are then in the response's own units.

        Args:
            new_data: A path, a data frame or an xarray object, or a list of them, with
                the coordinates and the covariates. For a fit of arrays, an array of
                locations. By default the data that were fitted, to fill their gaps.
            covariates: For a fit of arrays, their values at the locations.
            grid: In place of new data, a regular grid over the sites with this many
                cells along its longer side. The formula may use only coordinates.
            replicate: The label of one replicate. By default all are predicted, unless
                the new data say which one each row belongs to.
            level: The probability between `lower` and `upper`.
            noise: True predicts a new observation, and False the field without noise.
                A number is the new observations' noise sd. The default is True, unless
                the fit's noise was known site by site.
            beta_uncertainty: Whether `sd` includes that of the coefficients.
            calibrate: Whether `sd`, `lower` and `upper` follow the errors of observed
                values that are hidden at the same distance from the data. By default
                they do where the model's own would miss, and `attrs["notes"]` says so.
            threshold: Adds `p_above`, the probability of exceeding this value of the
                response, in its own units.
            draws: Adds so many joint draws from the `seed`, as `draw_1` and so on.
            reading: `coords`, `crs`, `select`, and the file options of `fit_formula`.
        """
        from loosjax.data.request import require_known
        from loosjax.results.prediction.predict import Query

        require_known(self.predict, reading, "on", "crs", "coords", "select", "id")
        query = Query(
            new_data,
            reading,
            covariates=covariates,
            grid=grid,
            replicate=replicate,
            level=level,
            noise=noise,
            beta_uncertainty=beta_uncertainty,
            calibrate=calibrate,
            threshold=threshold,
            draws=draws,
            seed=seed,
        )
        found = self._fit.predict(query)
        warn(found.warnings)
        is_table = self._fit.problem.origin is None and grid is None
        predicted = found.stack() if is_table else found.attach()
        if found.notes:
            predicted.attrs["notes"] = " ".join(found.notes)
        return predicted

    def predict_areas(
        self,
        polygons: object = None,
        new_data: "Sources | ArrayLike | None" = None,
        covariates: ArrayLike | None = None,
        *,
        replicate: object = None,
        level: float = 0.95,
        noise: ArrayLike | None = None,
        beta_uncertainty: bool = False,
        calibrate: bool | None = None,
        **reading: object,
    ) -> "pd.DataFrame":
        """The field's mean and total over each polygon, in each replicate.

        The polygons' table gets their `area`; the `mean` with its `sd`, `lower` and
        `upper`; and the `total`, which is the mean times the area, with its own three.
        If the formula transforms the response, `response_mean` and its three are in the
        response's own units, and so is the total.

        Args:
            polygons: A file of them, a GeoDataFrame, or shapely's geometries, in any
                reference system. By default the whole grid, or the fit's boundary.
            new_data: The cells to add up, with their covariates, as in `predict`. By
                default a grid's own cells, or else points that fill each polygon.
            noise: It matters only to a transformed response, whose mean it raises.

        The other arguments are those of `predict`.
        """
        from loosjax.data.request import require_known
        from loosjax.results.prediction.predict import Query

        require_known(self.predict_areas, reading, "crs", "coords", "select")
        query = Query(
            new_data,
            reading,
            covariates=covariates,
            replicate=replicate,
            level=level,
            noise=noise,
            beta_uncertainty=beta_uncertainty,
            calibrate=calibrate,
        )
        found = self._fit.predict_areas(polygons, query)
        warn(found.warnings)
        found.frame.attrs["notes"] = " ".join(found.notes)
        return found.frame

    def evaluate(
        self,
        test_data: "Sources | ArrayLike | None" = None,
        locations: ArrayLike | None = None,
        covariates: ArrayLike | None = None,
        *,
        holdout: Holdout | None = None,
        score: ScoreArgument | None = None,
        c: float | None = None,
        level: float = 0.95,
        noise: ArrayLike | None = True,
        calibrate: bool | None = None,
        **reading: object,
    ) -> dict[str, float]:
        """Mean scores, errors and coverage: by leaving one out, or on test data.

        For a fit of a formula, `test_data` is a table with the response, coordinates
        and covariates, which is read as in `predict`. For a fit of arrays it is the
        `y_test` of `loosjax.evaluate`, which describes the rest. Intervals for test
        data are those of `predict`, with its `noise` and `calibrate`.

        A table or a grid of replicates that were not fitted, such as later years, is
        scored by leaving one out within each, at the fit's estimates and site means.
        """
        from loosjax.data.request import require_known
        from loosjax.results.prediction.new_replicates import judge_new, read_replicates
        from loosjax.results.prediction.testing import judge, read_held_out, read_rows

        require_known(
            self.evaluate, reading, "on", "crs", "coords", "select", "id", "replicate"
        )
        test = HeldOut(None, locations, covariates, True if noise is None else noise)
        view = self._fit.calibration.view
        rows = read_rows(view, test_data, reading)
        if (new := read_replicates(view, test_data, reading, rows)) is not None:
            warn(new.warnings)
            judging = Judging(score, c, level)
            return judge_new(
                self._fit.calibration, new, test, holdout, judging, calibrate
            )
        test, messages = read_held_out(view, test_data, test, reading, rows)
        warn(messages)
        scores, messages = judge(
            self._fit.calibration, test, holdout, Judging(score, c, level), calibrate
        )
        warn(messages)
        return scores

    def variogram(self) -> "pd.DataFrame":
        """The check of long distances: the data's variogram beside the model's.

        Each row is a class of `pairs` of values that lie about `distance` apart in one
        replicate. `empirical` is half their robust mean squared difference, less the
        fitted mean. It should lie between `lower` and `upper`, around the `model`'s.
        `attrs` says whether the score's own fit `failed`, and what was `refitted`.
        """
        check = self._fit.check
        if check.variogram is None:
            raise InputError(
                "No variogram can be formed. It needs a few dozen sites that are the "
                "same at every time; and for a field that is not a stationary Matérn "
                "one, at most 100,000. Judge the fit with evaluate(holdout=...)."
            )
        frame = check.variogram.to_frame()
        frame.attrs = {"failed": check.failed, "refitted": check.refitted}
        return frame

    def surfaces(self) -> "pd.DataFrame":
        """What a learned field is like at each site.

        `spread` is the factor on 1/τ, and `sd` and `range` are those of the stationary
        field that it resembles there. `ratio` and `angle` are as in `Matern`. Each
        learned surface has the standard error of its logarithm, as `log_spread_se` and
        so on. These take the chosen basis and penalty as right.
        """
        return learned.table(self._fit.problem)

    def suspects(self, count: int = 10) -> "pd.DataFrame":
        """Up to `count` likely outliers, worst first.

        Each has its coordinates, its `row` in a file or its index in a data frame, its
        `site` in the model, its `value`, what was `predicted` without it, the residual
        `z` in robust sds, and the number of other sites that it `disturbs`.
        """
        from loosjax.results.report.suspect_table import suspect_table

        return suspect_table(self._fit.problem, count)

    def influence(self, sites: ArrayLike | None = None) -> dict[str, Any]:
        """Each observation's effect on each estimate, as (replicates, sites) arrays.

        `loosjax.influence` has the details. `sites` may be `suspects()["site"]`.
        """
        return influence(
            self.model,
            self._fit.problem.y,
            self._fit.score(),
            sites=sites,
            holdout=self._fit.problem.holdout,
            c=self.c,
            fixed=self._fit.outcome.fixed,
        )

    def plot(
        self,
        path: FilePath | None = None,
        *,
        replicate: object = None,
        overwrite: bool = False,
    ) -> "Figure":
        """The data, the fitted field, its uncertainty, the residuals and the variogram.

        With a `path` such as "fit.png" or "fit.pdf" the figure is written there, and
        otherwise it belongs to pyplot. The maps show `replicate`: by default the one
        with the fewest gaps.
        """
        from loosjax.results.plots.fit import plot_fit

        return plot_fit(self._fit.problem, path, replicate, overwrite, self._fit.check)

    def save(self, path: FilePath, overwrite: bool = False) -> None:
        """Write the fit and its data to one file, which `loosjax.load` reads."""
        from loosjax.results.saved.record import write

        write(path, self._fit, "auto", overwrite)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"Result({spell(self.params)}; {state}; see .summary())"

    def _repr_html_(self) -> str | None:
        return self.summary().html

    def _uncertainty(self, method: str) -> Uncertainty:
        found = self._fit.uncertainty(method)
        warn(found.warnings, depth=2)
        return found


def fit_of(result: Result) -> Fit:
    """The fit that a result wraps, for `compare` and the command line.

    This is no method, since every public member of `Result` is promised to users.
    """
    return result._fit  # noqa: SLF001 (for the reason above)


def load(path: FilePath) -> Result:
    """Read a fit that `Result.save` or `loosjax fit -o` wrote. It holds no code."""
    from loosjax.results.saved.record import read

    return Result(read(path))


def warn(messages: Iterable[str], depth: int = 1) -> None:
    """Raise each as a `FitWarning`, from the user's line, `depth` calls further up."""
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=depth + 2)
